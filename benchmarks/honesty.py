"""Error estimates against much finer solves, on random 2D problems: `python -m benchmarks.honesty`.

Its optional arguments are the number of problems and the first seed.
Under mpirun the problems are spread over the ranks.
"""

import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

import fehomog as fh
from fehomog.support.parallel import spread

MEDIA = ("checkerboard", "random tiles", "inclusion", "smooth")


def problem(seed: int) -> tuple[fh.Operator, np.ndarray]:
    """The medium and the kind of operator take turns; everything else is drawn."""
    rng, medium = np.random.default_rng(seed), MEDIA[seed % 4]

    def by_phase(draw: Callable[[], Any]) -> Any:
        return {0: draw(), 1: draw()}

    def scalar(low: float, high: float) -> Any:
        if medium != "smooth":
            return by_phase(lambda: rng.uniform(low, high))
        (k, m), phase = rng.integers(1, 3, 2), rng.uniform(0, 6)
        return f"{low} + {high - low}*(1 + sin(2*pi*{k}*y1 + {phase})*cos(2*pi*({m}*y2 + y1)))/2"

    def constant(anisotropy: float) -> np.ndarray:
        R = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        return R * [1, anisotropy ** rng.uniform()] @ R.T * np.exp(rng.uniform(-1, 1))

    def matrix(anisotropy: float) -> Any:
        if medium != "smooth":
            return by_phase(lambda: constant(anisotropy))
        return [[scalar(1, anisotropy / 2), 0.4], [0.4, scalar(1, 3)]]

    operators: list[Callable[[], fh.Operator]] = [
        lambda: fh.Pucci(scalar(0.5, 2), scalar(0, 8)),
        lambda: fh.Linear(matrix(15), scalar(-1, 1)),
        lambda: fh.Bellman([{"A": matrix(6), "h": scalar(-1, 1)} for _ in range(3)]),
        lambda: fh.PucciMax(scalar(0.5, 1), scalar(1, 5)),
    ]
    cells = [fh.Checkerboard(), fh.RandomTiles(3, 0.5, seed), fh.Inclusion(rng.uniform(0.15, 0.45)), None]
    half = rng.normal(size=(2, 2))
    return operators[seed // 4 % 4]().on(cells[seed % 4]), half + half.T


def ratios(seed: int) -> list[tuple[float, float]]:
    """Estimate over error, of the value and of the gradient, for each distinct converged result."""
    F, Q = problem(seed)
    options = {"comm": MPI.COMM_SELF, "check": False}
    fine = fh.solve_cell(F, Q, tol=1e-9, max_dofs=100_000 if seed % 4 == 2 else 500_000, **options)
    found = {}
    for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        cell = fh.solve_cell(F, Q, tol=tol, max_dofs=max(fine.dofs // 2, 1000), **options)
        error = abs(cell.value - fine.value)
        if cell.converged and cell.dofs < fine.dofs and error > 1e-11:
            drift = max(float(np.linalg.norm(cell.gradient - fine.gradient)), 1e-12)
            found[cell.dofs] = (cell.error_estimate / error, (cell.gradient_error or np.inf) / drift)
    print(seed, MEDIA[seed % 4], F.kind, *(f"{a:.3g}/{b:.3g}" for a, b in found.values()), file=sys.stderr)
    return list(found.values())


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], *["96", "0"][len(sys.argv) - 1 :]])
    seeds = (first + np.random.default_rng(0).permutation(count)).tolist()  # shuffled, to balance the ranks
    results = dict(zip(seeds, spread(MPI.COMM_WORLD, ratios, seeds), strict=True))
    if MPI.COMM_WORLD.rank == 0:
        print("| Medium | Results | Least | Median | Above 100 | Gradient: least | Gradient: below 1 |")
        print("|---|---|---|---|---|---|---|")
        for i, medium in enumerate(MEDIA):
            value, gradient = np.array([pair for seed in seeds if seed % 4 == i for pair in results[seed]]).T
            figures = (
                len(value),
                value.min(),
                np.median(value),
                (value > 100).sum(),
                gradient.min(),
                (gradient < 1).sum(),
            )
            print(f"| {medium} | " + " | ".join(f"{figure:.3g}" for figure in figures) + " |")
