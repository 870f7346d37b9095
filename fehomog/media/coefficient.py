"""Coefficients as users give them, turned into values at points."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fehomog.media.base import Microstructure, PerPhase
from fehomog.media.expression import Expression
from fehomog.media.patterns import Uniform
from fehomog.media.phases.pixels import PixelGrid, Pixels
from fehomog.media.phases.rows import phase_numbers, phase_text, rows_of_phases
from fehomog.media.phases.tables import Table, as_table, labels_of
from fehomog.media.slow import AtPoint, takes_x
from fehomog.operators.matrices import as_stack, empty, symmetrised
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class Field:
    """A number, matrix, expression or function: one value of a coefficient, with no table in it."""

    def __init__(self, key: str, spec: Any, dim: int, matrix: bool = False, letter: str = "y") -> None:
        self.key, self.dim = key, dim
        self.shape = (dim, dim) if matrix else ()
        self._function: Callable[..., Any]
        self.slow: bool = False
        self.sources: tuple[Callable[..., Any], ...] = ()
        """Its expressions that are not constant, and the user's functions."""
        if isinstance(spec, Table):
            raise InputError(
                f"{key}: `pixels` and `by_phase` give a whole coefficient of the operator, not a part"
            )
        if isinstance(spec, np.ndarray):
            spec = spec.tolist()
        if isinstance(spec, list | tuple):
            if not matrix:
                hint = "; per phase, write a table such as { 0 = 1.0, 1 = 2.0 }" if letter == "y" else ""
                raise InputError(f"{key}: expected a scalar, got a list{hint}")
            rows = [row for row in spec if isinstance(row, list | tuple | np.ndarray) and len(row) == dim]
            if not len(spec) == len(rows) == dim:
                raise InputError(
                    f"{key}: expected a {dim} × {dim} matrix for dim = {dim}, got {reprlib.repr(spec)}"
                )
            entries = [[Field(key, entry, dim, False, letter) for entry in row] for row in rows]
            self._function = lambda *yx: [[entry(*(z.T for z in yx)) for entry in row] for row in entries]
            self.slow = any(entry.slow for row in entries for entry in row)
            self.constant: bool = all(entry.constant for row in entries for entry in row)
            self.sources = tuple(source for row in entries for entry in row for source in entry.sources)
        elif isinstance(spec, str):
            self._function = expression = Expression(key, spec, dim, letter, slow=letter == "y")
            self.constant, self.slow = expression.constant, expression.slow
            self.sources = () if self.constant else (expression,)
        elif callable(spec):
            self._function, self.constant, self.sources = spec, False, (spec,)
            self.slow = letter == "y" and takes_x(spec)
        else:
            value = checks.number(key, spec)
            self._function, self.constant = lambda y: value, True
        if self.constant and not isinstance(spec, list | tuple):
            size = np.abs(self._function(np.zeros((dim, 1)))).max()
            _check_size(key, max(size, 1.0) if isinstance(spec, AtPoint) else size)

    def __call__(self, points: Array, x: Array | None = None) -> Array:
        """The values at `points`, of shape (N, dim). The slow variables `x` have that shape too."""
        if self.slow and x is None:
            raise InputError(
                f"{self.key}: depends on the slow variables x, which have no value here; give x, or use"
                " y1, y2, y3 for the cell's"
            )
        variables = [points, x] if self.slow and x is not None else [points]
        count = len(points)
        if count == 0:
            return np.empty((0, *self.shape))
        if count <= self.dim:  # with so few points, shapes (d, d, N) and (N, d, d) could be confused
            return self(*(np.tile(z, (4, 1)) for z in variables))[:count]
        value = self._function(*(z.T.copy() for z in variables))
        if self.shape:
            return symmetrised(as_stack(self.key, value, count, self.dim))
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or array.shape not in ((), (count,), (1, count)):
            raise InputError(
                f"{self.key}: for points of shape ({self.dim}, {count}) the function must return"
                f" {count} real numbers, but gave {array.dtype} of shape {array.shape}"
            )
        return np.broadcast_to(array.astype(float, copy=False).ravel(), count)


class Coefficient:
    """A field, a table with one field for each phase of `cell`, or numbers by phase or by pixel."""

    def __init__(self, key: str, spec: Any, cell: Microstructure, dim: int, matrix: bool) -> None:
        spec = spec.values if isinstance(spec, PerPhase) else spec
        self._shape = (dim, dim) if matrix else ()
        self.fields: dict[int | None, Field] = {}
        """By phase, or under None if one serves all phases. A table of numbers has none."""
        self.warnings: list[str] = []
        self._under: Callable[[Array], Array] | None = None
        if (table := as_table(spec)) is None and not isinstance(spec, Mapping):
            self.fields[None] = Field(key, spec, dim, matrix)
        else:
            if isinstance(cell, PixelGrid) and not isinstance(table, Pixels):
                self._under, cell = cell.phases_under, cell.under or Uniform()
            self._phases = phase_numbers(cell, dim)
            if table is None:
                rows, self.warnings = rows_of_phases(key, labels_of(spec), cell, dim)
                self._read_fields(key, list(spec.values()), rows, cell, dim)
            else:
                values = self._read_table(key, table, cell, dim)
        self.slow = any(field.slow for field in self.fields.values())
        self.piecewise_constant = all(field.constant for field in self.fields.values())
        if self.piecewise_constant:
            if self.fields:
                values = np.concatenate([field(np.zeros((1, dim))) for field in self.fields.values()])
            self._table = np.ascontiguousarray(np.moveaxis(values, 0, -1))  # so that each entry is contiguous
        self.constant = self.piecewise_constant and bool((self._table.min(-1) == self._table.max(-1)).all())

    def _read_fields(self, key: str, specs: list[Any], rows: Array, cell: Microstructure, dim: int) -> None:
        for phase, row in zip(map(int, self._phases), rows, strict=True):
            try:
                self.fields[phase] = Field(key, specs[row], dim, bool(self._shape))
            except InputError as error:
                raise InputError(f"{error} (in {phase_text(cell, phase)})") from None

    def _read_table(self, key: str, table: Table, cell: Microstructure, dim: int) -> Array:
        """The values in the order of the phases. A number stands for a multiple of I."""
        values = table.column(key)
        if values.shape[1:] not in ((), self._shape):
            wanted = f"a number or a {dim} × {dim} matrix" if self._shape else "a number"
            raise InputError(
                f"{key}: expected {wanted} for each phase or pixel, got the shape {values.shape[1:]}"
            )
        if not isinstance(table, Pixels):
            labels = len(values) if table.labels is None else table.labels
            rows, self.warnings = rows_of_phases(key, labels, cell, dim)
            values = values[rows]
        self.warnings += table.warnings
        _check_size(key, max(float(values.max()), -float(values.min())))
        # Pixels were made symmetric when they were read, once for each node.
        return symmetrised(values) if values.ndim == 3 and not isinstance(table, Pixels) else values

    def __call__(self, y: Array, phase: Array, x: Array | None = None) -> Array:
        """The values at the points `y` of the cell, which lie in the phases `phase`."""
        if None in self.fields and not self.constant:
            return self.fields[None](y, x)
        if self.constant:
            return np.broadcast_to(self._rows(np.zeros(1, dtype=np.intp)), (len(y), *self._shape))
        phase, phases = phase if self._under is None else self._under(phase), self._phases
        gaps = phases[-1] - phases[0] >= len(phases)
        slot = np.searchsorted(phases, phase) if gaps else (phase - phases[0]).astype(np.intp, copy=False)
        if self.piecewise_constant:
            return self._rows(slot)
        values = empty(len(y), self._shape[0]) if self._shape else np.empty(len(y))
        fields, order = list(self.fields.values()), np.argsort(slot, kind="stable")
        for points in np.split(order, 1 + np.flatnonzero(np.diff(slot[order]))) if len(y) else ():
            values[points] = fields[slot[points[0]]](y[points], None if x is None else x[points])
        return values

    def _rows(self, slot: Array) -> Array:
        values = self._table.take(slot, axis=-1).astype(float, copy=False)
        if values.ndim == 1 and self._shape:
            values = np.eye(self._shape[0])[..., None] * values
        return np.moveaxis(values, -1, 0)


def _check_size(key: str, size: float) -> None:
    if 0 < size < 1e-100 or 1e100 < size < np.inf:  # its square would leave the range of floats
        raise InputError(f"{key}: its size, {size:g}, must be between 1e-100 and 1e100; change the units")
