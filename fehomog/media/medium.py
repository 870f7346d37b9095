"""An operator together with its microstructure and dimension: all that a solver is given."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fehomog.media.base import Microstructure, PerPhase
from fehomog.media.coefficient import Coefficient
from fehomog.media.patterns import Uniform
from fehomog.media.phases.pixels import pixel_cell
from fehomog.media.phases.rows import phase_batches, phase_text
from fehomog.media.phases.tables import as_table
from fehomog.operators.base import Fault, Operator, Values
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


def cell_of(operator: Operator) -> Microstructure:
    """The microstructure that the operator, or its coefficients, were given."""
    if not isinstance(operator, Operator):
        raise InputError(f"operator: expected a fehomog.Operator, got {type(operator).__name__}")
    if operator.cell is not None:
        if not isinstance(operator.cell, Microstructure):
            raise InputError(f"cell: expected a microstructure such as Checkerboard(), got {operator.cell!r}")
        return pixel_cell(operator.cell, operator.coefficients)
    cells = [(key, spec.cell) for key, spec in operator.coefficients.items() if isinstance(spec, PerPhase)]
    for key, cell in cells[1:]:
        if cell is not cells[0][1] and cell.describe() != cells[0][1].describe():
            raise InputError(
                f"{key}: lies on another microstructure than {cells[0][0]}; use one for both, or expressions"
            )
    return pixel_cell(cells[0][1] if cells else Uniform(), operator.coefficients)


def natural_dim(operator: Operator) -> int | None:
    """The dimension that the operator or its microstructure fixes, if either does."""
    cell = cell_of(operator)
    sizes = (size for name in operator.matrices for size in _sizes(operator.coefficients.get(name)))
    return cell.dim or operator.dim or operator.axes or next((size for size in sizes if 1 <= size <= 3), None)


def _sizes(spec: Any) -> list[int]:
    """The numbers of rows of the matrices in a coefficient."""
    if table := as_table(spec):
        return [table.dim or 0]
    spec = spec.values if isinstance(spec, PerPhase) else spec
    values = spec.values() if isinstance(spec, Mapping) else [spec]
    return [len(v) for v in values if isinstance(v, list | tuple | np.ndarray) and np.iterable(v)]


def restrict(p: Values, index: Any) -> Values:
    """The coefficient values at some of their points."""
    return {name: values[index] for name, values in p.items()}


class Medium:
    """F(M, y) in a known dimension, with checked coefficients. The operator's sign is not applied."""

    def __init__(self, operator: Operator, dim: int | None = None) -> None:
        self.operator = operator
        self.cell = cell_of(operator)
        self.dim = checks.integer("dim", dim if dim is not None else natural_dim(operator) or 2, 1, 3)
        for owner, fixed in (("microstructure", self.cell.dim), ("operator", operator.dim)):
            if fixed not in (None, self.dim):
                raise InputError(f"dim: the problem is {self.dim}D, but the {owner} is {fixed}D")
        if operator.axes not in (None, self.dim):
            raise InputError(f"drift: has {operator.axes} components, but the problem is {self.dim}D")
        self.coefficients = {
            key: Coefficient(key, spec, self.cell, self.dim, key in operator.matrices)
            for key, spec in operator.coefficients.items()
        }
        parts = self.coefficients.values()
        self.warnings = list(dict.fromkeys([*self.cell.warnings, *(w for c in parts for w in c.warnings)]))
        """What was in doubt when the cell and the coefficients were read."""
        self.slow = any(c.slow for c in parts)
        self.piecewise_constant = not operator.needs_position and all(c.piecewise_constant for c in parts)
        self.constant = self.piecewise_constant and all(c.constant for c in parts)
        if self.piecewise_constant:
            for phases in phase_batches(self.cell, self.dim):
                self._check(self.unchecked(np.zeros((len(phases), self.dim)), phases), None, phases)

    def sample(self, y: Array, phase: Array | None = None, x: Array | None = None) -> Values:
        """The coefficients at the points `y`, of shape (N, d). Inadmissible values are refused.

        With `phase`, the points must lie in the cell; without, they may lie anywhere. The slow
        variables `x` have the shape of `y`.
        """
        if phase is None:
            phase = np.zeros(len(y), dtype=int) if self.constant else self.cell.phase_at(y)
            y = y if self.piecewise_constant else self.cell.wrap(y)
        p = self.unchecked(y, phase, x)
        if not self.piecewise_constant:
            self._check(p, y, phase, x)
        return p

    def unchecked(self, y: Array, phase: Array, x: Array | None = None) -> Values:
        """`sample` without its checks."""
        p = {key: coefficient(y, phase, x) for key, coefficient in self.coefficients.items()}
        return p | {"y": y} if self.operator.needs_position else p

    def faults(self, p: Values) -> Iterator[Fault]:
        """Every condition that coefficients must meet."""
        for key in self.coefficients:
            values = p[key]
            yield key, ~np.isfinite(values).all(axis=tuple(range(1, values.ndim))), "must be finite, not NaN"
            if values.ndim == 3:
                skew = np.abs(values - values.swapaxes(1, 2)).max(axis=(1, 2))
                yield key, skew > 1e-12 * np.abs(values).max(axis=(1, 2)), "must be symmetric"
        yield from self.operator.faults(p)

    def _check(self, p: Values, y: Array | None, phase: Array, x: Array | None = None) -> None:
        for key, bad, rule in self.faults(p):
            if bad.any():
                i = int(bad.argmax())
                places = [] if y is None else [f"at y = {checks.point_text(y[i])}"]
                if self.slow and x is not None:
                    places.append(f"and x = {checks.point_text(x[i])}")
                if self.cell.describe():
                    places.append(f"in {phase_text(self.cell, phase[i])}")
                shown = np.array2string(
                    p[key][i], precision=6, separator=", ", formatter={"all": "{:g}".format}
                )
                where = " ".join(places) or "everywhere"
                raise InputError(f"{key}: {rule}, but {key} = {' '.join(shown.split())} {where}")
