"""Coefficients by phase from an array or a CSV file."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fehomog.media.base import PerPhase
from fehomog.readers.columns import read_columns
from fehomog.readers.text import check_bytes, reading
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

MAX_LISTED = 256  # rows of a table that a record spells out
_ROWS = 2**14  # that are copied at once


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers or matrices along the first axis of each of the `columns`, which are by name.

    Row k belongs to the phase `labels[k]`, or to phase k if there are no labels.
    """

    columns: Mapping[str, Array]
    labels: Array | Sequence[str] | None = None
    warnings: Sequence[str] = ()

    @property
    def dim(self) -> int | None:
        """The size of its matrices, if it has any."""
        return next((values.shape[1] for values in self.columns.values() if values.ndim == 3), None)

    def column(self, key: str) -> Array:
        """The only column, or else the one that is named like the coefficient."""
        if len(self.columns) == 1:
            return next(iter(self.columns.values()))
        if (name := key.rpartition(".")[2]) not in self.columns:
            raise InputError(f"{key}: set `column` to one of the table's: {', '.join(self.columns)}")
        return self.columns[name]

    @cached_property
    def summary(self) -> dict[str, Any]:
        """Plain data for records."""
        content = hashlib.sha256(repr(list(self.columns)).encode())
        for array in (*self.columns.values(), *([] if self.labels is None else [np.asarray(self.labels)])):
            for start in range(0, len(array), _ROWS):
                content.update(np.ascontiguousarray(array[start : start + _ROWS]).data.cast("B"))
        return {"table": content.hexdigest()[:32], "rows": len(next(iter(self.columns.values())))}


def by_phase(table: Any, column: str | None = None) -> Table:
    """A coefficient with a number or a matrix for each phase.

    Args:
        table: An array whose row k is for phase k, or a CSV file whose first column holds the phases.
        column: The header of the values in the file, if it has several: "k" stands for the column k,
            or for a matrix with the entries k11, k12, … or kxx, kxy, … or the diagonal kx, ky, …
    """
    if not isinstance(table, str | os.PathLike):
        if column is not None:
            raise InputError("column: has a meaning only for a CSV file")
        values = real_array("table", table)
        if values.ndim not in (1, 3):
            raise InputError(f"table: expected the shape (phases,) or (phases, d, d), got {values.shape}")
        return Table({"": values})
    with reading("table", table) as path:
        if path.suffix.lower() == ".npy":
            check_bytes(path)
            return by_phase(np.load(path, mmap_mode="r"), column)
        columns, labels, warnings = read_columns(path, column)
    return Table(columns, labels, [f"{path.name}: {line}." for line in warnings])


def real_array(key: str, source: Any) -> Array:
    """A copy of a user's array of numbers, which cannot be changed."""
    try:
        values = np.array(source)
    except ValueError:
        raise InputError(f"{key}: its rows have different lengths") from None
    if values.dtype.kind not in "biuf" or not values.size or np.ma.is_masked(source):
        raise InputError(f"{key}: expected real numbers, none masked, got {values.size} of {values.dtype}")
    values.flags.writeable = False
    return values


def as_table(spec: Any) -> Table | None:
    """The table, if a coefficient is given as one: by `by_phase`, a file, an array, or a long mapping."""
    if isinstance(spec, PerPhase):
        return as_table(spec.values)
    if isinstance(spec, Mapping):
        return _numeric_table(spec)
    if isinstance(spec, Table):
        return spec
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and is_table_file(spec)):
        return by_phase(spec)
    if isinstance(spec, np.ndarray) and spec.dtype.kind in "iuf" and spec.ndim in (1, 3):
        return by_phase(spec)
    return None


def is_table_file(text: str) -> bool:
    """No expression ends like this."""
    return text.strip().lower().endswith((".csv", ".tsv", ".txt", ".dat", ".npy"))


def _numeric_table(table: Mapping[Any, Any]) -> Table | None:
    """A long mapping as a table, if its values are numbers of one shape."""
    if len(table) <= MAX_LISTED:
        return None
    try:
        values = real_array("table", list(table.values()))
    except InputError:
        return None
    return Table({"": values}, labels_of(table)) if values.dtype != bool and values.ndim in (1, 3) else None


def labels_of(table: Mapping[Any, Any]) -> Array | list[str]:
    """The keys, as an array if all are whole numbers."""
    if (
        set(map(type, table)) <= {int, np.int32, np.int64}
        and (keys := np.array(list(table))).dtype.kind == "i"
    ):
        return keys
    return [str(int(label) if isinstance(label, bool | np.bool_) else label) for label in table]


def summarised(value: Any) -> dict[str, Any] | None:
    """For records: a digest in place of a table that is long or lies in a file, and else None."""
    if isinstance(value, np.ndarray) and value.size <= MAX_LISTED:
        return None
    return table.summary if (table := as_table(value)) else None
