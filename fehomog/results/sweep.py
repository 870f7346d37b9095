"""The points of a sweep: how users give them, and what is found at each. NumPy only."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fehomog.media.medium import cell_of
from fehomog.operators.base import Operator
from fehomog.results.base import Result
from fehomog.results.text import Table, more, numbers, with_error
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.plain import restored

MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Point:
    """F̄ at one Q, with the names of `CellResult`. If the solve broke down, the numbers are None."""

    Q: Array
    value: float | None
    error_estimate: float | None
    gradient: Array | None
    h_bar: float | None
    converged: bool
    reason: str | None
    warnings: list[str]
    gradient_error: float | None = None
    """Of all the slopes, with the shift that puts the plane through the value."""
    b_bar: Array | None = None
    c_bar: float | None = None


@dataclass(frozen=True, eq=False)
class EigenvalueGrid:
    """The matrices Rᵀ diag(λ1, λ2, …) R, where R turns the first two axes anticlockwise by `angle`."""

    eigenvalues: tuple[Array, ...]
    angle: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.eigenvalues))

    def matrices(self) -> Array:
        """All of them, with the last eigenvalue running fastest."""
        dim = len(self.eigenvalues)
        R = np.eye(dim)
        if dim > 1:
            c, s = math.cos(self.angle), math.sin(self.angle)
            R[:2, :2] = [[c, -s], [s, c]]
        diagonals = np.stack(np.meshgrid(*self.eigenvalues, indexing="ij"), axis=-1).reshape(-1, dim)
        Q = np.einsum("ki,nk,kj->nij", R, diagonals, R)
        return (Q + Q.swapaxes(1, 2)) / 2 + 0.0


@dataclass(eq=False, kw_only=True)
class AnySweep(Result):
    """It is converged if all of its points are.

    Attributes:
        solves: Cell problems that this run solved. Homogeneity and an earlier run save the rest.
        resumed: Points that were taken from an earlier run.
    """

    _HEADINGS = ("Q", "Effective value")

    points: list[Any]
    solves: int
    resumed: int

    def _tables(self, rows: int) -> list[Table]:
        table: Table = [(*self._HEADINGS, "")]
        for p in self.points[:rows]:
            table.append(
                (
                    numbers(getattr(p, self._HEADINGS[0])),
                    with_error(p.value, p.error_estimate),
                    "NOT CONVERGED" * (not p.converged),
                )
            )
        facts = f"{len(self.points)} points", f"{self.solves} solves", f"{self.resumed} points resumed"
        return [table, *more(len(self.points), rows), [self._status(*facts)]]


@dataclass(eq=False, kw_only=True)
class SweepResult(AnySweep):
    """The `points` of a sweep, in the order asked for, and the eigenvalue `grid` if there was one."""

    job = "sweep"

    points: list[Point]
    grid: EigenvalueGrid | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.grid = restored(EigenvalueGrid | None, self.problem["sweep"]["grid"])

    @property
    def values(self) -> Array:
        """F̄ at the points, shaped like the grid if there is one; NaN where it is not converged."""
        values = np.array([point.value if point.converged else np.nan for point in self.points])
        return values.reshape(self.grid.shape if self.grid else -1)


def eigenvalue_grid(
    lambda1: Any, lambda2: Any = None, lambda3: Any = None, *, angle: float = 0.0
) -> EigenvalueGrid:
    """A grid of Q for `sweep`, from a list of values for each eigenvalue, and an `angle` in radians."""
    if lambda2 is None and lambda3 is not None:
        raise InputError("lambda2: is missing")
    given = [values for values in (lambda1, lambda2, lambda3) if values is not None]
    axes = tuple(np.atleast_1d(checks.numbers(f"lambda{i + 1}", values)) for i, values in enumerate(given))
    for i, values in enumerate(axes):
        if values.ndim != 1 or not len(values):
            raise InputError(f"lambda{i + 1}: expected a list of numbers")
    require_few(math.prod(map(len, axes)))
    return EigenvalueGrid(axes, checks.number("angle", angle))


def require_few(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"sweep: {count:,} points is past the limit of {MAX_POINTS:,}")


def read_matrices(Q: Any, F: Operator) -> Array:
    """The checked matrices of a sweep, with shape (points, d, d)."""
    dim = cell_of(F).dim or F.dim
    if isinstance(Q, EigenvalueGrid):
        if dim not in (None, len(Q.shape)):
            raise InputError(
                f"sweep: the problem is {dim}D, so it needs lambda1 to lambda{dim}, and no others"
            )
        for i, values in enumerate(Q.eigenvalues):
            _require_moderate(f"lambda{i + 1}", np.abs(values))
        return Q.matrices()
    if not isinstance(Q, list | tuple | range | np.ndarray) or not np.iterable(Q) or not len(Q):
        raise InputError("Q: expected a list of one or more matrices, or an eigenvalue grid")
    require_few(len(Q))
    dim = len(checks.symmetric("Q[0]", Q[0], dim))
    matrices = np.array([checks.symmetric(f"Q[{i}]", entry, dim) for i, entry in enumerate(Q)])
    _require_moderate("Q", np.abs(matrices).max(axis=(1, 2)))
    return matrices


def _require_moderate(key: str, sizes: Array) -> None:
    if (bad := (sizes != 0) & ((sizes <= 1e-100) | (sizes >= 1e100))).any():
        raise InputError(
            f"{key}[{bad.argmax()}]: its size, {sizes[bad][0]:g}, must be between 1e-100 and 1e100;"
            " change the units"
        )
