"""An image whose phases meet on smooth surfaces, the level sets of a periodic cubic spline."""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from fehomog.media.base import Tiled
from fehomog.media.shapes.cell import FittedCell
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

if TYPE_CHECKING:
    from fehomog.media.shapes.sources import Source

MAX_PHASES = 32  # each takes two arrays of the image's size, and a pass of the mesher
_BLUR = 1.3  # pixels; the least that takes the steps out of a mask's gentle slopes
_LOST = 0.1  # the share of a phase's pixels that smoothing may take from it without a warning


class _Level:
    """The spline through `values`, times a positive weight that makes it nearly the distance to its zeros.

    An image is flat away from its edges, and the mesher needs a level that tells how far they are.
    """

    def __init__(self, values: Array, pixel: Array) -> None:
        self._pixel, self._spline = pixel, ndimage.spline_filter(values, mode="grid-wrap")
        edge, gradient = (
            np.zeros(values.shape, dtype=bool),
            np.zeros((values.ndim, *values.shape), np.float32),
        )
        for axis, width in enumerate(pixel):
            before, after = np.roll(values, 1, axis), np.roll(values, -1, axis)
            back, forth = ((other > 0) != (values > 0) for other in (before, after))
            step = np.where(forth, after - values, np.where(back, values - before, (after - before) / 2))
            edge, gradient[axis] = edge | back | forth, step / width
        slopes = np.maximum(np.linalg.norm(gradient, axis=0), 1e-9 * np.abs(values).max() / pixel.max())
        nearest = ndimage.distance_transform_edt(~edge, pixel, return_distances=False, return_indices=True)
        feet = -values.astype(np.float32) / slopes**2 * gradient
        places: Any = np.indices(values.shape, sparse=True)
        squares = sum(
            ((index - here) * width + foot[tuple(nearest)]).astype(np.float32) ** 2
            for index, here, width, foot in zip(nearest, places, pixel, feet, strict=True)
        )
        self._weights = np.where(
            edge, 1 / slopes, np.sqrt(squares) / np.maximum(np.abs(values), 1e-3 * np.abs(values).max())
        )

    def __call__(self, y: Array) -> Array:
        index = (y / self._pixel - 0.5).T
        values = ndimage.map_coordinates(self._spline, index, mode="grid-wrap", prefilter=False)
        return values * ndimage.map_coordinates(self._weights, index, order=1, mode="nearest", output=float)


class SmoothImage(FittedCell):
    """`pixels`, with interfaces where `grey` passes the `cuts`. Masks and labels are smoothed first."""

    dim: int

    def __init__(self, pixels: Tiled, grey: Array | None, cuts: Array | None) -> None:
        assert pixels.dim
        self.dim, self.names, self._pixels = pixels.dim, pixels.names, pixels
        self.reading, phases = getattr(pixels, "reading", {}), pixels.phases(self.dim)
        if len(phases) > MAX_PHASES:
            raise InputError(
                f'interface: "smooth" takes up to {MAX_PHASES} phases, but the image has {len(phases)}'
            )
        labels = np.searchsorted(phases, pixels.tiles(self.dim))
        present = np.unique(labels)
        if grey is None or cuts is None or len(np.unique(grey)) <= len(present):
            fields = [_smoothed(labels, label) for label in present[1:]]
            self._numbers, self._digest = np.take(phases, present), "mask"
        else:
            fields = [grey.astype(float) - cut for cut in cuts[present[0] : present[-1]]]
            self._numbers = np.array(phases[present[0] : present[-1] + 1])
            self._digest = hashlib.sha256(np.array(fields, dtype="<f8").tobytes()).hexdigest()[:32]
        result = (
            np.select([field > 0 for field in fields[::-1]], self._numbers[:0:-1], self._numbers[0])
            if fields
            else phases[0]
        )
        lost = [
            phases[k]
            for k in present
            if np.mean((result != phases[k]) * (labels == k)) > _LOST * np.mean(labels == k)
        ]
        self.warnings = [
            *pixels.warnings,
            *(
                f'Phase {k} is too thin for interface = "smooth": it lost over {_LOST:.0%} of its pixels.'
                for k in lost
            ),
        ]
        pixel = np.diag(self.lattice(self.dim)) / labels.shape
        self._levels = [_Level(field, pixel) for field in fields]

    def phases(self, dim: int) -> tuple[int, ...]:
        return self._pixels.phases(dim)

    def lattice(self, dim: int) -> Array:
        return self._pixels.lattice(dim)

    def describe(self) -> dict[str, Any]:
        return self._pixels.describe() | {"interface": "smooth", "grey": self._digest}

    def phase_at(self, y: Array) -> Array:
        y, phases = self.wrap(y), np.full(len(y), self._numbers[0])
        for level, number in zip(self._levels, self._numbers[1:], strict=True):
            phases[level(y) > 0] = number
        return phases

    def phase_node(self, source: "Source") -> int:
        new = source.formulas
        # The later levels decide over the earlier ones, so they are cut first.
        tests = [
            new.rewrite("less", new.number(0), new.call(level, source.y)) for level in self._levels[::-1]
        ]
        phase = new.number(self._numbers[0])
        for test, number in zip(tests[::-1], self._numbers[1:], strict=True):
            phase = new.apply("where", test, new.number(number), phase)
        return phase


def _smoothed(labels: Array, label: int) -> Array:
    """Positive about where `label` is, and negative where lower ones are. Both go on under higher ones."""
    if (labels > label).any():
        nearest = ndimage.distance_transform_edt(labels > label, return_distances=False, return_indices=True)
        labels = labels[tuple(nearest)]
    signs = np.where(labels == label, 1.0, -1.0)
    narrow, wide = (ndimage.gaussian_filter(signs, k * _BLUR, mode="wrap") for k in (1, 2))
    # A Gaussian shifts the value on an interface by its width times the curvature. Here that cancels.
    return 2 * narrow - wide
