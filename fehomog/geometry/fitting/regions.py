"""Switches, and the regions into which they divide space.

A switch has a level, a function that is smooth once the earlier switches are frozen on a branch. Its
branch is -1 where the level is negative and 0 where it is positive; a stepped switch takes the level's
floor instead. So the surface between the branches b - 1 and b is always where the level is b.
"""

from typing import Protocol

import numpy as np

from fehomog.geometry.numbering import number_rows
from fehomog.support.checks import Array

CHUNK = 2**20  # levels that are held at once


class Switches(Protocol):
    """Branches are arrays of shape (cells, switches), with NaN for a switch that is left free."""

    stepped: Array
    opaque: Array  # whether the level is only ±1, which tells the side

    def levels(self, x: Array, frozen: Array) -> Array:
        """All levels at the points `x`, of shape (cells, points, dim), as (cells, points, switches)."""

    def level(self, switch: int, x: Array, frozen: Array) -> Array:
        """One of them."""

    def needed(self, known: Array) -> Array:
        """Which switches matter in cells where some branches are `known`."""


def branches(levels: Array, stepped: Array) -> Array:
    """The branch at each level. Where a level that is not stepped vanishes, it is -1/2."""
    return np.where(stepped, np.floor(levels), (np.sign(levels) - 1) / 2)


class Regions:
    """Numbers for combinations of a base and of branches. Facets between two bases never move."""

    def __init__(self, switches: Switches) -> None:
        self.switches = switches
        self.count = len(switches.stepped)
        self.bases = np.empty(0, dtype=np.int64)
        self.branches = np.empty((0, self.count))
        self._numbers: dict[bytes, int] = {}

    def numbers(self, bases: Array, rows: Array | None = None) -> Array:
        """The regions with these bases and rows of branches, by default all free."""
        rows = np.full((len(bases), self.count), np.nan) if rows is None else rows
        keys = np.column_stack([bases, np.where(np.isnan(rows), np.inf, rows + 0.0)])
        inverse, first = number_rows(keys)
        old = len(self._numbers)
        found = np.array(
            [self._numbers.setdefault(keys[i].tobytes(), len(self._numbers)) for i in first], int
        )
        self.bases = np.append(self.bases, bases[first[found >= old]])
        self.branches = np.vstack([self.branches, rows[first[found >= old]]])
        return found[inverse]

    def with_branch(self, regions: Array, switch: Array, branch: Array) -> Array:
        """The `regions` with one more switch frozen in each."""
        inverse, first = number_rows(np.column_stack([regions, switch, branch]))
        rows = self.branches[regions[first]]
        rows[np.arange(len(first)), switch[first]] = branch[first]
        return self.numbers(self.bases[regions[first]], rows)[inverse]

    def level(self, x: Array, regions: Array, switch: Array) -> Array:
        """At the points `x[i]`, the level of `switch[i]` with the branches of `regions[i]`."""
        values = np.empty(x.shape[:2])
        for k in np.unique(switch):
            mine = np.flatnonzero(switch == k)
            values[mine] = self.switches.level(k, x[mine], self.branches[regions[mine]])
        return values

    def chunks(self, count: int, points: int = 1) -> list[slice]:
        """Parts of `count` cells that are small enough to hold all levels at `points` in each."""
        step = max(1, CHUNK // (points * max(self.count, 4)))
        return [slice(start, start + step) for start in range(0, count, step)]

    def true_branches(self, x: Array) -> Array:
        """The branches at the points `x`, of shape (N, dim)."""
        free = np.full((1, self.count), np.nan)
        return branches(self.switches.levels(x[None], free)[0], self.switches.stepped)

    def strays(self, x: Array, regions: Array) -> Array:
        """Whether each point lies outside its region."""
        outside = np.zeros(len(x), dtype=bool)
        for part in self.chunks(len(x)):
            outside[part] = (np.abs(self.true_branches(x[part]) - self.branches[regions[part]]) > 0).any(
                axis=1
            )
        return outside

    def at(self, x: Array, bases: Array) -> Array:
        """The regions that hold the points."""
        found = np.empty(len(x), dtype=np.int64)
        for part in self.chunks(len(x)):
            rows = self.true_branches(x[part])
            found[part] = self.numbers(bases[part], np.where(self.switches.needed(rows), rows, np.nan))
        return found

    def between(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The first switch on which two regions disagree, or -1, and its level between them."""
        inverse, pairs = number_rows(np.column_stack([first, second]))
        a, b = self.branches[first[pairs]], self.branches[second[pairs]]
        differ = np.abs(a - b) > 0
        index = np.arange(len(a)), differ.argmax(axis=1)
        switch = np.where(differ.any(axis=1), index[1], -1)
        return switch[inverse], np.ceil(np.maximum(a, b)[index])[inverse]
