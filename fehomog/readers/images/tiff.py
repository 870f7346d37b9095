"""TIFF and its stacks, through tifffile, which has imagecodecs for every compression."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from fehomog.readers.images.picture import Picture, indexed
from fehomog.readers.images.pillow import ORIENTATION
from fehomog.readers.images.volume import Request
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_CHANNELS: dict[int, int] = {  # the most that each kind may have
    PHOTOMETRIC.MINISWHITE: 2,
    PHOTOMETRIC.MINISBLACK: 2,
    PHOTOMETRIC.RGB: 4,
    PHOTOMETRIC.PALETTE: 2,
    PHOTOMETRIC.SEPARATED: 4,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.CIELAB: 3,
}
_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


@contextmanager
def _strictly() -> Iterator[None]:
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


def read_tiff(path: Path, request: Request) -> Picture:
    """Page k of a stack is the k-th layer along y3."""
    request.no_key()
    with _strictly(), tifffile.TiffFile(path) as tiff:
        series, page = tiff.series, tiff.series[0].keyframe
        if len({(part.shape, part.dtype, part.keyframe.photometric) for part in series}) > 1:
            raise InputError("its pages differ in size or type, so they make no stack")
        if page.photometric not in _CHANNELS:
            raise InputError(f"its colour model, {page.photometric!r}, is not read; save it as grey or RGB")
        axes, sizes = series[0].axes, series[0].shape
        from_array = page.software == "tifffile.py"
        # tifffile saves an array with a side of 3 or 4 as colours.
        if from_array and len(series) == 1 and sorted(axes) == list("SXY") and len(request.axes or "") == 3:
            request.check(sizes, series[0].dtype)
            return Picture("TIFF", series[0].asarray()[..., None], 1)
        outer = [(axis, n) for axis, n in zip(axes, sizes, strict=True) if axis not in "YXS" and n > 1]
        axis, depth = outer[0] if outer else ("Z", 1)
        size = dict(zip(axes, sizes, strict=True))
        # ImageJ labels a plain stack as channels too, so only a few are taken to be real ones.
        if len(outer) > 1 or (axis == "C" and depth <= 4) or size.get("S", 1) > _CHANNELS[page.photometric]:
            raise InputError(f"its axes {axes} have sizes {sizes}; save one channel, as a picture or a stack")
        shape = (len(series) * depth, size.get("Y", 1), size.get("X", 1))
        request.check(shape, series[0].dtype)
        order = np.argsort(["YXS".find(letter) for letter in axes], kind="stable")
        if request.axes and (order != range(len(axes))).any() and "S" not in axes:
            raise InputError(f"axes: the file itself says that they are stored as {axes}; leave `axes` out")
        parts = [part.asarray().transpose(order) for part in series]
        pages = (parts[0] if len(parts) == 1 else np.stack(parts)).reshape(*shape, -1)
        picture = _shown(tiff, pages, from_array)
        if from_array and axes == "SYX":
            picture.warnings.append(
                'its planes are read as red, green and blue; for slices set `axes` to "zyx"'
            )
        picture.origin = "TIFF" + " in JPEG" * (page.compression in _JPEG)
        picture.unused_spacing = _uneven_spacing(tiff, shape[0] > 1)
        return replace(picture, orientation=int(page.tags.valueof(ORIENTATION, 1)))


def _shown(tiff: Any, pages: Array, from_array: bool) -> Picture:
    """The colours that the samples stand for."""
    page = tiff.series[0].keyframe
    kind, bits = page.photometric, int(np.max(page.bitspersample))
    white = 1.0 if pages.dtype.kind == "f" else 2 ** (bits - (pages.dtype.kind == "i")) - 1
    if kind == PHOTOMETRIC.PALETTE:
        every = [one.aspage() for one in tiff.pages] if len(tiff.pages) == len(pages) else [page] * len(pages)
        indices = pages[..., 0].view(np.uint8) if pages.dtype == bool else pages[..., 0]
        return indexed("", indices, [_palette(one.colormap) for one in every], 255)
    if kind == PHOTOMETRIC.SEPARATED:
        light = 1 - pages / white
        return Picture("", np.rint(white * light[..., :3] * light[..., 3:]).astype(pages.dtype), white)
    if kind > PHOTOMETRIC.PALETTE and page.compression not in _JPEG:  # the first channel is the lightness
        return Picture("", pages[..., :1], white)
    if kind != PHOTOMETRIC.MINISWHITE:
        return Picture("", pages * np.uint8(255), 255, pages) if bits == 1 else Picture("", pages, white)
    colours = pages.copy()
    colours[..., 0] = ~pages[..., 0] if pages.dtype.kind in "bi" else white - pages[..., 0]
    if bits > 1:
        return Picture(
            "", colours, white, pages, doubt="zero is white in it, so its largest value is phase 0"
        )
    # Unless told otherwise tifffile marks any mask as white-is-zero, so there the flag says nothing.
    doubt = "it is read as a mask, with true as phase 1, though viewers show true as black" * from_array
    return Picture("", colours * np.uint8(255), 255, pages, doubt=doubt, mask=from_array)


def _palette(colormap: Array) -> Array:
    """One colour in each row, from 0 to 255. The low bytes count only if they tell colours apart."""
    table = np.asarray(colormap).T
    if table.max() <= 255 or ((table & 255 == 0) | (table % 257 == 0)).all():
        return (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    return table / 257


def _uneven_spacing(tiff: Any, stack: bool) -> str:
    sizes = [1 / dots if dots else 1.0 for dots in tiff.series[0].keyframe.resolution]
    if stack and "spacing" in (tiff.imagej_metadata or {}):
        sizes.append(tiff.imagej_metadata["spacing"])
    elif tiff.is_ome:
        pixels = next(e for e in ElementTree.fromstring(tiff.ome_metadata).iter() if e.tag.endswith("Pixels"))
        sizes = [
            float(size) for axis in "XYZ"[: 2 + stack] if (size := pixels.get(f"PhysicalSize{axis}"))
        ] or sizes
    return f"[{', '.join(f'{size:.6g}' for size in sizes)}]" if max(sizes) > 1.001 * min(sizes) else ""
