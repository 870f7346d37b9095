"""PNG, JPEG, BMP, GIF, PNM and WebP, through Pillow. Where it would rescale, the file's units are kept."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.formats import refuse_foreign
from fehomog.readers.images.picture import Picture, indexed
from fehomog.readers.images.volume import Request, check_size
from fehomog.readers.text import check_bytes
from fehomog.support.checks import MAX_TILES
from fehomog.support.errors import InputError

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")
SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"RIFF")
ORIENTATION = 274


def read_picture(path: Path, request: Request) -> Picture:
    from PIL import Image, UnidentifiedImageError

    request.no_key()
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            check_size(image.size)
            if getattr(image, "n_frames", 1) > 1:
                raise InputError("it has several frames; save a stack as TIFF, or as one file for each slice")
            return _exact(path, image)
    except Image.DecompressionBombError:
        raise InputError(f"it is past the limit of {MAX_TILES:,} pixels") from None
    except UnidentifiedImageError:
        refuse_foreign(path)
        with path.open("rb") as stream:
            if stream.read(4).startswith(SIGNATURES):
                raise
        raise InputError(
            "it is damaged, or of no known format; if it holds raw voxels, set `shape` and `dtype`"
        ) from None


def _exact(path: Path, image: Any) -> Picture:
    if image.format == "PPM" and image.mode in ("L", "I", "RGB"):
        return _netpbm(path, image)
    packing = image.tile[0][3] if image.format == "PNG" else ""
    if packing in ("LA;16B", "RGB;16B", "RGBA;16B"):  # of which Pillow keeps only the high bytes
        from imagecodecs import png_decode

        orientation = image.getexif().get(ORIENTATION, 1)
        return Picture("PNG", png_decode(path.read_bytes())[None], 65535, orientation=orientation)
    picture = from_pillow(image)
    if packing in ("L;2", "L;4"):
        white = 2 ** int(packing[-1]) - 1
        return replace(picture, colours=picture.colours // (255 // white), white=white)
    return picture


def _netpbm(path: Path, image: Any) -> Picture:
    """Pillow reads the header. It would scale the samples to 8 or 16 bits."""
    check_bytes(path)
    codec, _, offset, arguments = image.tile[0]
    white = arguments[-1] if codec != "raw" else 65535 if image.mode == "I" else 255
    shape, data = (1, image.height, image.width, len(image.getbands())), path.read_bytes()[offset:]
    dtype = np.dtype(">u2" if white > 255 else "u1")
    if codec == "ppm_plain":
        samples = np.array(re.sub(rb"#[^\r\n]*", b"", data).split(), dtype=dtype)
    else:
        samples = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
    return Picture("PNM", samples[: np.prod(shape)].reshape(shape), white)


def from_pillow(image: Any) -> Picture:
    check_size(image.size)
    image.load()
    origin, orientation = image.format or "a Pillow image", image.getexif().get(ORIENTATION, 1)
    if image.mode == "P":
        ramp = image.crop((0, 0, 256, 1))
        ramp.putdata(range(256))
        picture = indexed(origin, np.asarray(image)[None], [np.asarray(ramp.convert("RGBA"))[0]], 255)
    else:
        stored = np.atleast_3d(np.asarray(image) != 0)[None] if image.mode == "1" else None
        deep = image.mode.startswith(("I", "F"))
        if not deep and (image.mode not in ("L", "RGB") or "transparency" in image.info):
            image = image.convert("RGBA")
        picture = Picture(origin, np.atleast_3d(np.asarray(image))[None], 255, stored)
    return replace(picture, orientation=orientation)
