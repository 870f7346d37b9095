"""The discrete machinery: the torus, the kernels against the UFL forms, the preconditioners, the fields."""

from contextlib import closing

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from references import BENCHMARK, I2, JUMPING_A, JUMPING_R, SHEARED, SMOOTH_A, SMOOTH_R, STRIPED

import fehomog as fh
from fehomog.fem import forms
from fehomog.fem.linear.laplacian import make_laplacian
from fehomog.fem.spaces import assembly
from fehomog.fem.spaces.mesh import Grid, grid_mesh
from fehomog.fem.spaces.probes import Located
from fehomog.fem.spaces.space import Space
from fehomog.geometry.gridlines import graded_nodes
from fehomog.media.expression import Expression
from fehomog.operators import matrices

UNEVEN = np.array([0, 0.2, 0.7, 1])


def torus(dim, degree, simplices=False, nodes=UNEVEN):
    return Space(grid_mesh(MPI.COMM_SELF, Grid((nodes,) * dim, True, simplices)), degree)


def at_nodes(function):
    V = function.function_space
    return V.tabulate_dof_coordinates()[:, : V.mesh.topology.dim].T, function.x.array.reshape(
        -1, V.dofmap.bs
    ).T


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_torus_has_no_boundary(dim, simplices):
    space = torus(dim, 3, simplices)
    topology = space.mesh.native.topology
    topology.create_connectivity(dim - 1, dim)
    assert len(dolfinx.mesh.exterior_facet_indices(topology)) == 0
    assert space.dofs == dim * 9**dim
    assert space.volume == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    ("dim", "degree", "simplices"), [(1, 3, False), (2, 2, False), (2, 3, True), (3, 1, False), (3, 2, True)]
)
def test_kernels_apply_the_ufl_form(dim, degree, simplices):
    space, rng = torus(dim, degree, simplices), np.random.default_rng(0)
    B = matrices.empty(len(space.weights), dim)
    half = rng.normal(size=B.shape)
    B[:] = half + half.swapaxes(1, 2)
    w = rng.normal(size=(space.owned, dim))
    matrix = assembly.Assembler(space, forms.jacobian).assemble(B)
    dense = matrix[:, :]
    matrix.destroy()
    np.testing.assert_allclose(space.apply(w, B, None)[0].ravel(), dense @ w.ravel(), atol=1e-11)
    np.testing.assert_allclose(space.apply(w, B, None, True)[0].ravel(), dense.T @ w.ravel(), atol=1e-11)


@pytest.mark.parametrize(
    ("dim", "degree", "nodes", "accuracy"),
    [
        (2, 3, UNEVEN, 1e-12),
        (3, 2, UNEVEN, 1e-12),
        (2, 1, np.linspace(0, 1, 202), 1e-12),
        (2, 1, np.linspace(0, 1, 201), 1e-12),
        (2, 3, np.linspace(0, 1, 52), 1e-10),
        (2, 2, np.linspace(0, 1, 81), 1e-10),
        (2, 3, graded_nodes(np.array([0, 0.5]), 14, 1), 1e-3),
    ],
)
def test_fast_diagonalisation_inverts_the_laplacian(dim, degree, nodes, accuracy):
    space = torus(dim, degree, nodes=nodes)
    identity = matrices.empty(len(space.weights), dim)
    identity[:] = np.eye(dim)
    with closing(make_laplacian(space, None, {})) as laplacian:
        y = laplacian.left(
            space.apply(np.random.default_rng(0).normal(size=(space.owned, dim)), identity, None)[0]
        )
        again = laplacian.left(space.apply(laplacian.right(y), identity, None)[0])
    assert np.linalg.norm(again - y) <= accuracy * np.linalg.norm(y)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "gmres", "pc_type": "gamg"},
        {"ksp_type": "bcgs"},
        {"laplacian_pc_type": "gamg"},
    ],
)
def test_petsc_options_give_the_same_answer(options):
    default, other = (
        fh.solve_cell(BENCHMARK, SHEARED, n=12, estimate=False, petsc_options=o) for o in (None, options)
    )
    assert other.value == pytest.approx(default.value, abs=1e-9)
    np.testing.assert_allclose(other.gradient, default.gradient, atol=1e-8)
    assert other.linear_iterations != default.linear_iterations


def test_iterations_do_not_grow_with_the_mesh():
    coarse, fine = (fh.solve_cell(BENCHMARK, SHEARED, n=n, estimate=False) for n in (16, 128))
    assert fine.newton_iterations <= coarse.newton_iterations + 2 <= 9
    assert fine.linear_iterations <= 1.3 * coarse.linear_iterations


def test_fields_on_stripes():
    """At Q = I the corrector has second derivative ±1, and the policy is the direction along the stripes."""
    cell = fh.solve_cell(STRIPED, I2)
    (y, _), (u,) = at_nodes(cell.corrector)
    np.testing.assert_allclose(u, np.where(y < 0.5, y * (y - 0.5), (0.5 - y) * (y - 1)) / 2, atol=1e-13)
    (y, _), P = at_nodes(cell.policy)
    np.testing.assert_allclose(P, np.outer([0, 0, 0, 1], y > 0.5), atol=1e-12)
    np.testing.assert_allclose(cell.measure.x.array, 1, atol=1e-12)


@pytest.mark.parametrize(("A", "r"), [(SMOOTH_A, SMOOTH_R), (JUMPING_A, JUMPING_R)])
def test_known_measures(A, r):
    y, (rho,) = at_nodes(fh.solve_cell(fh.Linear(A), SHEARED, tol=1e-9).measure)
    np.testing.assert_allclose(rho, Expression("r", r, 2)(y), atol=1e-4)


def test_fields_work_in_ufl():
    cell = fh.solve_cell(BENCHMARK, SHEARED, tol=1e-3)
    A, rho = cell.fields["diffusion"], cell.measure
    dx = ufl.dx(metadata={"quadrature_degree": 2 * rho.ufl_element().degree})
    mass, mean = (dolfinx.fem.assemble_scalar(dolfinx.fem.form(term * rho * dx)) for term in (1, A[0, 1]))
    assert mass == pytest.approx(1, abs=1e-12)
    assert mean == pytest.approx(cell.gradient[0, 1], abs=1e-12)


@pytest.mark.parametrize("simplices", [False, True])
def test_point_values(simplices):
    space = Space(grid_mesh(MPI.COMM_SELF, Grid((UNEVEN, 2 * UNEVEN), False, simplices)), 2)
    nodes = space.native.tabulate_dof_coordinates()
    x = np.vstack([np.random.default_rng(0).uniform(size=(50, 2)) * [1, 2], [[1, 2], [0, 0], [1.01, 1]]])
    located = Located(space.mesh, x)
    assert located.found.tolist() == [True] * 52 + [False]
    np.testing.assert_allclose(
        located.values(space, nodes[:, :1] * nodes[:, 1:2])[:-1, 0], x.prod(axis=1)[:-1], atol=1e-13
    )


def test_own_dolfinx_mesh():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, dolfinx.mesh.CellType.quadrilateral)
    expected = fh.solve_cell(BENCHMARK, SHEARED, n=8).value
    assert fh.solve_cell(BENCHMARK, SHEARED, mesh=mesh).value == pytest.approx(expected, abs=1e-10)
    cells = np.arange(64, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 2, cells).T
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, np.where((x > 0.5) == (y > 0.5), 7, 9).astype(np.int32))
    assert fh.solve_cell(fh.Pucci(1, {7: 0, 9: 2}), SHEARED, mesh=(mesh, tags)).value == pytest.approx(
        expected, abs=1e-10
    )
    with pytest.raises(fh.InputError, match="two phases"):
        fh.solve_cell(BENCHMARK, SHEARED, mesh=dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 5))
