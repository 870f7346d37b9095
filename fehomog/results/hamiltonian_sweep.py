"""The effective Hamiltonian at many P. NumPy only."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fehomog.results.sweep import AnySweep, require_few
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


@dataclass(frozen=True, eq=False)
class HamiltonianPoint:
    """H̄ at one P, with the names of `HamiltonianResult`. If the solve broke down, the numbers are None."""

    P: Array
    value: float | None
    error_estimate: float | None
    gradient: Array | None
    gradient_error: float | None
    h_bar: float | None
    converged: bool
    reason: str | None
    warnings: list[str]


@dataclass(eq=False, kw_only=True)
class HamiltonianSweep(AnySweep):
    """The `points` of a sweep over P, in the order they were asked for."""

    job = "hamiltonian_sweep"
    _HEADINGS = ("P", "Effective Hamiltonian")

    points: list[HamiltonianPoint]

    def _shaped(self, rows: list[Any]) -> Array:
        array = np.array(rows, dtype=float)
        return array.reshape(*self.problem["sweep"]["shape"], *array.shape[1:])

    @property
    def P(self) -> Array:
        """The points, with the shape they were given in, and their components last."""
        return self._shaped([point.P for point in self.points])

    @property
    def values(self) -> Array:
        """H̄ at the points; NaN where it is not converged."""
        return self._shaped([point.value if point.converged else np.nan for point in self.points])

    @property
    def gradients(self) -> Array:
        """∂H̄/∂P at the points, shaped like `P`; NaN where it is not converged."""
        return self._shaped(
            [point.gradient if point.converged else np.nan * point.P for point in self.points]
        )


def momentum_grid(P1: Any, P2: Any = None, P3: Any = None) -> Array:
    """A grid of P for `sweep_hamiltonian`, from a list of values for each component."""
    if P2 is None and P3 is not None:
        raise InputError("P2: is missing")
    given = {key: values for key, values in {"P1": P1, "P2": P2, "P3": P3}.items() if values is not None}
    axes = {key: np.atleast_1d(checks.numbers(key, values)) for key, values in given.items()}
    for key in (key for key, values in axes.items() if values.ndim != 1 or not len(values)):
        raise InputError(f"{key}: expected a list of numbers")
    require_few(math.prod(map(len, axes.values())))
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)


def read_momenta(P: Any) -> Array:
    """The checked points of a sweep, with shape (…, d). A plain list of numbers is for 1D."""
    points = checks.numbers("P", P)
    points = points[:, None] if points.ndim == 1 else points
    if not points.ndim or not points.size or points.shape[-1] > 3:
        raise InputError("P: expected a list of one or more vectors (of numbers in 1D), or a momentum_grid")
    require_few(points.size // points.shape[-1])
    return points
