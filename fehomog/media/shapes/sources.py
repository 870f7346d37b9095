"""A medium and other fields as nodes of one tree, from which their switches are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fehomog.media.base import Shaped
from fehomog.media.coefficient import Field
from fehomog.media.expression import Expression
from fehomog.media.formulas.tree import Tree
from fehomog.media.medium import Medium
from fehomog.media.shapes.switches import ROUGH, Formulas
from fehomog.media.shapes.traced import traced
from fehomog.support.checks import Array

_SAMPLES = 2**14  # ten times as many as the coarsest mesh for a function has cells
_MAX_GAPS = 63  # in a function's values; six switches tell so many apart

type Function = Callable[[Array], Array]


def scattered(dim: int) -> Array:
    """The points all over the unit cube at which functions are tried."""
    return np.arange(1, _SAMPLES)[:, None] * np.sqrt([2, 3, 7][:dim]) % 1


@dataclass(frozen=True)
class Source:
    """Adds what depends on the point `y`, given as nodes.

    Functions are tried at the `samples`, and only called at points that `admit` returned.
    """

    formulas: Formulas
    y: Sequence[int]
    samples: Array
    admit: Function

    def _trees(self, field: Field) -> tuple[list[Tree], bool]:
        """The formulas in a field, and whether they are all of it."""
        found = [
            ([part.tree], True) if isinstance(part, Expression) else traced(part, self.samples)
            for part in field.sources
        ]
        return [tree for trees, _ in found for tree in trees], all(whole for _, whole in found)

    def field(self, field: Field) -> list[int]:
        """The nodes of a field's entries. A coordinate stands for whatever is smooth."""
        formulas, (trees, whole) = self.formulas, self._trees(field)
        rough = [tree for tree in trees if any(node.op in ROUGH for node in tree.nodes)]
        roots = [formulas.formula(tree, self.y) for tree in rough] + formulas.x[: len(rough) < len(trees)]
        return roots if whole else roots + self.function(field)

    def whole_number(self, field: Field) -> int:
        """The node of a scalar field that takes a few values."""
        formulas, (trees, whole) = self.formulas, self._trees(field)
        if whole and trees:
            return formulas.formula(trees[0], self.y)
        values = np.unique(field(self.samples))
        index = formulas.labels(
            lambda y: np.searchsorted(values[:-1], field(self.admit(y))), self.y, len(values)
        )
        steps = [formulas.apply("less", formulas.number(k), index) for k in range(len(values) - 1)]
        return formulas.combination(np.diff(values), steps, values[0])

    def function(self, function: Function) -> list[int]:
        """The nodes of a function's jumps, as far as they leave gaps in the values of its entries."""

        def entry(column: int, y: Array) -> Array:
            return function(self.admit(y)).reshape(len(y), -1)[:, column]

        def label(column: int, gaps: Array, y: Array) -> Array:
            return np.searchsorted(gaps, entry(column, y))

        roots, seen = [self.formulas.x[0]], set()
        for column, values in enumerate(function(self.samples).reshape(len(self.samples), -1).T):
            gaps = _gaps(partial(entry, column), self.samples, values)
            pattern = np.unique(np.searchsorted(gaps, values), return_index=True, return_inverse=True)[1:]
            if len(gaps) and (key := pattern[0][pattern[1]].tobytes()) not in seen:
                seen.add(key)
                roots.append(self.formulas.labels(partial(label, column, gaps), self.y, len(gaps) + 1))
        return roots

    def medium(self, medium: Medium) -> tuple[list[int], bool]:
        """The nodes of the coefficients and of a shape's phase, and whether all are discrete."""
        cell, dim, formulas, new = medium.cell, medium.dim, self.formulas, self.formulas.apply
        shape = [cell.phase_node(self)] if isinstance(cell, Shaped) else []
        roots = shape.copy()
        for coefficient in medium.coefficients.values():
            for phase, field in coefficient.fields.items():
                nodes = self.field(field)
                if shape and phase is not None:
                    off = new("abs", new("subtract", shape[0], formulas.number(phase)))
                    nodes = [new("multiply", new("less", off, formulas.number(0.5)), node) for node in nodes]
                roots += nodes
        if medium.operator.needs_position:
            M = np.diag([1.0, -0.618, 0.414][:dim]) + 0.3  # nothing special

            def value(y: Array) -> Array:
                p = medium.unchecked(y, cell.phase_at(y))
                return medium.operator.maximise(np.tile(M, (len(y), 1, 1)), p).value

            roots += self.function(value)
        return roots, all(formulas.discrete[root] for root in roots)


def _gaps(function: Function, points: Array, values: Array) -> Array:
    """Numbers that the function jumps over and, to judge by its `values` at the `points`, never takes."""
    order = np.argsort(values, kind="stable")
    widths = np.nan_to_num(np.diff(values[order]), posinf=0)
    widest = np.sort(np.argsort(-widths, kind="stable")[:_MAX_GAPS])
    widest = widest[widths[widest] > 50 * np.median(widths) + 1e-9 * np.nanmedian(np.abs(values))]
    if not len(widest):
        return np.empty(0)
    a, b, middle = (
        points[order[widest]],
        points[order[widest + 1]],
        values[order[widest]] + widths[widest] / 2,
    )
    for _ in range(45):
        below = (function(centre := (a + b) / 2) < middle)[:, None]
        a, b = np.where(below, centre, a), np.where(below, b, centre)
    return middle[function(b) - function(a) > widths[widest] / 2]
