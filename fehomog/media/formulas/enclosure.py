"""Bounds on every node of a formula, and on its gradient, over many boxes at once."""

from typing import Any, NamedTuple

import numpy as np

from fehomog.media.formulas.form import COUNTING, SWITCHES, Form, value
from fehomog.media.formulas.intervals import RULES, Interval
from fehomog.media.formulas.tree import Node
from fehomog.support.checks import Array

STEEP = 1e100  # stands for an unbounded derivative; the product of three is still a float
_JUMPS = frozenset({"positive", "floor", "sign", "mod"})
_CLIPPED = frozenset({"abs", "mod", "minimum", "maximum"})


class Jet(NamedTuple):
    """One node over N boxes. Its gradient, times the boxes' half sides, is `mid` ± `rad`, of shape (d, N)."""

    range: Interval
    centre: Any
    mid: Any = None  # None where the node is constant between its jumps
    rad: Any = 0.0
    smooth: Any = True  # whether it is continuous, and the bounds hold all over the box
    settled: Any = True  # whether no switch that it depends on has two branches here

    @property
    def extent(self) -> Any:
        """How far it may move from its central value, along each axis."""
        return 0.0 if self.mid is None else np.abs(self.mid) + self.rad


class Enclosure:
    """`form` on the parts of the boxes from `low` to `high`, of shape (d, N), that lie in given branches.

    `branch` has one row for each switch, with NaN where the switch is free.

    Attributes:
        jets: One for each node.
        branches: The range of branches that each switch would take if it were free.
    """

    def __init__(self, form: Form, low: Array, high: Array, branch: Array) -> None:
        self.form, self._low, self._high, self._branch = form, low, high, branch
        self.branches = Interval(*np.empty((2, *branch.shape)))
        self.jets: list[Jet] = []
        self._slopes: list[list[Any]] = []  # the greatest derivative of each node by each of its arguments
        with np.errstate(all="ignore"):
            for index, node in enumerate(form.nodes):
                self._slopes.append([])
                self.jets.append(self._operation(index, node) if node.args else self._leaf(node))

    def _leaf(self, node: Node) -> Jet:
        if node.op == "number":
            number = Interval(node.value, node.value).bounded().lo
            return Jet(Interval(number, number), number)
        axis = int(node.value)
        low, high, mid = self._low[axis], self._high[axis], np.zeros(self._low.shape)
        mid[axis] = (high - low) / 2
        return Jet(Interval(low, high), (low + high) / 2, mid)

    def _operation(self, index: int, node: Node) -> Jet:
        args = [self.jets[i] for i in node.args]
        ranges = [arg.range for arg in args]
        given, smooth, settled = None, np.True_, np.True_
        if node.op in SWITCHES:
            slot = self.form.slots[index]
            own = self._own_branches(node.op, args[-1])
            self.branches.lo[slot], self.branches.hi[slot] = own
            given, both = self._branch[slot], own.lo != own.hi
            free = np.isnan(given)
            ranges.insert(0, Interval(*(np.where(free, end, given) for end in own)))
            settled = ~(both & free)
            smooth = ~(both & np.where(free, node.op in _JUMPS, node.op in _CLIPPED))
            given = np.where(free & ~both, own.lo, given)
        elif node.op == "power" and ranges[1].lo % 1:
            smooth = ranges[0].lo >= 0
        result, *partials = RULES[node.op](*ranges)
        mid, rad = None, 0.0
        for arg, partial in zip(args, partials, strict=False):
            if isinstance(partial, Interval):
                lo, hi = partial.bounded(STEEP)
                factor, spread = (hi + lo) / 2, (hi - lo) / 2
                slope = np.abs(factor) + spread
                smooth = smooth & (slope < STEEP)
            else:
                factor, spread, slope = partial, None, abs(partial)
            self._slopes[index].append(slope)
            if arg.smooth is not True:
                smooth, settled = smooth & (arg.smooth | (slope == 0)), settled & (arg.settled | (slope == 0))
            if arg.mid is not None:
                mid = factor * arg.mid if mid is None else mid + factor * arg.mid
                rad = rad + np.abs(factor) * arg.rad + (0 if spread is None else spread * arg.extent)
        if mid is not None:
            mid, rad = np.minimum(np.maximum(mid, -STEEP), STEEP), np.minimum(rad, STEEP)
        jet = Jet(
            result.bounded(), value(node.op, [arg.centre for arg in args], given), mid, rad, smooth, settled
        )
        return (
            _tightened(jet, ranges)
            if sum(arg.mid is not None for arg in args) > 1 and mid is not None
            else jet
        )

    @staticmethod
    def _own_branches(op: str, s: Jet) -> Interval:
        """A smooth s that only touches a switching value takes it on a set of no volume."""
        lo, hi = s.range
        if op in COUNTING:
            return Interval(np.floor(lo), np.where(s.settled & (lo < hi), np.ceil(hi) - 1, np.floor(hi)))
        below = (hi <= 0) & (s.settled | (hi < 0) | (op != "sign"))
        return Interval(((lo > 0) | (s.settled & (lo == 0) & (hi > 0))).astype(float), 1.0 - below)

    def selectors(self, wanted: Array) -> tuple[Array, Array, Array, Array]:
        """`centre`, `mid`, `rad` and `settled` of the s of the `wanted` switches, in a row for each."""
        shape = self._branch.shape
        centre, settled = np.zeros(shape), np.ones(shape, dtype=bool)
        mid, rad = np.zeros((2, len(self._low), *shape))
        for slot in np.flatnonzero(wanted):
            jet = self.jets[self.form.selectors[slot]]
            centre[slot], settled[slot], rad[:, slot] = jet.centre, jet.settled, jet.rad
            mid[:, slot] = 0 if jet.mid is None else jet.mid
        return centre, mid, rad, settled

    def influences(self, scale: Array) -> tuple[list[Any], Array]:
        """Bounds on the derivative of the root, over `scale`, by each node; and which switches matter.

        Moving the s of a switch that matters across its range counts as a change of 1.
        """
        nodes, slots = self.form.nodes, self.form.slots
        influence: list[Any] = [0.0] * (len(nodes) - 1) + [1 / scale]
        matters = self.branches.lo != self.branches.hi
        with np.errstate(all="ignore"):
            for index in range(len(nodes) - 1, -1, -1):
                if not (args := nodes[index].args):
                    continue
                own = influence[index] = np.minimum(influence[index], STEEP)
                for arg, slope in zip(args, self._slopes[index], strict=False):
                    if nodes[arg].args:
                        influence[arg] = influence[arg] + own * slope
                if index in slots:
                    (lo, hi), s, slot = self.jets[index].range, self.jets[args[-1]].range, slots[index]
                    matters[slot] &= (own * (hi - lo) > 1e-15) | ~np.isnan(self._branch[slot])
                    influence[args[-1]] = influence[args[-1]] + np.where(matters[slot], 1 / (s.hi - s.lo), 0)
        return influence, matters


def _tightened(jet: Jet, ranges: list[Interval]) -> Jet:
    """The mean value theorem undoes most of what is lost where a variable occurs twice."""
    reach = jet.extent.sum(axis=0)
    usable = jet.smooth & (reach < STEEP) & (np.abs(jet.centre) < STEEP)
    reach = np.where(usable, reach + 1e-15 * sum(part.most for part in ranges), np.inf)
    centre = np.where(usable, jet.centre, 0)
    return jet._replace(range=Interval(centre - reach, centre + reach).within(*jet.range))
