"""What the results of all jobs have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np

from fehomog.support.errors import ConvergenceError


def plain(value: Any) -> Any:
    """`value` as data that JSON can hold. NaN and infinity become None.

    Of a dataclass it keeps the fields that its repr shows.
    """
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.repr}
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
    problem: dict[str, Any] = field(repr=False)
    """What was solved, as plain data."""
    comm: Any = field(repr=False)
    fields: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """DOLFINx Functions by name. Under MPI, the first use of one is collective."""

    def summary(self) -> dict[str, Any]:
        """The numbers, as the command line's --json gives them."""
        return plain(self)

    def save(self, directory: str | PathLike[str], extras: Mapping[str, Any] | None = None) -> None:
        """Write the record and the fields, for ParaView and `fehomog.load`. Collective.

        `extras` is plain data that is added to the record's result.
        """
        from fehomog.io.store import save

        save(self, directory, extras or {})

    def plot(self, path: str | PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the result, into the file `path` or else on the screen. Collective."""
        from fehomog.plot import plot

        return plot(self, path, **options)

    def finished(self, check: bool) -> Self:
        """This result; with `check`, raised instead if it is not converged."""
        if check and not self.converged:
            raise ConvergenceError(f"not converged: {self.reason}", self)
        return self
