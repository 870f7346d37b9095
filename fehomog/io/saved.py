"""A result that was read back from its directory."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.geometry.piecewise import Cells
from fehomog.io.fieldfile import read_fields
from fehomog.io.record import NAME
from fehomog.results.sweep import EigenvalueGrid, Point
from fehomog.support.errors import InputError, suggest

_ARRAYS = {
    "cell": ("Q", "gradient"),
    "dirichlet": ("probes", "probe_points"),
    "rates": ("eps", "errors", "error_intervals", "numerical_errors"),
}


class Alone:
    """Stands for a communicator where one process works without MPI."""

    rank, size = 0, 1


class StoredFields(Mapping[str, Any]):
    """DOLFINx Functions by name, each read on first use. Under MPI that first use is collective."""

    def __init__(self, directory: Path, index: Mapping[str, Any], comm: Any) -> None:
        self._directory, self._index, self._comm = directory, index, comm
        self._names = [name for name in index.get("elements", ()) if name != "geometry"]
        self._made: dict[str, Any] = {}
        self._mesh: Any = None

    def whole(self, names: list[str]) -> Cells:
        """All the cells, with these fields. It is not collective, and does not need DOLFINx."""
        return read_fields(self._directory, self._index, names, Alone())

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._made:
            from fehomog.results.functions import to_function, to_mesh

            cells = read_fields(self._directory, self._index, [name], self._comm)
            self._mesh = self._mesh or to_mesh(cells, self._comm)
            self._made[name] = to_function(cells.fields[name], *self._mesh)
            self._made[name].name = name
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class SavedResult:
    """The numbers and the fields of a saved result, as attributes with the names that they had.

    Attributes:
        job: "cell", "dirichlet", "sweep" or "rates".
        problem: What was solved, as plain data.
        versions: Of the libraries that solved it.
        fields: DOLFINx Functions by name. Under MPI, the first use of one is collective.
    """

    def __init__(self, directory: Path, record: Mapping[str, Any], comm: Any) -> None:
        self.job: str = record["job"]
        self.problem: dict[str, Any] = record["problem"]
        self.versions: dict[str, str] = record["versions"]
        self.comm = comm
        self.fields = StoredFields(directory.absolute(), record.get("fields") or {}, comm)
        self._summary = record["result"]
        try:
            self._numbers = _typed(self.job, self._summary, self.problem)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{directory / NAME}: is damaged ({type(error).__name__}: {error})") from None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        for source in (self._numbers, self.fields):
            if name in source:
                return source[name]
        raise AttributeError(
            f"this {self.job} result has no {name!r}; {suggest(name, [*self._numbers, *self.fields])}"
        )

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._numbers, *self.fields]

    def __repr__(self) -> str:
        shown = (key for key in ("converged", "value", "error_estimate", "rates") if key in self._numbers)
        return f"SavedResult(job={self.job!r}, {', '.join(f'{key}={self._numbers[key]!r}' for key in shown)})"

    def summary(self) -> dict[str, Any]:
        """The numbers as plain data, with any extras that were saved."""
        return deepcopy(self._summary)

    def plot(self, path: str | PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the result, into the file `path` or else on the screen. Collective."""
        from fehomog.plot import plot

        return plot(self, path, **options)


def _arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _arrays(item) for key, item in value.items()}
    return None if value is None else np.array(value, dtype=float)


def _typed(job: str, summary: Mapping[str, Any], problem: Mapping[str, Any]) -> dict[str, Any]:
    """The record's result, with arrays and points where the solver's result has them."""
    numbers = deepcopy(dict(summary)) | {key: _arrays(summary[key]) for key in _ARRAYS.get(job, ())}
    if job == "cell":
        numbers["value"] = np.nan if summary["value"] is None else float(summary["value"])
    if job == "rates":
        numbers["resolved"] = np.array(summary["resolved"], dtype=bool)
    if job == "sweep":
        points = [Point.from_summary(entry) for entry in summary["points"]]
        grid = problem["sweep"]["grid"]
        grid = grid and EigenvalueGrid(tuple(map(_arrays, grid["eigenvalues"])), grid["angle"])
        values = _arrays([point.value if point.converged else None for point in points])
        numbers |= {"points": points, "grid": grid, "values": values.reshape(grid.shape if grid else -1)}
    return numbers
