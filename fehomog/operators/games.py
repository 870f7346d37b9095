"""Operators that are not convex."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from fehomog.operators.base import Choice, Chooser, Fault, Values, argmax
from fehomog.operators.bellman import Finite, read_members
from fehomog.operators.pucci import PucciMax
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class Isaacs(Finite):
    """The minimum over the rows of `controls` of the maximum in each. A row is as for `Bellman`.

    The control is the number of the chosen entry, counted from 0 row after row.
    """

    kind = "isaacs"
    convex = False

    def __init__(self, controls: Sequence[Any], *, sign: int = 1, cell: Any = None, dim: Any = None):
        if not isinstance(controls, list | tuple) or not controls:
            raise InputError("controls: expected a list of one or more rows, each a list of tables {A, h}")
        rows = [read_members(f"controls[{i}]", row) for i, row in enumerate(controls)]
        self._declare({key: row[key] for row in rows for key in row}, sign=sign, cell=cell, dim=dim)
        self._rows = list(pairwise(accumulate(map(len, rows), initial=0)))

    def best(self, candidates: list[Array]) -> tuple[Array, Array]:
        size = np.abs(candidates[0])
        tops = [argmax(candidates[start:stop], size) for start, stop in self._rows]
        value, row = argmax([-top for top, _ in tops], size)
        entries = np.array([start + index for (start, _), (_, index) in zip(self._rows, tops, strict=True)])
        return -value, entries[row, np.arange(len(row))]


class PucciMin(Chooser):
    """Pucci's minimal operator, lower Σλ⁺ - upper Σλ⁻, which is -PucciMax(-M), with the same controls."""

    kind = "pucci_min"
    convex = False

    def __init__(self, lower: Any, upper: Any, *, sign: int = 1, cell: Any = None, dim: Any = None):
        super().__init__(lower=lower, upper=upper, sign=sign, cell=cell, dim=dim)
        self._mirror = PucciMax(lower, upper)

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        best = self._mirror.evaluate(-M, p) if level is None else self._mirror.normalise(-M, p, -level)
        return best._replace(value=-best.value)

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        return self._mirror.linear(control, p, dim)

    def controls(self, dim: int, count: int, radius: float) -> Array:
        return self._mirror.controls(dim, count, radius)

    def faults(self, p: Values) -> Iterator[Fault]:
        yield "lower", p["lower"] <= 0, "must be positive for the operator to be elliptic"
        yield "upper", p["upper"] < p["lower"], "must be at least lower"

    def homogeneous(self, p: Values) -> bool:
        return True
