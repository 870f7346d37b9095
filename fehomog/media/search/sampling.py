"""Find the features of a function that can only be sampled, from high differences on a fine lattice.

Where the differences grow with their order, something is as narrow as the lattice. There bisection finds
a jump, or zooming in finds a kink or a width. Elsewhere their ratio gives the local wavenumber.
"""

from typing import NamedTuple

import numpy as np

from fehomog.media.search.findings import IRRATIONAL, VARIATION, Findings, Region, allowed
from fehomog.media.search.probes import Function
from fehomog.support.checks import Array

# Points an axis. Every disc of diameter 1/500, and every ball of diameter 1/60, holds one: √d/n is less.
SAMPLES = {1: 32768, 2: 712, 3: 104}
_REACH = 4  # of the seventh difference, in samples
_BLOCK = 8  # samples, over which a difference's zeros are bridged
_CHUNK = 32768  # points in one call, whose temporaries then stay in the cache
_MOST = 400_000  # places along one axis that are looked at closely
_SHARP = 1e-10  # what is narrower is a jump or a kink


class _Crossings(NamedTuple):
    """Jumps that are not axis-parallel, with the distance to the next jump on the same line."""

    point: Array
    chord: Array


class Lattice:
    """The search of `function`, which may give NaN, on `count` points an axis between `low` and `high`."""

    def __init__(
        self, function: Function, low: Array, high: Array, count: int, periodic: bool, region: Region | None
    ) -> None:
        self._function, self._periodic, self._region = function, periodic, region
        self.dim, self.h = len(low), (high - low)[:, None] / count
        extra = _REACH * periodic
        self._first = low[:, None] + (0.45 + 0.1 * IRRATIONAL[: self.dim, None] - extra) * self.h
        axes = self._first + self.h * np.arange(count + 2 * extra)
        axes = axes % 1 if periodic else axes
        rows = max(1, _CHUNK // axes.shape[1] ** (self.dim - 1))
        slabs = (
            np.array(np.meshgrid(axes[0, i : i + rows], *axes[1:], indexing="ij", copy=False))
            for i in range(0, axes.shape[1], rows)
        )
        self.values = np.concatenate([function(t.reshape(self.dim, -1)).reshape(t.shape[1:]) for t in slabs])

    def __call__(self, t: Array) -> Array:
        return self._function(t % 1 if self._periodic else t.clip(0, 1)) if t.size else np.empty(0)

    def search(self, found: Findings) -> Array:
        """Adds what it finds. Returns the axes along which the function varies."""
        self.values[unknown := ~np.isfinite(self.values)] = np.nan
        varies, crossings = np.zeros(self.dim, dtype=bool), []
        if unknown.all():
            return varies
        self.scale = max(float(np.abs(self.values[~unknown]).mean()), 1e-300)
        for axis in range(self.dim):
            values = np.moveaxis(self.values, axis, 0)
            change = np.diff(values, axis=0)
            varies[axis] = (np.abs(change) > 1e-14 * self.scale).any() or unknown.any()
            if varies[axis]:
                crossings += self._along(axis, values, change, found)
        if crossings:
            self._thin(
                np.hstack([c.point for c in crossings]), np.hstack([c.chord for c in crossings]), found
            )
        found.varies |= varies
        return varies

    def _points(self, axis: int, index: tuple[Array, ...]) -> Array:
        """From indices that have `axis` first."""
        return self._first + self.h * np.array([*index[1 : axis + 1], index[0], *index[axis + 1 :]])

    def _along(self, axis: int, values: Array, change: Array, found: Findings) -> list[_Crossings]:
        fifth = np.diff(change, 4, axis=0)
        seventh, fifth = np.fmax(np.abs(np.diff(fifth, 2, axis=0)), 0), np.fmax(np.abs(fifth[1:-1]), 0)
        # The function's own noise, as of single precision, shows in the median.
        floor = np.clip(8 * np.median(seventh[::7].flat[::13]), 1e-11 * self.scale, 1e-5 * self.scale)
        seventh[seventh < floor] = 0
        crossings, rough = [], seventh > fifth
        if rough.any():
            candidates = np.nonzero(_widened(np.pad(rough, [(3, 3)] + [(0, 0)] * (self.dim - 1)), 3))
            found.complete &= len(candidates[0]) <= 7 * _MOST
            jumps, t = self._jumps(axis, values, change, tuple(i[: 7 * _MOST] for i in candidates), floor)
            crossings.append(self._classify(axis, jumps, t, found))
            explained = np.zeros(change.shape, dtype=bool)
            explained[jumps] = True
            seventh[_widened(explained, _REACH)[3:-3]] = 0
            around = np.pad(seventh, [(1, 1)] + [(0, 0)] * (self.dim - 1))
            first, *others = (
                i[:_MOST] for i in np.nonzero(rough & (seventh > around[2:]) & (seventh >= around[:-2]))
            )
            fourth = np.diff(change[first + np.arange(7)[:, None], *others], 3, axis=0)
            first = first + 2 + np.abs(fourth).argmax(axis=0)
            kinked = self._zoom(axis, self._points(axis, (first, *others)), found)
            explained[first[kinked], *(i[kinked] for i in others)] = True
            seventh[_widened(explained, _REACH)[3:-3]] = 0
        if seventh.any():
            for k in range(self.dim):
                starts = np.arange(0, seventh.shape[k], _BLOCK)
                seventh, fifth = (np.maximum.reduceat(part, starts, axis=k) for part in (seventh, fifth))
            blocks = np.nonzero(seventh)
            wavenumber = np.sqrt(seventh[blocks] / np.maximum(fifth[blocks], seventh[blocks] / 4))
            width = np.ones((self.dim, len(wavenumber)))
            # High differences of a bump have a higher wavenumber than the bump.
            width[axis] = (
                1.6 * self.h[axis] * allowed(seventh[blocks] / wavenumber**7 / self.scale) / wavenumber
            )
            low = self._points(axis, (_BLOCK * blocks[0] + 3, *(_BLOCK * i - 0.5 for i in blocks[1:])))
            self.demand(low, low + _BLOCK * self.h, width, found)
        return crossings

    def _jumps(
        self, axis: int, values: Array, change: Array, index: tuple[Array, ...], floor: float
    ) -> tuple[tuple[Array, ...], Array]:
        """Those of the intervals at `index` that hold a jump, and a point just before each."""
        first, *others = index
        before, after = (change[np.clip(first + i, 0, len(change) - 1), *others] for i in (-1, 1))
        slope = np.nan_to_num(np.where(np.abs(before) < np.abs(after), before, after))  # the gentler
        low, high = values[index], values[first + 1, *others]
        least = np.maximum(0.02 * np.abs(high - low - slope), floor / 20 + 1e-13 * np.abs(low))
        t, step, alive = self._points(axis, index), float(self.h[axis, 0]), np.arange(len(first))
        while True:
            keep = np.abs(high - low - slope) > least
            alive, t, low, high, slope, least = (
                part[..., keep] for part in (alive, t, low, high, slope, least)
            )
            if step <= _SHARP or not len(alive):
                return tuple(i[alive] for i in index), t
            step, slope = step / 2, slope / 2
            middle = self(t + step * np.eye(self.dim)[:, axis, None])
            right = np.abs(high - middle - slope) > np.abs(middle - low - slope)
            t[axis] += right * step
            low, high = np.where(right, middle, low), np.where(right, high, middle)

    def _classify(self, axis: int, jumps: tuple[Array, ...], t: Array, found: Findings) -> _Crossings:
        line = np.ravel_multi_index((*jumps[1:], 0 * jumps[0]), self.values.shape)
        order = np.lexsort((t[axis], line))
        gaps = np.where(np.diff(line[order]) == 0, np.diff(t[axis, order]), 1)
        chord, across = np.ones(len(line)), _SHARP * np.eye(self.dim)[:, axis, None]
        chord[order[1:]] = gaps
        chord[order[:-1]] = np.minimum(chord[order[:-1]], gaps)
        used = self._used(t - across) & self._used(t + 2 * across)
        t, chord = t[:, used], chord[used]
        size, *beside = (np.abs(self(at + 2 * across) - self(at - across)) for at in self._beside(axis, t))
        aligned = np.fmax(*beside) > size / 2
        found.unfitted |= not aligned.all()
        which = np.flatnonzero(aligned)[np.argsort(-size[aligned], kind="stable")]
        which = which[np.unique(np.round(t[axis, which], 9), return_index=True)[1]]
        at, low, high = t[:, which], self(t[:, which] - across), self(t[:, which] + 2 * across)
        for _ in range(20 * bool(len(which))):  # to round-off
            middle = self(at + (across := across / 2))
            at = at + across * (np.abs(high - middle) > np.abs(middle - low))
        jump = (np.abs(at[axis] - np.round(at[axis])) > _SHARP) | (
            size[which] > 1e-6 * self.scale
        )  # see `faces`
        found.planes(axis, at[axis], jump, ~jump, np.zeros(len(jump), dtype=bool))
        return _Crossings(t[:, ~aligned], chord[~aligned])

    def _beside(self, axis: int, t: Array) -> list[Array]:
        """The points, and the same on two lines close by."""
        shift = self.h * IRRATIONAL[: self.dim, None] * (np.arange(self.dim) != axis)[:, None] / 16
        return [t, t + shift, t - shift]

    def _used(self, t: Array) -> Array:
        if self._region:
            return self._region.holds(t % 1 if self._periodic else t, 0)
        return np.ones(t.shape[1], dtype=bool)

    def _zoom(self, axis: int, t: Array, found: Findings) -> Array:
        """Follow the largest second difference near each point down to round-off. Returns which are kinks."""
        unit, step, count = np.eye(self.dim)[:, axis, None], 2 * float(self.h[axis, 0]), t.shape[1]
        three = np.array([self(t + i * step * unit) for i in (-1, 0, 1)])
        alive, most, width = np.arange(count), np.abs(np.diff(three, 2, axis=0)[0]), np.full(count, 3 * step)
        coarse, fine = np.zeros((2, count))  # the change of slope, at two steps
        while step > 1e-13 and len(alive):
            step /= 2
            left, right = (self(t[:, alive] + i * step * unit) for i in (-1, 1))
            five = np.array([three[0], left, three[1], right, three[2]])
            bends = np.fmax(np.abs(np.diff(five, 2, axis=0)), 0)
            best, bend = bends.argmax(axis=0), bends.max(axis=0)
            t[axis, alive] += (best - 1) * step
            most[alive] = np.fmax(most[alive], bend)
            width[alive[bend > most[alive] / 3]] = 3 * step
            if step > _SHARP:
                (coarse if step > 1e3 * _SHARP else fine)[alive] = bend / step
            keep = (bend > 1e-14 * (self.scale + np.abs(five[2]))) | (step < _SHARP)
            fine[alive[~keep]] = 0
            alive, three = alive[keep], np.take_along_axis(five, best + np.arange(3)[:, None], 0)[:, keep]
        kinked = fine > coarse / 8
        widths = np.ones(t.shape)
        widths[axis] = width * allowed(most / self.scale) / VARIATION
        self.demand(t[:, ~kinked] - 2 * self.h, t[:, ~kinked] + 2 * self.h, widths[:, ~kinked], found)
        used = kinked & self._used(t - 1e-9 * unit) & self._used(t + 1e-9 * unit)
        t, cusp = t[:, used], fine[used] > 3 * coarse[used]
        size, *beside = (
            np.abs(self(at + 1e-8 * unit) + self(at - 1e-8 * unit) - 2 * self(at))
            for at in self._beside(axis, t)
        )
        aligned = np.fmax(*beside) > size / 2
        found.bent |= not aligned.all()
        found.planes(axis, t[axis], np.zeros(len(cusp), dtype=bool), aligned, aligned & cusp, 1e-9)
        return kinked

    def _thin(self, t: Array, chord: Array, found: Findings) -> None:
        """A connected interface needs small cells where most lines that cross it soon cross it again."""
        from scipy import ndimage

        if not len(chord):
            return
        index = ((t - self._first) / (2 * self.h)).astype(np.intp)
        marked = np.zeros(index.max(axis=1) + 1, dtype=bool)
        marked[tuple(index)] = True
        part = ndimage.label(marked, np.ones((3,) * self.dim))[0][tuple(index)]
        quarter = np.ravel_multi_index(tuple((4 * t.clip(0, 0.99)).astype(np.intp)), (4,) * self.dim)
        whole, local = (
            ndimage.median(chord, group + 1, np.arange(len(names)) + 1)[group]
            for names, group in (np.unique(key, return_inverse=True) for key in (part, 64 * part + quarter))
        )
        width = np.maximum(0.6 * np.where(local < whole / 8, local, whole), self.h / 2)
        layer = np.bincount(part)[part] > 4 * (16 * whole / self.h.max()) ** (
            self.dim - 1
        )  # far longer than wide
        for which, thin in ((layer, True), (~layer, False)):
            self.demand(t[:, which] - self.h, t[:, which] + self.h, width[:, which], found, True, thin)

    def demand(
        self, low: Array, high: Array, width: Array, found: Findings, sharp: bool = False, thin: bool = False
    ) -> None:
        """Boxes may reach out of the cell, or lie outside."""
        for axis in range(self.dim * self._periodic):
            unit = np.eye(self.dim)[:, axis, None]
            turns = unit * np.floor(low[axis])
            low, high = low - turns, high - turns
            over = high[axis] > 1
            low, high = (np.hstack([end, end[:, over] - unit]) for end in (low, high))
            width = np.hstack([width, width[:, over]])
        low, high = low.clip(0, 1), high.clip(0, 1)
        keep = (low < high).all(axis=0) & (self._region.share(low, high) > 0 if self._region else True)
        found.demand(low[:, keep], high[:, keep], width[:, keep], sharp, thin)


def _widened(mask: Array, reach: int) -> Array:
    """Along the first axis."""
    result = mask.copy()
    for i in range(1, reach + 1):
        result[i:] |= mask[:-i]
        result[:-i] |= mask[i:]
    return result
