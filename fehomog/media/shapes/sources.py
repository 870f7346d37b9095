"""A medium and other fields as nodes of one tree, from which their switches are read."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fehomog.media.base import Shaped
from fehomog.media.coefficient import Field
from fehomog.media.expression import Expression
from fehomog.media.formulas.tree import Tree
from fehomog.media.medium import Medium
from fehomog.media.shapes.rewriting import ROUGH, Formulas
from fehomog.media.shapes.traced import traced
from fehomog.media.slow import takes_x
from fehomog.support.checks import Array

_SAMPLES = 2**14  # ten times as many as the coarsest mesh for a function has cells
_MAX_GAPS = 63  # in a function's values; six switches tell so many apart

type Function = Callable[[Array], Array]


def scattered(dim: int) -> Array:
    """The points all over the unit cube at which functions are tried."""
    return np.arange(1, _SAMPLES)[:, None] * np.sqrt([2, 3, 7, 11, 13, 19][:dim]) % 1


class Source:
    """Adds to the `formulas` what depends on the point `y`, given as nodes.

    Functions are tried at the `samples`, and only called at points that `admit` returned. If they
    may use the slow variables too, these range over the `box`.
    """

    def __init__(
        self,
        formulas: Formulas,
        y: Sequence[int],
        samples: Array,
        admit: Function,
        box: tuple[Array, Array] | None = None,
    ) -> None:
        self.formulas, self.y, self._admit, self._box = formulas, y, admit, box
        self._arguments, self._samples = [*y], samples
        if box:
            slow = np.resize(scattered(2 * len(y))[:, len(y) :], samples.shape)
            self._arguments += formulas.x
            self._samples = np.hstack([samples, box[0] + slow * (box[1] - box[0])])

    def _call(self, function: Callable[..., Array], points: Array) -> Array:
        y, x = np.hsplit(points, [len(self.y)])
        return function(self._admit(y), x.clip(*self._box)) if self._box else function(self._admit(y))

    def _traced(self, part: Callable[..., Any]) -> tuple[list[Tree], bool]:
        if isinstance(part, Expression):
            return [part.tree], True
        dim, slow = len(self.y), self._box and takes_x(part)
        samples = np.hstack([self._admit(self._samples[:, :dim]), self._samples[:, dim:]])
        return traced(lambda z: part(z[:dim], z[dim:]) if slow else part(z[:dim]), samples)

    def field(self, field: Field) -> list[int]:
        """The nodes of a field's entries. A coordinate stands for whatever is smooth."""
        found, roots = [self._traced(part) for part in field.sources], []
        for tree in (tree for trees, _ in found for tree in trees if tree.axes() or tree.axes("slow")):
            rough = any(node.op in ROUGH for node in tree.nodes)
            roots.append(self.formulas.formula(tree, self._arguments) if rough else self.formulas.x[0])
        return roots if all(whole for _, whole in found) else roots + self._jumps(field)

    def whole_number(self, field: Field) -> int:
        """The node of a scalar field that takes a few values."""
        formulas, (trees, whole) = (
            self.formulas,
            self._traced(field.sources[0]) if field.sources else ([], False),
        )
        if whole:
            return formulas.formula(trees[0], self._arguments)
        values = np.unique(self._call(field, self._samples))
        index = formulas.labels(
            lambda z: np.searchsorted(values[:-1], self._call(field, z)), self._arguments, len(values)
        )
        steps = [formulas.apply("less", formulas.number(k), index) for k in range(len(values) - 1)]
        return formulas.combination(np.diff(values), steps, values[0])

    def _jumps(self, function: Callable[..., Array]) -> list[int]:
        """The nodes of a function's jumps, as far as they leave gaps in the values of its entries."""

        def entry(column: int, points: Array) -> Array:
            return self._call(function, points).reshape(len(points), -1)[:, column]

        def label(column: int, gaps: Array, points: Array) -> Array:
            return np.searchsorted(gaps, entry(column, points))

        roots, seen = [self.formulas.x[0]], set()
        for column, values in enumerate(
            self._call(function, self._samples).reshape(len(self._samples), -1).T
        ):
            gaps = _gaps(partial(entry, column), self._samples, values)
            _, first, labels = np.unique(
                np.searchsorted(gaps, values), return_index=True, return_inverse=True
            )
            if len(gaps) and (division := first[labels].tobytes()) not in seen:
                seen.add(division)
                roots.append(
                    self.formulas.labels(partial(label, column, gaps), self._arguments, len(gaps) + 1)
                )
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

            def value(y: Array, x: Array | None = None) -> Array:
                p = medium.unchecked(y, cell.phase_at(y), x)
                return medium.operator.maximise(np.tile(M, (len(y), 1, 1)), p).value

            roots += self._jumps(value)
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
