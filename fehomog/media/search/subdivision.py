"""Find every feature of a formula, by dividing the unit box until interval arithmetic leaves no doubt.

A piece is a box together with a branch for some of the switches. It is split while a function varies too
fast in it or a switch's sheet is far from flat, and forked into the two branches of a flat sheet. So the
two sides of a thin layer, however thin, become sheets of one piece, in a box that need not be small.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fehomog.media.formulas.enclosure import Enclosure
from fehomog.media.formulas.form import Form
from fehomog.media.search import probes, thickness
from fehomog.media.search.findings import Findings, Region
from fehomog.media.search.sheets import Sheets
from fehomog.media.search.smooth import excesses
from fehomog.media.search.thickness import Thickness
from fehomog.support.checks import Array

MAX_PIECES = 400_000
MAX_WORK = 40_000_000  # nodes times pieces: some seconds
_START = np.array([0, 0.25183, 0.50127, 0.74891, 1])  # off the round numbers at which users put things
_SMALLEST = 2.0**-46  # side of a box, near the spacing of floats
_SADDLE = 1e-7  # side of a box, in which a saddle is lost in round-off
_FLAT = 0.6  # the most that the gradient of a flat sheet's s varies in its box, relatively
_CROWD = 6  # sheets in one piece
_FEW = 2048  # pieces, which cost little more than one
_AT_ONCE = 1_000_000  # nodes times pieces, at about 100 bytes each
_REGION = 1 / 32  # boxes with sheets follow the edge of a region this closely


class Pieces(NamedTuple):
    low: Array
    high: Array
    branch: Array  # of each switch; NaN where it is free
    bent: Array  # half the sides of the last box that was split for a sheet that was not flat
    crowded: Array  # likewise for too many sheets or a narrow bump on one
    thin: Array  # the piece's thickness, if a larger box showed it

    def take(self, index: Any) -> "Pieces":
        return Pieces(*(part[:, index] for part in self))

    def split(self, axes: Array) -> "Pieces":
        """Halved along the marked `axes`; or quartered, if that saves a pass and leaves few."""
        parts = 4 if (4 ** axes.sum(axis=0)).sum() <= _FEW else 2
        pieces = self
        for axis in range(len(axes)):
            counts = np.where(axes[axis], parts, 1)
            index = np.repeat(np.arange(len(counts)), counts)
            place = np.arange(len(index)) - (np.cumsum(counts) - counts)[index]
            pieces, axes, counts = pieces.take(index), axes[:, index], counts[index]
            low, high = pieces.low[axis].copy(), pieces.high[axis]
            pieces.low[axis] = low + (high - low) * place / counts
            pieces.high[axis] = np.where(place + 1 == counts, high, low + (high - low) * (place + 1) / counts)
        return pieces

    def forked(self, switches: Array, lowest: Array) -> "Pieces":
        """With both branches, `lowest` and the next, of the marked `switches`."""
        counts = 2 ** switches.sum(axis=0)
        index = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(index)) - (np.cumsum(counts) - counts)[index]
        bit = place >> (np.cumsum(switches, axis=0) - switches)[:, index] & 1
        pieces = self.take(index)
        return pieces._replace(branch=np.where(switches[:, index], lowest[:, index] + bit, pieces.branch))


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*(np.hstack(part) for part in zip(*parts, strict=True)))


class Subdivision:
    """The search of one formula. A `periodic` one is a coefficient, whose small values matter too."""

    def __init__(self, form: Form, region: Region | None, periodic: bool, found: Findings) -> None:
        self.form, self.region, self.periodic, self.found = form, region, periodic, found
        self.dim = len(found.varies)
        self.mean = 0.0  # of the magnitude, as far as it has been seen
        self.true_poles: set[int] = set()  # no mesh resolves these, so it is only told where they are
        self.starts: dict[int, list[Array]] = {}  # near possible zeros of these nodes
        self.sizes: list[Thickness] = []
        self.gaps: list[Thickness] = []
        self.tips, self.landmarks = [np.empty((self.dim, 0))], [np.empty((self.dim, 0))]
        self.deciding = set(form.selectors)
        for index in range(len(form.nodes) - 1, -1, -1):
            self.deciding.update(form.nodes[index].args if index in self.deciding else ())

    def run(self) -> None:
        form, found = self.form, self.found
        edges = [_START if axis in form.tree.axes() else _START[[0, -1]] for axis in range(self.dim)]
        low, high = (np.array(list(product(*(x[ends] for x in edges)))).T for ends in (np.s_[:-1], np.s_[1:]))
        pieces = Pieces(
            low, high, np.full((len(form.slots), low.shape[1]), np.nan), *np.ones((3, *low.shape))
        )
        left, chunk = min(MAX_PIECES, MAX_WORK // len(form.nodes)), max(_AT_ONCE // len(form.nodes), 256)
        leaves: list[Pieces] = []
        with np.errstate(all="ignore"):
            while count := pieces.low.shape[1]:
                if (left := left - count) < 0:
                    found.complete = False
                    found.unfitted |= bool(form.slots)
                    break
                steps = [self._step(pieces.take(np.s_[i : i + chunk])) for i in range(0, count, chunk)]
                pieces = _joined([part for step in steps for part in step[1:]])
                leaves += [step[0] for step in steps]
            final = _joined(leaves)
            for i in range(0, final.low.shape[1] * (len(leaves) > 1), chunk):
                self._widths(final.take(np.s_[i : i + chunk]))
            for node, starts in self.starts.items():
                self._zeros(node, np.hstack(starts), 4096)
            if self.sizes:
                thickness.demand(self.sizes, np.hstack(self.tips), False, found)
                thickness.demand(self.gaps, np.hstack(self.tips), True, found)
        if self.periodic:
            near = np.hstack([(final.low + final.high) / 2, *self.landmarks])
            probes.faces(lambda t: form(t)[0], near, self.mean, self.region, found)

    def _influences(self, bounds: Enclosure) -> tuple[list[Any], Array]:
        floor = max(self.mean * (1e-6 if self.periodic else 1), 1e-100)
        return bounds.influences(np.maximum(bounds.jets[-1].range.least, floor))

    def _step(self, pieces: Pieces) -> tuple[Pieces, Pieces, Pieces]:
        """Those that are done, and the parts of those that are split, and forked."""
        form, (low, high, branch, *_) = self.form, pieces
        bounds, side, centre = Enclosure(form, low, high, branch), high - low, (low + high) / 2
        lowest, highest = bounds.branches
        share = self.region.share(low, high) if self.region else np.ones(low.shape[1])
        alive = (share > 0) & ~((branch < lowest) | (branch > highest)).any(axis=0)
        mass = np.abs(form(centre)[0]) * side.prod(axis=0)
        self.mean = max(self.mean, mass[alive & (mass < 1e100)].sum())
        influence, matters = self._influences(bounds)
        matters &= alive

        s, mid, rad, settled = bounds.selectors(matters.any(axis=1))
        free = matters & np.isnan(branch)
        ready, bounding = free & (settled | (np.cumsum(free, axis=0) == 1)), matters & ~free
        curved = (ready | bounding) & (rad.sum(axis=0) > _FLAT * np.abs(mid).sum(axis=0))
        many = (ready | bounding) & ((highest - lowest > 1) | (matters.sum(axis=0) > _CROWD))
        bent, crowded = (curved & _leading(rad)).any(axis=1), (many & _leading(np.abs(mid) + rad)).any(axis=1)
        split = bent | crowded | ((share < 1) & matters.any(axis=0) & (side > _REGION))
        fork = ready.any(axis=0) & ~split.any(axis=0)

        touched = {
            index: alive & (bounds.jets[node].range.least == 0) & (influence[index] > 0)
            for index, node in form.singular.items()
        }
        for index in sorted(form.poles - self.true_poles):
            if touched[index].any() and self._zeros(form.singular[index], centre[:, touched[index]], 64):
                self.true_poles.add(index)
        for index, excess in excesses(bounds, influence, self.true_poles):
            axes = alive & ~free.any(axis=0) & (excess > np.maximum(1, excess.max(axis=0) / 8))
            split |= axes
            crowded |= axes & (index in self.deciding) & matters.any(axis=0)
            if (axes.any(axis=0) & ~(axes & (side > _SMALLEST)).any(axis=0)).any():
                self.true_poles |= {index} & form.poles
                self.found.complete &= index in form.poles

        counts = bounding.sum(axis=0) * ~(fork | split.any(axis=0))
        for m in np.unique(counts[counts > 0]):
            i = np.flatnonzero(counts == m)
            slot = np.nonzero(bounding[:, i].T)[1].reshape(-1, m).T
            above = branch[slot, i] > lowest[slot, i]
            level = np.where(form.counting[slot], branch[slot, i] + ~above, 0)
            walls = slot, 2.0 * above - 1, level, s[slot, i], mid[:, slot, i], rad[:, slot, i]
            split[:, i], pieces.thin[:, i] = self._sheets(pieces.take(i), walls)

        stuck = split.any(axis=0) & ~(split := split & (side > _SMALLEST)).any(axis=0)
        if stuck.any():
            probes.places(
                form, centre[:, stuck], side[:, stuck] < 1e-9, np.array(False), self.mean, self.found
            )
        self.tips.append(centre[:, ((bent | crowded) & (side < _SADDLE)).any(axis=0)])
        divided = split.any(axis=0)
        done = alive & ~divided & ~fork
        for index, mask in touched.items():
            if (mask & done).any():
                self.starts.setdefault(form.singular[index], []).append(centre[:, mask & done])
        pieces.bent[bent], pieces.crowded[crowded] = (
            side[bent] / 2,
            side[crowded] / 2,
        )
        forked = pieces.take(fork).forked(ready[:, fork], lowest[:, fork])
        return pieces.take(done), pieces.take(divided).split(split[:, divided]), forked

    def _zeros(self, node: int, starts: Array, most: int) -> bool:
        starts = starts[:, :: 1 + starts.shape[1] // most]
        return probes.singularities(self.form, node, starts, self.mean, self.region, self.found)

    def _sheets(self, pieces: Pieces, walls: tuple[Array, ...]) -> tuple[Array, Array]:
        """The axes along which these must still be split, and their new `thin`."""
        flat = Sheets(self.form, pieces.low, pieces.high, pieces.branch, *walls)
        self.landmarks.append(flat.classify(self.mean, self.region, self.found))
        split, thin, gaps, tips = thickness.measure(flat)
        sheet, i = np.nonzero(flat.curved & ~split.any(axis=0))
        at, key = pieces.take(i), flat.slot[sheet, i]
        width = np.minimum(at.crowded, np.maximum(at.bent, flat.radius[:, sheet, i]))
        self.sizes.append(Thickness(key, at.low, at.high, width))
        self.gaps += [gaps, Thickness(key, at.low, at.high, at.thin)]
        self.tips.append(tips)
        return split, np.minimum(pieces.thin, thin)

    def _widths(self, leaves: Pieces) -> None:
        """The widths of cells follow from the middle of each leaf, where enclosures are all but exact."""
        centre, side = (leaves.low + leaves.high) / 2, leaves.high - leaves.low
        bounds = Enclosure(self.form, centre - side / 32, centre + side / 32, leaves.branch)
        cells = np.zeros(side.shape)
        for _, excess in excesses(bounds, self._influences(bounds)[0], self.true_poles):
            cells = np.maximum(cells, 16 * excess)
        self.found.demand(leaves.low, leaves.high, side / np.minimum(cells, 1), sharp=False)


def _leading(sizes: Array) -> Array:
    """The axes that have much of the `sizes`."""
    return (sizes > 0) & (sizes >= 0.4 * sizes.max(axis=0))
