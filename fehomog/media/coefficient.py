"""Coefficients as users give them, turned into values at points."""

import reprlib
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fehomog.media.base import Microstructure, PerPhase
from fehomog.media.expression import Expression
from fehomog.operators.matrices import as_stack, empty
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest


class Field:
    """A number, matrix, expression or function: one value of a coefficient, with no table in it."""

    def __init__(self, key: str, spec: Any, dim: int, matrix: bool = False, letter: str = "y") -> None:
        self.key, self.dim = key, dim
        self.shape = (dim, dim) if matrix else ()
        self._function: Callable[[Array], Any]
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
            self._function = lambda y: [[entry(y.T) for entry in row] for row in entries]
            self.constant: bool = all(entry.constant for row in entries for entry in row)
        elif isinstance(spec, str):
            self._function = expression = Expression(key, spec, dim, letter)
            self.constant = expression.constant
        elif callable(spec):
            self._function, self.constant = spec, False
        else:
            value = checks.number(key, spec)
            self._function, self.constant = lambda y: value, True
        if self.constant and not isinstance(spec, list | tuple):
            size = np.abs(self._function(np.zeros((dim, 1)))).max()
            if 0 < size < 1e-100 or 1e100 < size < np.inf:  # its square would leave the range of floats
                raise InputError(
                    f"{key}: its size, {size:g}, must be between 1e-100 and 1e100; change the units"
                )

    def __call__(self, points: Array) -> Array:
        """The values at `points`, of shape (N, dim)."""
        count = len(points)
        if count == 0:
            return np.empty((0, *self.shape))
        if count <= self.dim:  # with so few points, shapes (d, d, N) and (N, d, d) could be confused
            return self(np.tile(points, (4, 1)))[:count]
        value = self._function(points.T.copy())
        if self.shape:
            return as_stack(self.key, value, count, self.dim)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or array.shape not in ((), (count,), (1, count)):
            raise InputError(
                f"{self.key}: for points of shape ({self.dim}, {count}) the function must return"
                f" {count} real numbers, but gave {array.dtype} of shape {array.shape}"
            )
        return np.broadcast_to(array.astype(float, copy=False).ravel(), count)


class Coefficient:
    """A field, or a table with one field for each phase of `cell`."""

    def __init__(self, key: str, spec: Any, cell: Microstructure, dim: int, matrix: bool) -> None:
        table = spec.values if isinstance(spec, PerPhase) else spec
        self._phases = np.array(cell.phases(dim))
        if isinstance(table, Mapping):
            self._fields = []
            for phase, value in zip(self._phases.tolist(), _by_phase(key, table, cell, dim), strict=True):
                try:
                    self._fields.append(Field(key, value, dim, matrix))
                except InputError as error:
                    raise InputError(f"{error} (in {phase_text(cell, phase)})") from None
        else:
            self._fields = [Field(key, spec, dim, matrix)]
        self.piecewise_constant = all(field.constant for field in self._fields)
        if self.piecewise_constant:
            self._table = np.concatenate([field(np.zeros((1, dim))) for field in self._fields])
        self.constant = self.piecewise_constant and bool((self._table == self._table[0]).all())

    def __call__(self, y: Array, phase: Array) -> Array:
        """The values at the points `y` of the cell, which lie in the phases `phase`."""
        shape = self._fields[0].shape
        if self.constant:
            return np.broadcast_to(self._table[0], (len(y), *shape))
        if len(self._fields) == 1:
            return self._fields[0](y)
        slot = np.searchsorted(self._phases, phase)
        if self.piecewise_constant:
            return np.moveaxis(np.moveaxis(self._table, 0, -1).take(slot, axis=-1), -1, 0)
        values = empty(len(y), shape[0]) if shape else np.empty(len(y))
        for k, field in enumerate(self._fields):
            values[slot == k] = field(y[slot == k])
        return values


def phase_text(cell: Microstructure, phase: int) -> str:
    """A phase as it is shown in messages."""
    return f"phase {phase}" + "".join(f" ({name!r})" for name, k in cell.names.items() if k == phase)


def _by_phase(key: str, table: Mapping[Any, Any], cell: Microstructure, dim: int) -> list[Any]:
    """The table's values in the order of the phases."""
    phases = cell.phases(dim)
    if not cell.describe():
        raise InputError(f"{key}: a table by phase needs a cell with phases: give a pattern, mesh or image")
    labels = {str(phase): phase for phase in phases} | {_plain(name): k for name, k in cell.names.items()}
    folded = {label.casefold(): k for label, k in labels.items()}
    if len(folded) < len(labels):
        folded = {}
    elif set(phases) <= {0, 1} and not cell.names:  # as in a boolean image
        folded |= {str(bool(phase)).lower(): phase for phase in phases}
    values: dict[int, Any] = {}
    unknown = []
    for label, value in table.items():
        text = _plain(str(int(label) if isinstance(label, bool | np.bool_) else label))
        phase = labels.get(text, folded.get(text.casefold()))
        if phase is None:
            unknown.append(f"the cell has no phase {text!r}; {suggest(text, list(labels)[:20])}")
        elif phase in values:
            raise InputError(f"{key}: {phase_text(cell, phase)} is given twice")
        else:
            values[phase] = value
    missing = [f"no value for {phase_text(cell, phase)}" for phase in phases if phase not in values]
    if missing or unknown:
        raise InputError(f"{key}: " + "; ".join(missing[:5] + unknown[:1]))
    return [values[phase] for phase in phases]


def _plain(name: str) -> str:
    """Accents can be encoded in two ways, and editors differ."""
    return unicodedata.normalize("NFC", name).strip()
