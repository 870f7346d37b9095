"""A random problem with its true answer, and the random parts that several kinds share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fehomog as fh
from fehomog.support.checks import Array

type Random = np.random.Generator


class Draw(NamedTuple):
    """`solve` takes the solvers' options. `errors` are those of a result's value and, if known, gradient."""

    solve: Callable[..., Any]
    errors: Callable[[Any], tuple[float, float | None]]
    doubt: tuple[float, float] = (0.0, 0.0)  # of the true value and gradient
    tightest: float = 1e-6  # tolerance


def against(value: Any, gradient: Any = None) -> Callable[[Any], tuple[float, float | None]]:
    return lambda result: (
        abs(result.value - value),
        None if gradient is None else float(np.linalg.norm(result.gradient - gradient)),
    )


def cell(
    F: fh.Operator, Q: Array, value: float, gradient: Any, tightest: float = 1e-6, **frozen: Any
) -> Draw:
    def solve(**options: Any) -> fh.CellResult:
        return fh.solve_cell(F, Q, **frozen, **options)

    return Draw(solve, against(value, gradient), (1e-13 * (1 + abs(value)), 1e-12), tightest)


def hessian(rng: Random, dim: int = 2) -> Array:
    half = rng.normal(size=(dim, dim))
    return half + half.T


def tensor(rng: Random, anisotropy: float, dim: int = 2) -> Array:
    R = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    A = R * anisotropy ** np.append(0, rng.random(dim - 1)) @ R.T * np.exp(rng.uniform(-1, 1))
    return (A + A.T) / 2


def pick[T](rng: Random, *choices: T) -> T:
    return choices[rng.integers(len(choices))]


def squared_distance(centre: Array, letter: str = "y") -> str:
    return "(" + " + ".join(f"({letter}{i + 1} - {c})^2" for i, c in enumerate(centre)) + ")"
