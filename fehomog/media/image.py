"""A user's picture, volume or array as a periodic cell, with one tile for each pixel."""

import hashlib
import os
from functools import cached_property
from typing import Any

import numpy as np

from fehomog.media.base import Tiled
from fehomog.media.phases.segmentation import counts, segment
from fehomog.readers.images.imagefile import image_of
from fehomog.readers.images.volume import Request, Volume, dimension
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class ImageCell(Tiled):
    """The cell given by `image`: a file, slices (a folder, pattern or list), an array, or an image object.

    An array's axis i is y(i+1), and its values are the phases. A picture is read as it is seen, y1 to
    the right and y2 up, and its phases are 0, 1, … in ascending order of grey. `warnings` lists what was
    in doubt, and results repeat it.

    Args:
        threshold: A number or an ascending list. A pixel's phase is the number of them that it exceeds.
        pixel_size: A number, or one for each axis. By default that of a volume's file, and otherwise such
            that the cell's longest side is 1.
        key: The array, in a file that holds several.
        axes: The order of the stored axes, such as "zyx", where the file does not say.
        labels: With True, a picture's stored values or palette indices are the phases. False confirms
            that they go by brightness.
        shape: Of a raw file, with the last axis varying fastest.
        dtype: Of a raw file, such as "uint8" or ">u2".
        offset: The bytes to skip at the start of a raw file.
        interface: "pixels", or "smooth" for a mesh that is fitted to the level of the threshold.
    """

    given = True
    dim: int

    def __new__(cls, *image: Any, interface: str = "pixels", **options: Any) -> Any:
        if checks.choice("interface", interface, ("pixels", "smooth")) == "pixels":
            return super().__new__(cls)
        from fehomog.media.smooth import SmoothImage

        cls.__init__(cell := super().__new__(cls), *image, interface="smooth", **options)
        return SmoothImage(cell, *vars(cell).pop("_grey"))

    def __init__(
        self,
        image: Any,
        *,
        threshold: Any = None,
        pixel_size: Any = None,
        key: str | None = None,
        axes: str | None = None,
        labels: bool | None = None,
        shape: Any = None,
        dtype: Any = None,
        offset: int = 0,
        interface: str = "pixels",
    ) -> None:
        cuts = None if threshold is None else _cuts(threshold)
        request = read_request(key, axes, shape, dtype, offset, labels=labels, whole=cuts is None)
        with image_of("image", image, request) as volume:
            segments = segment(volume, cuts, labels)
        self._tiles, self._phases, self.numbering = segments.tiles, segments.phases, segments.numbering
        if interface == "smooth":
            self._grey = (None if cuts is None else volume.values, cuts)
        self.dim = self._tiles.ndim
        self._sides = sides(volume, pixel_size)
        self.warnings = notes("image", image, [*volume.warnings, segments.warning])
        self.reading = {"format": volume.origin, "axes": volume.axes, "phases_are": segments.rule}
        """How the image was read, in words."""

    def tiles(self, dim: int) -> Array:
        return self._tiles

    def phases(self, dim: int) -> tuple[int, ...]:
        return self._listed

    def fractions(self, dim: int) -> Array:
        return self._fractions

    def lattice(self, dim: int) -> Array:
        return np.diag(self._sides)

    def describe(self) -> dict[str, Any]:
        return {"image": self._digest, "shape": list(self._tiles.shape), "sides": self._sides.tolist()}

    @cached_property
    def _listed(self) -> tuple[int, ...]:
        return tuple(self._phases.tolist())

    @cached_property
    def _fractions(self) -> Array:
        return counts(self._tiles, self._phases) / self._tiles.size

    @cached_property
    def _digest(self) -> str:
        content = hashlib.sha256(self._tiles.dtype.str.encode())
        content.update(self._tiles.data)
        return content.hexdigest()[:32]


def read_request(key: Any, axes: Any, shape: Any, dtype: Any, offset: Any, **more: Any) -> Request:
    """The options that say how to read a file, checked."""
    if key is not None and not isinstance(key, str):
        raise InputError(f"key: expected the name of an array, got {key!r}")
    if axes is not None and not isinstance(axes, str):
        raise InputError(f'axes: expected letters such as "zyx", got {axes!r}')
    if not isinstance(more.get("labels"), bool | np.bool_ | None):
        raise InputError(f"labels: expected true or false, got {more['labels']!r}")
    if shape is not None:
        shape = tuple(checks.integer("shape", n) for n in checks.numbers("shape", shape).ravel())
    try:
        dtype = None if dtype is None else np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(
            f'dtype: expected a type such as "uint8", "float32" or ">u2", got {dtype!r}'
        ) from None
    return Request(
        key, axes and axes.strip().lower(), shape, dtype, checks.integer("offset", offset, 0), **more
    )


def sides(volume: Volume, pixel_size: Any) -> Array:
    """The sides of the cell. A spacing that is stated and not used becomes a warning of the volume."""
    shape = np.array(volume.values.shape[: dimension(volume.values)])
    if pixel_size is None:
        if volume.unused_spacing:
            volume.warnings.append(
                f"its pixels are taken as square, though it states the sizes {volume.unused_spacing};"
                " set `pixel_size`"
            )
        return shape / shape.max() if volume.spacing is None else shape * volume.spacing
    sizes = checks.numbers("pixel_size", pixel_size)
    if sizes.shape not in ((), shape.shape) or (sizes <= 0).any():
        raise InputError(
            f"pixel_size: expected a positive number, or {len(shape)} of them, got {sizes.tolist()}"
        )
    return shape * sizes


def notes(key: str, source: Any, lines: list[str]) -> list[str]:
    """Warnings as sentences that name the file."""
    name = os.path.basename(os.path.normpath(source)) if isinstance(source, str | os.PathLike) else key
    return [f"{name}: {line}." for line in lines if line]


def _cuts(threshold: Any) -> Array:
    cuts = np.atleast_1d(checks.numbers("threshold", threshold))
    if cuts.ndim > 1 or not len(cuts) or (np.diff(cuts) <= 0).any():
        raise InputError(f"threshold: expected a number or an ascending list of numbers, got {cuts.tolist()}")
    return cuts
