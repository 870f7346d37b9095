"""Sweeps and the homogenized operator, on laminates."""

from collections.abc import Callable
from itertools import product
from types import SimpleNamespace
from typing import Any

import numpy as np

import fehomog as fh
from benchmarks.honesty.draws import Draw, Random, hessian, pick, tensor
from fehomog.support.checks import Array


def _layers(rng: Random, lower: bool) -> tuple[fh.Operator, Callable[[Array], Array]]:
    """A convex operator or a game, and its F̄ of rows (M₁₁, M₁₂, M₂₁, M₂₂, p₁, p₂, -u, 1).

    The corrector's curvature is constant in each of two layers, and has mean zero. So F̄ is again a game: its
    controls are the pairs of the layers' controls, averaged with the weights share / A₁₁.
    """
    rows, share = pick(rng, 1, 2), rng.uniform(0.2, 0.8)

    def control() -> list[float]:
        terms = lower * np.append(rng.uniform(-2, 2, 2), rng.uniform(0, 2))
        return [*tensor(rng, 4).ravel(), *terms, rng.uniform(-1, 1)]

    table = np.reshape([control() for _ in range(4 * rows)], (rows, 2, 2, 8))  # row, column, layer

    def given(first: Array, second: Array) -> dict[str, Any]:
        c = [f"where(y1 < {share}, {a}, {b})" for a, b in zip(first, second, strict=True)]
        return {"A": [c[:2], c[2:4]], "h": c[7], **({"drift": c[4:6], "discount": c[6]} if lower else {})}

    def mean(i: tuple[int, ...], j: tuple[int, ...]) -> Array:
        pair = table[i, j, (0, 1)]
        return np.average(pair, axis=0, weights=[share, 1 - share] / pair[:, 0])

    game = [[given(*layers) for layers in row] for row in table]
    planes = np.array([[mean(i, j) for j in product((0, 1), (0, 1))] for i in product(*[range(rows)] * 2)])
    return fh.Isaacs(game) if rows > 1 else fh.Bellman(game[0]), lambda z: (planes @ z).max(1).min(0)


def sweeps(rng: Random) -> Draw:
    """The point of a sweep whose estimate is closest to its error. Its layers are smooth and oblique."""
    F = fh.Pucci(
        *(f"{a} + {a * rng.uniform(0.2, 0.9)}*sin(2*pi*(y1 + y2) + {a})" for a in rng.uniform(1, 3, 2))
    )
    game = fh.Isaacs(
        [[(f"2 + cos(2*pi*(y1 + y2) + {k})", rng.normal()), (tensor(rng, 4), k)] for k in (0, 1)]
    )
    F, centre, across, along = pick(rng, F, game), *(hessian(rng) for _ in range(3))
    Q = [centre + s * across + t * along for s, t in product(np.linspace(0, 0.5, 4), repeat=2)]
    exact = np.array([fh.reference.laminate(F, one, (1, 1)).value for one in Q])

    def solve(**options: Any) -> Any:
        points = fh.sweep(F, Q, **options).points
        errors = np.abs([point.value for point in points] - exact)
        k = np.argmax(errors / [point.converged * (point.error_estimate or 0) + 1e-100 for point in points])
        return SimpleNamespace(
            **vars(points[k]) | {"gradient_error": None, "error": errors[k], "dofs": options["tol"]}
        )

    return Draw(solve, lambda point: (point.error, None), (1e-10, 0), 1e-4)


def homogenized(rng: Random) -> Draw:
    """A manufactured solution of the homogenized problem, with or without a drift and a discount."""
    (F, F_bar), (k, m) = _layers(rng, pick(rng, False, True)), rng.normal(size=(2, 2, 1))

    def u(x: Array) -> Array:
        return np.sin((k * x).sum(axis=0)) + (m * x).sum(axis=0) ** 2 / 2

    def f(x: Array) -> Array:
        angle = (k * x).sum(axis=0)
        M = (m * m.T).reshape(4, 1) - (k * k.T).reshape(4, 1) * np.sin(angle)
        return F_bar(np.vstack([M, k * np.cos(angle) + m * (m * x).sum(axis=0), -u(x), 1 + 0 * angle]))

    def solve(comm: Any, **options: Any) -> Any:
        return fh.solve_dirichlet(fh.homogenize(F, dim=2, comm=comm), "box", f, u, comm=comm, **options)

    x = rng.random((2, 2000))
    return Draw(solve, lambda result: (float(np.abs(result(x.T) - u(x)).max()), None), (1e-12, 0), 1e-3)
