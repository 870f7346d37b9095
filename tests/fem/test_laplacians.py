"""Each inverse of the Laplacian, against the Laplacian; and GMRES, against a dense solve."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from fehomog.fem.linear import laplacian as choice
from fehomog.fem.linear.gmres import gmres
from fehomog.fem.linear.krylov import Krylov
from fehomog.fem.linear.petsc import project
from fehomog.fem.problems.boundary import Tangential
from fehomog.fem.spaces.mesh import Grid, grid_mesh, triangulation_mesh
from fehomog.fem.spaces.space import Space
from fehomog.geometry.gridlines import graded_nodes
from fehomog.geometry.triangulation import Refinement, Triangulation, of_grid
from fehomog.support.parallel import total

WORLD = MPI.COMM_WORLD


def graded(dim, periodic, levels, bend=0.0):
    """Simplices that are bisected towards the origin."""
    refinement = Refinement.of(of_grid([np.linspace(0, 1, 4)] * dim, periodic))
    for _ in range(levels):
        marked = (refinement.mesh.nodes == 0).all(axis=2).any(axis=1)
        refinement = Refinement.of(refinement.bisected(marked, every_edge=True).mesh)
    if bend:
        mesh = refinement.mesh.second_order()
        nodes = mesh.nodes + bend * np.roll(mesh.nodes, 1, axis=2) ** 2
        refinement = Refinement.of(Triangulation(mesh.vertices, nodes, mesh.phases))
    return triangulation_mesh(WORLD, refinement)


def image(*shape):
    return grid_mesh(WORLD, Grid(tuple(np.linspace(0, 1 + i, n + 1) for i, n in enumerate(shape)), True))


CASES = {
    "line": (lambda: Space(image(7), 3), "Cholesky"),
    "cells of 1e-13": (lambda: Space(graded(2, True, 42), 4), "Cholesky"),
    "tetrahedra of 1e-13": (lambda: Space(graded(3, True, 42), 2), "Cholesky"),
    "walls": (lambda: Space(graded(2, False, 1), 2, lambda x: 1 + x[:, 0]), "Cholesky"),
    "curved walls": (lambda: Space(graded(3, False, 1, 0.1), 2), "Cholesky"),
    "pixels": (lambda: Space(image(101, 102), 1), "Voxel"),
    "voxels": (lambda: Space(image(18, 21, 20), 1), "Voxel"),
    "multigrid": (lambda: Space(graded(3, True, 3), 3), "Multigrid"),
    "multigrid within walls": (lambda: Space(graded(2, False, 4, 0.1), 4), "Multigrid"),
}


def inverted(name, scalar):
    """The solver's kind, GMRES's steps on the Laplacian, and the errors of the norm and the solution."""
    space, kind = CASES[name][0](), CASES[name][1]
    free = Tangential(space, lambda x: 0 * x[:, 0]).free if "walls" in name else None
    if scalar and free is not None:
        free = (np.trace(free, axis1=1, axis2=2) > 1.5)[:, None, None].astype(float)
    x = project(
        free, np.random.default_rng(WORLD.rank).normal(size=(space.owned, 1 if scalar else space.dim))
    )

    def action(v):
        return space.laplacian(np.broadcast_to(v, (len(v), space.dim)))[:, : x.shape[1]]

    with pytest.MonkeyPatch.context() as patch:
        if kind == "Multigrid":
            patch.setitem(choice._FACTOR_LIMIT, space.dim, space.ghosts.total // 8)
            patch.setattr(space.mesh, "stretched", False)
        laplacian = choice.make_laplacian(space, free, {}, scalar)
    krylov, left = Krylov(space, laplacian, {}), laplacian.left(action(x))
    found, failure = krylov.solve(action, left, 1e-9)
    energy, error = (np.sqrt(abs(total(WORLD, np.vdot(v, action(v))))) for v in (x, found - x))
    assert type(laplacian).__name__.startswith(kind) and not failure
    return kind, krylov.iterations, abs(laplacian.length(left) / energy - 1), error / energy


def check(kind, steps, norm_error, error):
    assert error < 1e-8
    assert (steps <= 35 and norm_error < 0.1) if kind == "Multigrid" else (steps == 1 and norm_error < 1e-10)


@pytest.mark.parametrize("scalar", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_laplacian_is_inverted(name, scalar):
    check(*inverted(name, scalar))


def test_the_laplacian_is_inverted_on_three_ranks(python):
    for outcome in json.loads(python(Path(__file__), ranks=3).stdout):
        check(*outcome)


@pytest.mark.parametrize(
    ("axes", "degree"),
    [
        ([np.linspace(0, 1, 802), np.linspace(0, 1, 71)], 1),
        ([np.linspace(0, 1e-6, 35)] * 3, 1),
        ([graded_nodes(np.linspace(0, 1, 9)[:-1], 3, 1)] * 2, 4),
    ],
)
def test_single_precision_reports_its_true_residual(axes, degree):
    """The worst case is a smooth solution, whose round-off is rough."""
    space = Space(grid_mesh(WORLD, Grid(tuple(axes), True)), degree)
    laplacian, wave = choice.make_laplacian(space, None, {}), space.local_zeros(space.dim)
    wave[space.dofmap] = 1e80 * np.sin(2 * np.pi * space.mesh.push(space.element.nodes) / axes[0][-1])
    krylov, side = Krylov(space, laplacian, {}), space.laplacian(wave)
    assert laplacian.fastest().dtype == np.float32
    for rtol in (1e-2, 1e-10):
        found, failure = krylov.solve(space.laplacian, laplacian.left(side), rtol)
        true = laplacian.length(laplacian.left(side - space.laplacian(found)))
        length = laplacian.length(laplacian.left(side))
        assert not failure and true - 1e-13 * length <= krylov.residual <= 1.5 * rtol * length


@pytest.mark.parametrize("restart", [3, 40])
def test_gmres_against_a_dense_solve(restart):
    rng = np.random.default_rng(0)
    A, basis = np.eye(30) + rng.normal(size=(30, 30)) / 8, np.empty((restart + 1, 30))
    b = basis[0] = np.eye(30)[0]
    x, residual, _ = gmres(MPI.COMM_SELF, lambda y, out: np.matmul(A, y, out=out), basis, 30, 1e-11, 400)
    assert residual <= 1e-11 and np.linalg.norm(A @ x - b) == pytest.approx(residual, abs=1e-14)
    np.testing.assert_allclose(x, np.linalg.solve(A, b), atol=1e-10)


if __name__ == "__main__":
    few = [("line", 0), ("walls", 1), ("curved walls", 0), ("pixels", 0), ("voxels", 1), ("multigrid", 0)]
    outcomes = [inverted(name, scalar) for name, scalar in few]
    if WORLD.rank == 0:
        print(json.dumps(outcomes))
