"""The other timed cases. `python -m benchmarks.cases NAME ARGUMENT…` prints the figures of one as JSON.

Each runs in a process of its own, so that its peak memory is its own. Results are dropped between
repeats, so no mesh is reused.
"""

import json
import sys
from typing import Any

import numpy as np
import scipy.fft

import fehomog as fh
import fehomog.fem
from benchmarks.baseline import aitken, howard
from benchmarks.headline import compare as headline  # noqa: F401
from benchmarks.workloads import Figures, noise, show, timed

IDENTITY = np.eye(2)
BENCHMARK = fh.Pucci(1, fh.checkerboard(0, 2))
EXACT = 2.9527871  # F̄(I), to 1e-7


def _against_exact(value: float) -> Figures:
    return {"error": abs(value - EXACT) / EXACT}


def _work(result: Any) -> Figures:
    keys = ("dofs", "newton_iterations", "linear_iterations")
    return {key: getattr(result, key) for key in keys}


def fem(tol: float) -> Figures:
    def run() -> Figures:
        cell = fh.solve_cell(BENCHMARK, IDENTITY, tol=tol)
        return _work(cell) | _against_exact(cell.value) | {"estimate": cell.error_estimate / EXACT}

    return timed(run, lambda: fh.solve_cell(BENCHMARK, IDENTITY, n=4), 3.0)


def baseline(*sizes: int) -> Figures:
    """One grid, or Aitken's extrapolation over three."""

    def run() -> Figures:
        values = [howard(n, IDENTITY) for n in sizes]
        return _against_exact(values[0] if len(values) == 1 else aitken(values))

    return timed(run, lambda: howard(8, IDENTITY), 10.0 if max(sizes) > 128 else 1.0)


def paper(method: str, n: int) -> Figures:
    """The paper's Euler steps or its linear programme over 32 directions, on one grid and nothing else."""
    from fehomog.differences import grid as mesh
    from fehomog.differences import iterations, programme, schemes
    from fehomog.media.medium import Medium

    def run(n: int = n) -> Figures:
        grid = mesh.Grid(Medium(BENCHMARK, 2), (n, n))
        if method == "euler":
            return _against_exact(iterations.euler(schemes.Standard(grid, IDENTITY), 1e-6).value)
        scheme = schemes.Sampled(grid, IDENTITY, BENCHMARK.controls(2, 32, 0.0), False)
        return _against_exact(programme.solve(scheme, iterations.howard(scheme), True).value)

    return timed(run, lambda: run(4), 1.0)


def multigrid(n: int, dim: int) -> Figures:
    """An image as it is solved on very many ranks, with GAMG for the Laplacian."""
    F, options = fh.Pucci(1, {0: 0, 1: 2}), {"laplacian_pc_type": "gamg"}

    def run(n: int = n) -> Figures:
        return _work(
            fh.solve_cell(
                F, np.eye(dim), image=noise(n, dim, n / 8) > 0.5, estimate=False, petsc_options=options
            )
        )

    return timed(run, lambda: run(8))


def fft(n: int) -> Figures:
    """One real transform of n³ doubles."""
    values = np.random.default_rng(0).normal(size=(n,) * 3)
    return timed(lambda: {"size": scipy.fft.rfftn(values).size}, lambda: None, 1.0)


if __name__ == "__main__":
    show(globals()[sys.argv[1]](*map(json.loads, sys.argv[2:])))
