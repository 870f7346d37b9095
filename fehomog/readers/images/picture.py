"""Pictures, as they are seen: PNG and the like through Pillow, TIFF and its stacks through tifffile."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.images.arrays import check_array, check_size
from fehomog.support.checks import MAX_TILES, Array
from fehomog.support.errors import InputError

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")
_ORIENTATION = 274


@dataclass(frozen=True)
class Picture:
    """Axis i of `colours` is y(i+1). The last holds grey or red, green and blue, and perhaps alpha."""

    colours: Array
    white: float

    def grey(self) -> Array:
        """The luma of ITU-R BT.601, with transparent pixels laid over white."""
        channels = np.moveaxis(self.colours, -1, 0)
        if len(channels) == 1:
            return channels[0]
        grey = channels[0].astype(float)
        if len(channels) > 2:  # whole weights, so that neutral colours keep their value exactly
            grey = (
                299.0 * grey + 587.0 * channels[1].astype(float) + 114.0 * channels[2].astype(float)
            ) / 1000
        if len(channels) % 2 == 0:
            grey += (self.white - grey) * (1 - channels[-1] / self.white)
        return grey


def _seen(pages: Array, white: float, orientation: int) -> Picture:
    """From an array (pages, rows, columns, channels), and the EXIF code of how it is to be shown."""
    if 5 <= orientation <= 8:
        pages = pages.swapaxes(1, 2)
    if orientation in (2, 3, 6, 7):
        pages = pages[:, :, ::-1]
    if orientation in (3, 4, 7, 8):
        pages = pages[:, ::-1]
    colours = pages[:, ::-1].transpose(2, 1, 0, 3)
    if colours.shape[3] in (2, 4):
        alpha = colours[..., -1:]
        # One alpha throughout tells nothing, and neither does the colour of a pixel that is not seen.
        colours = colours[..., :-1] if alpha.min() == alpha.max() else np.where(alpha == 0, alpha, colours)
    if colours.shape[3] == 3 and (colours == colours[..., :1]).all():
        colours = colours[..., :1]
    return Picture(colours[:, :, 0] if len(pages) == 1 else colours, white)


@contextmanager
def _opened(path: Path, formats: tuple[str, ...]) -> Iterator[Any]:
    from PIL import Image, UnidentifiedImageError

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with Image.open(path, formats=formats) as image:
                yield image
        except Image.DecompressionBombError:
            raise InputError(f"it is past the limit of {MAX_TILES:,} pixels") from None
        except UnidentifiedImageError:
            raise InputError(
                "it is damaged, or of no known format; use PNG, TIFF, .npy, .npz or HDF5"
            ) from None


def read_picture(path: Path) -> Picture:
    with _opened(path, _FORMATS) as image:
        check_size(image.size)
        if getattr(image, "n_frames", 1) > 1:
            raise InputError("it has several frames; save a stack as TIFF")
        packing = image.tile[0][3] if image.format == "PNG" else ""
        if packing == "LA;16B":
            raise InputError("16-bit grey with alpha is not read; save it without alpha")
        if packing not in ("RGB;16B", "RGBA;16B"):
            return from_pillow(image)
        # Pillow keeps only the high byte of 16-bit colours, so a second pass reads the low one.
        with _opened(path, _FORMATS) as again:
            again.tile = [tile._replace(args=packing[:-1] + "L") for tile in again.tile]
            pixels = np.asarray(image).astype(np.uint16) << 8 | np.asarray(again)
        return _seen(pixels[None], 65535, image.getexif().get(_ORIENTATION, 1))


def from_pillow(image: Any) -> Picture:
    check_size(image.size)
    image.load()
    return _seen(_channels(image)[None], 255, image.getexif().get(_ORIENTATION, 1))


def _channels(image: Any) -> Array:
    deep = image.mode.startswith(("I", "F"))
    if not deep and (image.mode not in ("L", "RGB") or "transparency" in image.info):
        image = image.convert("RGBA")
    return np.atleast_3d(np.asarray(image))


@contextmanager
def _strict_tiff() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and goes on with those that it found."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise ValueError(faults[0])


def read_tiff(path: Path) -> Picture:
    """Page k of a stack is the k-th layer along y3."""
    import tifffile

    kinds = tifffile.PHOTOMETRIC
    with _strict_tiff(), tifffile.TiffFile(path) as tiff:
        series, page = tiff.series, tiff.series[0].keyframe
        if len({(part.shape, part.dtype, part.keyframe.photometric) for part in series}) > 1:
            raise InputError("its pages differ in size or type, so they make no stack")
        axes, sizes = series[0].axes, series[0].shape
        outer = [(axis, n) for axis, n in zip(axes, sizes, strict=True) if axis not in "YXS" and n > 1]
        axis, depth = outer[0] if outer else ("Z", 1)
        samples = page.samplesperpixel
        most = 2 if page.photometric < kinds.RGB else 4
        # ImageJ labels a plain stack as channels too, so only a few are taken to be real ones.
        if len(outer) > 1 or (axis == "C" and depth <= 4) or samples > most:
            raise InputError(f"its axes {axes} have sizes {sizes}; save one channel, as a picture or a stack")
        shape = (len(series) * depth, page.imagelength, page.imagewidth)
        check_array(shape, series[0].dtype)
        if page.photometric > kinds.PALETTE or not _decodable(page):
            return _pillow_stack(path, shape[0])
        pages = np.stack([part.asarray() for part in series])
        if "S" in axes:
            pages = np.moveaxis(pages, 1 + axes.index("S"), -1)
        pages = pages.reshape(*shape, samples)
        white = 1.0 if pages.dtype.kind == "f" else 2**page.bitspersample - 1
        if pages.dtype == bool:  # as Pillow shows it
            pages, white = pages * np.uint8(255), 255
        if page.photometric == kinds.PALETTE:
            table = np.asarray(page.colormap).T
            pages, white = (table >> 8 if table.max() > 255 else table)[pages[..., 0]], 255
        elif page.photometric == kinds.MINISWHITE:
            pages[..., 0] = white - pages[..., 0]
        return _seen(pages, white, int(page.tags.valueof(_ORIENTATION, 1)))


def _decodable(page: Any) -> bool:
    """Whether tifffile can unpack a page. For LZW, JPEG and fax it needs a package that Pillow does not."""
    try:
        page.asarray()
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
        return False
    return True


def _pillow_stack(path: Path, count: int) -> Picture:
    pages = []
    with _opened(path, ("TIFF",)) as image:
        if len(bits := image.tag_v2.get(258, ())) > 1 and max(bits) > 8:
            raise InputError("16-bit colour in this compression is not read; save it uncompressed")
        for k in range(count):
            image.seek(k)
            image.load()  # which also applies the orientation
            pages.append(_channels(image))
    return _seen(np.stack(pages), 255, 1)
