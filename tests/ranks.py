"""Solves many kinds of problem, and prints the numbers that must not depend on the number of ranks."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
from references import BENCHMARK, I2, MAX_1D, QUADRATIC, SHEARED, SMOOTH_A, STRIPED

import fehomog as fh
from fehomog.geometry.meshdata import merged
from fehomog.support.parallel import largest

world, cells, solutions = MPI.COMM_WORLD, {}, {}
POINTS = np.random.default_rng(0).uniform(0, 0.7, size=(5, 2))


def cell(name, result):
    peak = largest(world, result.corrector.x.array)
    cells[name] = [
        result.value,
        result.dual_value,
        *result.gradient.ravel(),
        result.dofs,
        result.error_estimate or 0,
        peak,
    ]


def dirichlet(name, u, points=POINTS):
    solutions[name] = [*u(points), *u.hessian(points).ravel() / 100, u.dofs]


square = dolfinx.mesh.create_unit_square(world, 8, 8)
cell("benchmark", first := fh.solve_cell(BENCHMARK, I2))
cell("triangles", fh.solve_cell(BENCHMARK, SHEARED, n=8, cell_type="simplex"))
cell(
    "multigrid",
    fh.solve_cell(BENCHMARK, SHEARED, n=16, estimate=False, petsc_options={"laplacian_pc_type": "gamg"}),
)
cell(
    "assembled", fh.solve_cell(BENCHMARK, SHEARED, n=8, estimate=False, petsc_options={"ksp_type": "preonly"})
)
cell("fourier", fh.solve_cell(BENCHMARK, SHEARED, n=200, estimate=False))
cell("random", fh.solve_cell(fh.Pucci(1, fh.random_tiles(0, 2, tiles=3, seed=4)), SHEARED, tol=1e-3))
cell("expressions", fh.solve_cell(fh.Linear(SMOOTH_A, "cos(2*pi*y1)"), SHEARED))
cell("three cells", fh.solve_cell(fh.Quadratic(1, {0: 0, 1: 2}, 1), 3, image=np.array([0, 1, 1])))
cell("one cell asked for", fh.solve_cell(QUADRATIC, 3, n=1))
cell("3D", fh.solve_cell(BENCHMARK, np.diag([1.0, 0.5, -1]) + 0.2, n=4))
cell("3D tie", fh.solve_cell(STRIPED, np.eye(3)))
cell("own mesh", fh.solve_cell(BENCHMARK, SHEARED, mesh=square))
cell("finite differences", fh.solve_cell(BENCHMARK, SHEARED, method="fd", n=8))
cell("policy", fh.invariant_measure(BENCHMARK, first.policy, SHEARED))
cell("bound", fh.lower_bounds(STRIPED, SHEARED).constant)
cells["sweep"] = fh.sweep(
    BENCHMARK, fh.eigenvalue_grid([1], np.linspace(-1, 2, 70)), tol=1e-2
).values.tolist()
cells["ensemble"] = fh.ensemble_mean(MAX_1D.on(fh.RandomTiles()), 1, samples=5).values.tolist()

dirichlet("box", fh.solve_dirichlet(BENCHMARK, f=1, g="x1*x2", eps=0.3, tol=1e-2))
dirichlet("disc", fh.solve_dirichlet(STRIPED, "disc", f=1, eps=0.7, n=4))
dirichlet("own mesh", fh.solve_dirichlet(fh.Pucci(1, 2), square, f="1 + x1"))
dirichlet("copies of a mesh", fh.solve_dirichlet(BENCHMARK, f=1, eps=0.5, n=8, mesh=square))
holed = fh.Polygon(
    [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]], [[[-0.7, 0.3], [-0.3, 0.3], [-0.5, 0.7]]]
)
dirichlet("polygon", fh.solve_dirichlet(fh.Pucci(1, 2), holed, f=1, g="abs(x1 - 0.3)", tol=1e-2))
discounted = fh.Linear(1, drift=[1, 2], discount=3)
dirichlet("fitted", fh.solve_dirichlet(discounted, "disc", f="hypot(x1 - 0.2, x2) < 0.3", tol=1e-2))
octants = np.indices((2, 2, 2)).reshape(3, -1).T * 2.0 - 1
octahedron = merged("tetrahedron", 1, octants[:, None] * np.eye(4, 3), [0] * 8)
dirichlet("layers", fh.solve_dirichlet(fh.Pucci(1, 1), octahedron, f=1, tol=1e-2), POINTS[:, [0, 1, 0]] / 3)
dirichlet("one cell", fh.solve_dirichlet(fh.Pucci(1, 2), f=1, g="x1^3", n=1, degree=2))
dirichlet("two cells", fh.solve_dirichlet(QUADRATIC, f=1, eps=1, n=2), POINTS[:, 0])
dirichlet("cube", fh.solve_dirichlet(BENCHMARK, f=1, eps=0.5, n=2, dim=3), POINTS[:, [0, 1, 0]])
dirichlet(
    "homogenized", u_bar := fh.solve_dirichlet(fh.homogenize(BENCHMARK, n=4, degree=2), f=1, n=4, degree=2)
)
solutions["two scales"] = u_bar.two_scale(0.1)(POINTS).tolist()
for name, F in (("periodic", MAX_1D), ("random", MAX_1D.on(fh.RandomTiles(2)))):
    solutions[f"{name} rates"] = list(
        fh.convergence_rates(F, [0.2, 0.1, 0.05], dim=1, samples=4).rates.values()
    )

errors = []
for failing in (
    lambda: fh.solve_cell(BENCHMARK, I2, tol=1e-8, max_dofs=5000),
    lambda: fh.solve_dirichlet(fh.Linear(), f="sqrt(0.9 - x1)"),
    lambda: fh.solve_dirichlet(fh.Linear(), probes=[2, 2]),
    lambda: u_bar([[0.1, 0.1 * world.rank + (world.size == 1)], [3, 3]]),
):
    try:
        failing()
    except fh.FehomogError as error:
        errors.append(type(error).__name__)

answers = world.gather({"cells": cells, "solutions": solutions, "errors": errors})
if world.rank == 0:
    print(json.dumps(answers, default=float))
