"""The first-order terms against their UFL form, and what stands behind Newton's method."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
from references import SHEARED

import fehomog as fh
from fehomog.fem import forms
from fehomog.fem.linear import krylov
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.scheme import jacobian, newton
from fehomog.fem.scheme.equations import Scheme
from fehomog.fem.scheme.lower import Lower
from fehomog.fem.scheme.policy import State
from fehomog.fem.spaces import assembly
from fehomog.fem.spaces.mesh import Grid, grid_mesh
from fehomog.fem.spaces.space import Space
from fehomog.media.medium import Medium
from fehomog.operators import matrices

GAME = fh.Isaacs(
    [
        [{"A": fh.checkerboard(1, 5), "h": 1}, {"A": np.diag([3, 1])}],
        [{"A": np.diag([1, 3])}, {"A": [[2, 1], [1, 2]], "h": fh.checkerboard(0, -1)}],
    ]
)


def torus(dim, degree, simplices=False):
    return Space(grid_mesh(MPI.COMM_SELF, Grid((np.array([0, 0.2, 0.5, 1]),) * dim, True, simplices)), degree)


@pytest.mark.parametrize(("dim", "degree", "simplices"), [(1, 3, False), (2, 2, True), (3, 1, False)])
def test_the_drift_without_a_matrix_is_the_ufl_form(dim, degree, simplices):
    space, rng = torus(dim, degree, simplices), np.random.default_rng(0)
    count = len(space.weights)
    B, half = matrices.empty(count, dim), rng.normal(size=(count, dim, dim))
    B[:] = half + half.swapaxes(1, 2)
    drift, w = rng.normal(size=(count, dim)), rng.normal(size=(space.owned, dim))
    matrix = assembly.Assembler(space, forms.transport).assemble(B, drift, np.zeros(count))
    dense, lower = matrix[:, :], Lower(space, drift, np.zeros(count), False)
    matrix.destroy()
    np.testing.assert_allclose(lower.apply(w, B)[0].ravel(), dense @ w.ravel(), atol=1e-11)
    transposed = space.apply(w, B, None, True)[0] + lower.transposed(w)
    np.testing.assert_allclose(transposed.ravel(), dense.T @ w.ravel(), atol=1e-11)


def test_gmres_persists_where_lu_is_not_allowed(monkeypatch):
    F = fh.Linear(1, drift=["-200*sin(2*pi*y1)*cos(2*pi*y2)", "200*cos(2*pi*y1)*sin(2*pi*y2)"])
    factored = fh.effective_diffusivity(F, n=6, degree=3, estimate=False)
    monkeypatch.setitem(jacobian._DRIFT_LIMIT, 2, 0)
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 100)
    plain = fh.effective_diffusivity(F, n=6, degree=3, estimate=False)
    np.testing.assert_allclose(plain.diffusivity, factored.diffusivity, atol=1e-8)
    assert factored.linear_iterations < 20 < 400 < plain.linear_iterations


def test_the_contraction_converges_where_newtons_steps_are_useless(monkeypatch):
    good = fh.solve_cell(GAME, SHEARED, n=4, degree=2, estimate=False)
    monkeypatch.setattr(Scheme, "step", lambda self, residual, rtol: (State(0 * residual.vector, 0.0), None))
    monkeypatch.setattr(newton, "_PATIENCE", 0)
    rescued = fh.solve_cell(GAME, SHEARED, n=4, degree=2, estimate=False)
    assert rescued.value == pytest.approx(good.value, abs=1e-9)


def test_the_search_for_the_level_finds_newtons_solution():
    Q = np.array(SHEARED, dtype=float)
    with closing(CellProblem(Medium(GAME, 2), torus(2, 2), ({}, {}))) as problem:
        good = problem.solve(Q, 1e-11)
        found = newton._by_levels(problem.scheme, Q, State(0 * good.state.w, 50.0), 1e-11, 0.0)
    assert not found.failure
    assert found.state.level == pytest.approx(good.value, abs=1e-9)


def test_a_mesh_without_a_solution_is_told_so_and_refined():
    F, lines = fh.Pucci(1, fh.checkerboard(0, 200)), []
    with pytest.raises(fh.ConvergenceError, match="no solution on this mesh"):
        fh.solve_cell(F, SHEARED, n=8, degree=3, cell_type="simplex", estimate=False)
    result = fh.solve_cell(F, SHEARED, tol=1e-2, max_dofs=5000, check=False, progress=lines.append)
    assert not result.converged
    assert len(lines) > 2
