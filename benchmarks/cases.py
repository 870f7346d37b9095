"""The timed cases. `python -m benchmarks.cases NAME ARGUMENT…` runs one, and prints its figures as JSON.

Each runs in a process of its own, so that its peak memory is its own. Results are dropped between
repeats, so no mesh is reused.
"""

import gc
import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

import fehomog as fh
import fehomog.fem
from benchmarks.baseline import aitken, howard

type Figures = dict[str, Any]

WORLD = MPI.COMM_WORLD
IDENTITY = np.eye(2)
BENCHMARK = fh.Pucci(1, fh.checkerboard(0, 2))
EXACT = 2.9527871  # F̄(I), to 1e-7
SWEPT = {
    "pucci": BENCHMARK,
    # Its sources differ, so it is not homogeneous, and every point needs a solve.
    "bellman": fh.Bellman([
        {"A": fh.checkerboard(1, [[2, 0.5], [0.5, 1]]), "h": 0},
        {"A": fh.checkerboard([[3, 0], [0, 1]], 2), "h": fh.checkerboard(-1, -0.5)},
    ]),
}  # fmt: skip


def _peak() -> float:
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024.0)


def timed(
    run: Callable[[], Figures], warm_up: Callable[[], object] | None = None, seconds: float = 4.0
) -> Figures:
    """The median time of up to 25 runs that take about `seconds` together, and of at least one.

    `warm_up` is a small problem that triggers the same imports and compilation.
    """
    if warm_up:
        warm_up()
    gc.collect()
    times: list[float] = []
    while not times or (sum(times) < seconds and len(times) < 25):
        WORLD.Barrier()
        start = time.perf_counter()
        figures = run()
        times.append(WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    return figures | {
        "seconds": statistics.median(times),
        "peak": _peak(),
    }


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


def sweep(name: str) -> Figures:
    """The time for a point of a 21 × 21 sweep, and the mean time of single solves at every tenth point."""
    axis = np.linspace(-2, 2, 21)
    F, grid = SWEPT[name], fh.eigenvalue_grid(axis, axis)
    whole = timed(lambda: {"solves": fh.sweep(F, grid, tol=1e-4).solves}, lambda: fh.solve_cell(F, IDENTITY))
    sample = grid.matrices()[::10]
    singles = timed(lambda: {"values": [fh.solve_cell(F, Q, tol=1e-4).value for Q in sample]})
    return whole | {"point": whole["seconds"] / 21**2, "single": singles["seconds"] / len(sample)}


def blobs(n: int, dim: int) -> np.ndarray:
    """Two phases in equal shares: periodic noise, smoothed over 1/16 of the cell, and thresholded."""
    waves = np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * dim, sparse=True)
    noise = np.fft.fftn(np.random.default_rng(0).normal(size=(n,) * dim))
    return np.fft.ifftn(noise * np.exp(-sum(k**2 for k in waves) / 64)).real > 0


def image(n: int, dim: int, estimate: bool, *names: str) -> Figures:
    F, pixels = fh.Pucci(1, {0: 0, 1: 2}), blobs(n, dim)

    def run(pixels: np.ndarray = pixels) -> Figures:
        cell = fh.solve_cell(F, np.eye(dim), image=pixels, estimate=estimate)
        return _work(cell) | {"fields": [cell.fields[name].name for name in names]}

    return timed(run, lambda: run(np.resize(blobs(8, dim), (200, 4, 4)[:dim])))


def fields(n: int) -> Figures:
    """Several ranks always make these three Functions, so one rank must make them too."""
    return image(n, 2, False, "corrector", "measure", "policy")


def multigrid(n: int, dim: int) -> Figures:
    """An image as it is solved on very many ranks, with GAMG for the Laplacian."""
    F, options = fh.Pucci(1, {0: 0, 1: 2}), {"laplacian_pc_type": "gamg"}

    def run(n: int = n) -> Figures:
        return _work(
            fh.solve_cell(F, np.eye(dim), image=blobs(n, dim), estimate=False, petsc_options=options)
        )

    return timed(run, lambda: run(8))


def poisson(n: int) -> Figures:
    """Mesh, assembly, and CG with GAMG to 1e-8, for -Δu = 1 on the unit square."""
    import dolfinx
    import ufl
    from dolfinx.fem.petsc import LinearProblem

    def run(n: int = n) -> Figures:
        mesh = dolfinx.mesh.create_unit_square(WORLD, n, n, dolfinx.mesh.CellType.quadrilateral)
        V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        wall = dolfinx.fem.locate_dofs_geometrical(
            V, lambda x: (np.abs(x[:2] - 0.5) > 0.5 - 1e-12).any(axis=0)
        )
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        problem = LinearProblem(
            ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            v * ufl.dx,
            bcs=[dolfinx.fem.dirichletbc(0.0, wall, V)],
            petsc_options={
                "ksp_type": "cg",
                "pc_type": "gamg",
                "ksp_rtol": 1e-8,
                "ksp_error_if_not_converged": True,
            },
            petsc_options_prefix="poisson_",
        )
        problem.solve()
        return {"linear_iterations": problem.solver.getIterationNumber()}

    return timed(run, lambda: run(8))


def dirichlet(periods: int) -> Figures:
    def run(periods: int = periods) -> Figures:
        return _work(fh.solve_dirichlet(BENCHMARK, f=1, eps=1 / periods, n=8))

    return timed(run, lambda: run(2))


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    if WORLD.rank == 0:
        print(json.dumps(figures))
