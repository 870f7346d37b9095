"""What the searches find, and the part of the cell in which they look."""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from fehomog.support.checks import Array

IRRATIONAL = np.array([0.6180339887498949, 0.7548776662466927, 0.5698402909980532])
COARSE = 0.24  # no cell need be narrower for what 4 cells an axis see
THIN = 0.05  # a piece between jumps that is wider meets the Gauss points of such cells, at most 0.097 apart
VARIATION = 4.0  # radians or e-foldings across a cell, which 3 Gauss points integrate to about 0.2%


class Demand(NamedTuple):
    """Boxes, and the widths that cells in them may have: shape (d, N)."""

    low: Array
    high: Array
    width: Array
    thin: bool  # as in `Spots`


@dataclass
class Findings:
    """Planes are rows (axis, position, uncertainty of the position)."""

    varies: Array
    breaks: list[Array] = field(default_factory=list)
    kinks: list[Array] = field(default_factory=list)
    cusps: list[Array] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    unfitted: bool = False
    bent: bool = False
    complete: bool = True

    def planes(
        self, axis: Array | int, position: Array, jump: Array, kink: Array, cusp: Array, slack: float = 1e-14
    ) -> None:
        """Note planes, each as those kinds whose mask holds for it."""
        rows = np.stack(np.broadcast_arrays(axis, position, slack), axis=-1)
        for kind, mask in ((self.breaks, jump), (self.kinks, (kink | cusp) & ~jump), (self.cusps, cusp)):
            kind.append(rows[mask])

    def demand(self, low: Array, high: Array, width: Array, sharp: bool, thin: bool = False) -> None:
        """Note the widths that coarse cells lack, for a smooth feature or a `sharp` one between jumps."""
        needed = width.min(axis=0) < (THIN if sharp else COARSE)
        if needed.any():
            width = np.where(width < COARSE, width, 1.0)
            self.demands.append(Demand(low[:, needed], high[:, needed], width[:, needed], thin))

    def add(self, other: "Findings") -> None:
        self.varies |= other.varies
        self.breaks += other.breaks
        self.kinks += other.kinks
        self.cusps += other.cusps
        self.demands += other.demands
        self.unfitted |= other.unfitted
        self.bent |= other.bent
        self.complete &= other.complete


def distinct(planes: list[Array], axis: int, periodic: bool, known: Array) -> Array:
    """The positions along `axis`, each once. One that may be a face or a `known` plane becomes that."""
    rows = np.concatenate([np.empty((0, 3)), *planes])
    rows = rows[rows[:, 0] == axis]
    if not len(rows):
        return np.empty(0)
    fixed, result = np.union1d(known, [0.0, 1.0]), np.empty(0)
    for slack in np.unique(rows[:, 2]):  # the surest first
        x = rows[rows[:, 2] == slack, 1]
        x = np.sort(x % 1 if periodic else x)
        nearest = fixed[np.searchsorted((fixed[1:] + fixed[:-1]) / 2, x)]
        old = np.abs(x - nearest) <= slack
        starts = np.flatnonzero(np.diff(new := x[~old], prepend=-1) > slack)
        new = new[(starts + np.append(starts[1:], len(new))[: len(starts)]) // 2]
        fixed, result = np.union1d(fixed, new), np.concatenate([result, nearest[old], new])
    return np.unique(result % 1 if periodic else result[(result > 0) & (result < 1)])


def allowed(effect: Array) -> Array:
    """The variation in a cell for a feature of relative size `effect`: a faint one must just show."""
    return VARIATION * np.clip(effect, 1e-300, 1) ** (-1 / 12)


def scattered(count: int, dim: int) -> Array:
    """Points of shape (dim, count) that fill the unit box evenly, and avoid round numbers."""
    return (0.5 + IRRATIONAL[:dim, None] * np.arange(1, count + 1)) % 1


class Region:
    """A union of equal tiles of the unit box, which holds all points at which a formula is used."""

    def __init__(self, tiles: Array) -> None:
        self._shape = np.array(tiles.shape)[:, None]
        self._sums = np.pad(tiles.astype(np.int32), (1, 0))
        for axis in range(tiles.ndim):
            np.cumsum(self._sums, axis=axis, out=self._sums)

    @classmethod
    def of_boxes(cls, low: Array, high: Array, count: int) -> "Region":
        """The tiles, `count` an axis, that the boxes meet."""
        first, last = (
            end.clip(0, count).astype(np.intp) for end in (np.floor(low * count), np.ceil(high * count))
        )
        cover = np.zeros((count + 1,) * len(low), dtype=np.int32)
        for corner in product((0, 1), repeat=len(low)):
            np.add.at(cover, tuple(np.where(np.array(corner)[:, None], last, first)), (-1) ** sum(corner))
        for axis in range(len(low)):
            np.cumsum(cover, axis=axis, out=cover)
        return cls(cover[(slice(count),) * len(low)] > 0)

    def share(self, low: Array, high: Array) -> Array:
        """Of the tiles that each box meets, the share that is in the region."""
        first = np.clip(np.floor(low * self._shape), 0, self._shape - 1).astype(np.intp)
        last = np.clip(np.ceil(high * self._shape), first + 1, self._shape).astype(np.intp)
        count = sum(
            (-1) ** sum(corner) * self._sums[tuple(np.where(np.array(corner)[:, None], first, last))]
            for corner in product((0, 1), repeat=len(low))
        )
        return count / (last - first).prod(axis=0)

    def holds(self, t: Array, slack: float = 1e-9) -> Array:
        return self.share(t - slack, t + slack) > 0
