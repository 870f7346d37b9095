"""A user's picture, volume or array as a periodic cell, with one tile for each pixel."""

import hashlib
from functools import cached_property, wraps
from typing import Any

import numpy as np

from fehomog.media.base import Tiled, steps_of
from fehomog.media.phases.segmentation import counts, segment
from fehomog.readers.images.imagefile import image_of
from fehomog.readers.images.options import notes, read_request, sides
from fehomog.readers.images.volume import Request
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.nodes import once_per_node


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
        comm: With a communicator the call is collective. One rank of each node reads the image, and each
            rank keeps in memory only the parts that it uses.
    """

    given = True
    dim: int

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
        comm: Any = None,
    ) -> None:
        cuts = None if threshold is None else _cuts(threshold)
        request = read_request(key, axes, shape, dtype, offset, labels=labels, whole=cuts is None)
        smooth = interface == "smooth"
        vars(self).update(once_per_node(comm, lambda: self._read(image, request, cuts, pixel_size, smooth)))

    def _read(self, image: Any, request: Request, cuts: Array | None, pixel_size: Any, smooth: bool) -> Any:
        """Set and return the attributes. All that takes a pass over every pixel is done here."""
        with image_of("image", image, request) as volume:
            segments = segment(volume, cuts, request.labels)
        self._tiles, self._phases, self.numbering = segments.tiles, segments.phases, segments.numbering
        self._fractions = counts(self._tiles, self._phases) / self._tiles.size
        self._steps, content = steps_of(self._tiles), hashlib.sha256(self._tiles.dtype.str.encode())
        content.update(self._tiles.data)
        self._digest = content.hexdigest()[:32]
        if smooth:
            self._grey = (None if cuts is None else volume.values, cuts)
        self.dim = self._tiles.ndim
        self._sides = sides(volume, pixel_size)
        self.warnings = notes("image", image, [*volume.warnings, segments.warning])
        self.reading = {"format": volume.origin, "axes": volume.axes, "phases_are": segments.rule}
        """How the image was read, in words."""
        return vars(self)

    @wraps(__init__, assigned=())  # type: ignore[misc]  # so that the class keeps that signature
    def __new__(cls, *image: Any, interface: str = "pixels", **options: Any) -> Any:
        if checks.choice("interface", interface, ("pixels", "smooth")) == "pixels":
            return super().__new__(cls)
        from fehomog.media.smooth import SmoothImage

        cls.__init__(cell := super().__new__(cls), *image, interface="smooth", **options)
        return SmoothImage(cell, *vars(cell).pop("_grey"))

    def tiles(self, dim: int) -> Array:
        return self._tiles

    def steps(self, dim: int) -> list[Array]:
        return self._steps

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


def _cuts(threshold: Any) -> Array:
    cuts = np.atleast_1d(checks.numbers("threshold", threshold))
    if cuts.ndim > 1 or not len(cuts) or (np.diff(cuts) <= 0).any():
        raise InputError(f"threshold: expected a number or an ascending list of numbers, got {cuts.tolist()}")
    return cuts
