"""What the results of all jobs have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np

from fehomog.errors import ConvergenceError

HIDDEN: dict[str, Any] = {"repr": False, "metadata": {"hidden": True}}
"""Marks a field of a result that is no part of its summary."""


def plain(value: Any) -> Any:
    """`value` as data that JSON can hold. NaN and infinity become None."""
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if not f.metadata.get("hidden")}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


@dataclass(eq=False, kw_only=True)
class Result:
    """Status and statistics. If `converged` is false, `reason` says why, and what to try."""

    job: ClassVar[str]

    converged: bool
    reason: str | None
    warnings: list[str]
    seconds: float
    problem: dict[str, Any] = field(**HIDDEN)
    """What was solved, as plain data."""
    comm: Any = field(**HIDDEN)
    fields: Mapping[str, Any] = field(default_factory=dict, **HIDDEN)
    """DOLFINx Functions by name. Under MPI, the first use of one is collective."""

    def summary(self) -> dict[str, Any]:
        """The numbers, as the command line's --json gives them."""
        return plain(self)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the record and the fields, for ParaView and `fehomog.load`. Collective."""
        from fehomog.io.store import save

        save(self, directory)

    def plot(self, path: str | PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the result, into the file `path` or else on the screen. Collective."""
        from fehomog.plot import plot

        return plot(self, path, **options)

    def _checked(self, check: bool) -> Self:
        if check and not self.converged:
            raise ConvergenceError(f"not converged: {self.reason}", self)
        return self
