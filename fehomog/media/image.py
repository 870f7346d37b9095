"""A user's picture or array as a periodic cell, with one tile for each pixel."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.media.base import Tiled
from fehomog.readers.images import arrays as pixels
from fehomog.readers.images.picture import Picture, from_pillow, read_picture, read_tiff
from fehomog.readers.text import reading
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

MAX_GREYS = 16
MAX_LABELS = 4096
_NO_KEY = "`key` applies to .npz and HDF5 files only"


class ImageCell(Tiled):
    """The cell given by `image`: a file, an array, or a Pillow image.

    An array's axis i is y(i+1), and its values are the phases. A picture is read as it is seen, y1 to
    the right and y2 up, and its phases are 0, 1, … in ascending order of grey. With `threshold`, a
    number or an ascending list, a pixel's phase is the number of thresholds that its value exceeds.
    `pixel_size` is a number or one for each axis; by default the cell's longest side is 1. `key` names
    the array in a .npz or HDF5 file that holds several.
    """

    given = True
    dim: int

    def __init__(
        self, image: Any, *, threshold: Any = None, pixel_size: Any = None, key: str | None = None
    ) -> None:
        cuts = None if threshold is None else _cuts(threshold)
        if key is not None and not isinstance(key, str):
            raise InputError(f"key: expected the name of an array, got {key!r}")
        if isinstance(image, str | os.PathLike):
            with reading("image", image) as path:
                tiles = _phases(_read(path, key), cuts)
        else:
            try:
                tiles = _phases(_in_memory(image, key), cuts)
            except InputError as error:
                raise InputError(f"image: {error}") from None
        self._phases = tuple(np.unique(tiles).tolist() if cuts is None else range(len(cuts) + 1))
        largest = max(-self._phases[0], self._phases[-1])
        self._tiles = tiles.astype(np.min_scalar_type(-largest - 1), order="C")
        self._tiles.flags.writeable = False
        self.dim = tiles.ndim
        self._sides = _sides(np.array(tiles.shape), pixel_size)
        self._digest = hashlib.sha256(self._tiles.dtype.str.encode() + self._tiles.tobytes()).hexdigest()[:32]

    def tiles(self, dim: int) -> Array:
        return self._tiles

    def phases(self, dim: int) -> tuple[int, ...]:
        return self._phases

    def lattice(self, dim: int) -> Array:
        return np.diag(self._sides)

    def describe(self) -> dict[str, Any]:
        return {"image": self._digest, "shape": list(self._tiles.shape), "sides": self._sides.tolist()}


def _cuts(threshold: Any) -> Array:
    cuts = np.atleast_1d(checks.numbers("threshold", threshold))
    if cuts.ndim > 1 or not len(cuts) or (np.diff(cuts) <= 0).any():
        raise InputError(f"threshold: expected a number or an ascending list of numbers, got {cuts.tolist()}")
    return cuts


def _sides(shape: Array, pixel_size: Any) -> Array:
    if pixel_size is None:
        return shape / shape.max()
    sizes = checks.numbers("pixel_size", pixel_size)
    if sizes.shape not in ((), shape.shape) or (sizes <= 0).any():
        raise InputError(
            f"pixel_size: expected a positive number, or {len(shape)} of them, got {sizes.tolist()}"
        )
    return shape * sizes


def _read(path: Path, key: str | None) -> Array | Picture:
    with path.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"PK"):
        return pixels.read_npz(path, key)
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return pixels.read_hdf5(path, key)
    if key is not None:
        raise InputError(_NO_KEY)
    if start.startswith(b"\x93NUMPY"):
        return pixels.read_npy(path)
    return read_tiff(path) if start.startswith((b"II", b"MM")) else read_picture(path)


def _in_memory(image: Any, key: str | None) -> Array | Picture:
    if key is not None:
        raise InputError(_NO_KEY)
    if hasattr(image, "getbands"):
        return from_pillow(image)
    if np.ma.is_masked(image):
        raise InputError("masked pixels have no phase; fill them with a phase of their own")
    try:
        array = np.asarray(image)
    except ValueError:
        raise InputError("its rows have different lengths") from None
    pixels.check_array(array.shape, array.dtype)
    return array


def _phases(source: Array | Picture, cuts: Array | None) -> Array:
    values = source.grey() if isinstance(source, Picture) else source
    if not np.isfinite(values).all():
        index = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        raise InputError(f"pixels must be finite, but pixel {tuple(map(int, index))} is {values[index]}")
    span = f"from {float(values.min()):g} to {float(values.max()):g}"
    if cuts is not None:
        tiles = np.zeros(values.shape, dtype=np.min_scalar_type(len(cuts)))
        for cut in cuts:
            tiles += values > cut
        if tiles.min() == tiles.max():
            raise InputError(f"threshold: it puts every pixel in one phase, since the values run {span}")
        return tiles
    levels = np.unique(values)
    advice = f"{span}; set `threshold` to a number between them, or to a list, to divide it into phases"
    if not isinstance(source, Picture):
        if levels.dtype.kind == "f" and (levels != np.rint(levels)).any():
            raise InputError(f"its values are not all whole numbers, and run {advice}")
        if len(levels) > MAX_LABELS or np.abs(levels.astype(float)).max() > 2**53:
            raise InputError(f"its {len(levels)} values are too many or too large for phases: {advice}")
        return values.astype(np.int64) if values.dtype.kind == "f" else values + np.uint8(0)
    if len(levels) > MAX_GREYS:
        raise InputError(f"it has {len(levels)} grey levels, {advice}")
    for level in levels if source.colours.shape[-1] > 1 else ():
        colours = source.colours[values == level]
        if len(others := colours[(colours != colours[0]).any(axis=1)]):
            raise InputError(
                f"the colours {tuple(colours[0].tolist())} and {tuple(others[0].tolist())} are the same grey,"
                " so their phases have no order; recolour one (transparent counts as white)"
            )
    return np.searchsorted(levels, values)
