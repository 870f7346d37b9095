"""What the results of all jobs have in common."""

import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, ClassVar, Self

from fehomog.results.text import Row, Shown, Table, grid
from fehomog.support.errors import ConvergenceError, suggest
from fehomog.support.plain import plain
from fehomog.support.sharing import alone

JOBS: dict[str, type["Result"]] = {}
"""The classes that `load` can return. Each is in the module that has its job's name."""

_LIBRARIES = ("fehomog", "dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy", "scipy", "h5py")


def _versions() -> dict[str, str]:
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    return {"python": platform.python_version()} | {name: v for name, v in versions.items() if v}


@dataclass(eq=False, kw_only=True)
class Result(Shown):
    """Status and statistics. If `converged` is false, `reason` says why, and what to try.

    The fields that are not marked `repr=False` are the summary, which is saved and loaded by their types.

    Attributes:
        problem: What was solved, as plain data.
        fields: DOLFINx Functions by name. Under MPI, the first use of one is collective.
        versions: Of the libraries that solved it.
        extras: Plain data that was saved with it. Each entry is an attribute too, as each field is.
    """

    job: ClassVar[str]

    converged: bool
    reason: str | None
    warnings: list[str]
    seconds: float
    problem: dict[str, Any] = field(repr=False)
    comm: Any = field(repr=False)
    fields: Any = field(default_factory=dict, repr=False)
    versions: dict[str, str] = field(default_factory=_versions, repr=False)
    extras: dict[str, Any] = field(default_factory=dict, repr=False)
    _stored: Any = field(default=None, repr=False)  # the summary that it was loaded from

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "job" in vars(cls):
            JOBS[cls.job] = cls

    def __getattr__(self, name: str) -> Any:
        sources = [vars(self).get(key, {}) for key in ("extras", "fields")]
        for source in sources:
            if name in source:
                return source[name]
        known = [key for source in (vars(self), *sources) for key in source if not key.startswith("_")]
        raise AttributeError(f"this {self.job} result has no {name!r}; {suggest(name, known)}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.extras, *self.fields]

    def __copy__(self) -> Self:
        return replace(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "comm"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, comm=alone())

    def summary(self) -> dict[str, Any]:
        """The numbers, as the command line's --json gives them."""
        return _without_news(plain(self), self._stored) | plain(self.extras)

    def save(self, directory: str | PathLike[str], extras: Mapping[str, Any] | None = None) -> None:
        """Write the record and the fields, for ParaView and `fehomog.load`. Collective.

        `extras` is plain data that is added to the record's result.
        """
        from fehomog.io.store import save

        save(self, directory, extras or {})

    def plot(self, path: str | PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the result, into the file `path`, or else in the notebook or a window. Collective."""
        from fehomog.plot import plot

        return plot(self, path, **options)

    def finished(self, check: bool) -> Self:
        """This result; with `check`, raised instead if it is not converged."""
        if check and not self.converged:
            raise ConvergenceError(f"not converged: {self.reason}", self)
        return self

    def _status(self, *facts: str) -> Row:
        state = "converged" if self.converged else "NOT CONVERGED"
        return "Status", ", ".join([state, *facts, f"{self.seconds:.2f} s"])

    def _work(self) -> Table:
        """The last rows for a single solve."""
        steps, margin = self.newton_iterations, getattr(self, "cordes_margin", None)
        status = self._status(f"{self.dofs:,} unknowns", f"{steps} iteration{'' if steps == 1 else 's'}")
        return [status] if margin is None else [("Cordes margin", f"{margin:.3g}"), status]

    def _notes(self) -> list[str]:
        return [f"Not converged: {self.reason}"] * (not self.converged) + self.warnings


def _without_news(data: Any, stored: Any) -> Any:
    """`data` without the keys that were added after it was `stored`, whose values nothing has computed."""
    if isinstance(data, dict) and isinstance(stored, dict):
        return {key: _without_news(item, stored[key]) for key, item in data.items() if key in stored}
    if isinstance(data, list) and isinstance(stored, list) and len(data) == len(stored):
        return list(map(_without_news, data, stored))
    return data


def report(result: Result, rows: int) -> str:
    """What the command line prints, with at most this many `rows` of a sweep."""
    return "\n".join([*map(grid, result._tables(rows)), *(f"Warning: {line}" for line in result.warnings)])
