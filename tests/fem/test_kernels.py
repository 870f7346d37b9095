"""Every C kernel is held to its definition: the UFL forms, or the operator in NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
from references import BENCHMARK, SHEARED

import fehomog as fh
from fehomog.fem.scheme.policy import Policy, State
from fehomog.fem.spaces import kernel
from fehomog.fem.spaces.assembly import Assembled
from fehomog.fem.spaces.mesh import Grid, Mesh, grid_mesh
from fehomog.fem.spaces.space import Space
from fehomog.operators.matrices import Packed
from fehomog.support.fenics import from_cells
from fehomog.support.running import running

UNEVEN = np.array([0, 0.2, 0.7, 1])


def grid(*axes, simplices=False, periodic=True):
    return grid_mesh(MPI.COMM_SELF, Grid(axes, periodic, simplices))


def bent(mesh, order):
    """The same cells under a map that is not affine."""
    points = Space(mesh, order).element.nodes
    vertices, x = Space(mesh, 1).dofmap, mesh.push(points)
    x += 0.05 * np.sin(3 * x[..., ::-1]) * x
    return Mesh(from_cells(MPI.COMM_SELF, mesh.cell, order, vertices, vertices.max() + 1, x))


SPACES = {
    "interval": lambda: Space(grid(UNEVEN), 3),
    "pixels": lambda: Space(grid(np.linspace(0, 1, 4), np.linspace(0, 2, 20)), 1),
    "voxels": lambda: Space(grid(np.linspace(0, 1, 4), np.linspace(0, 3, 4), np.linspace(0, 2, 12)), 1),
    "boxes": lambda: Space(grid(UNEVEN, 2 * UNEVEN, UNEVEN[:3], periodic=False), 2),
    "quadrilaterals": lambda: Space(bent(grid(UNEVEN, UNEVEN, periodic=False), 1), 3),
    "weighted, curved triangles": lambda: Space(
        bent(grid(UNEVEN, UNEVEN, simplices=True, periodic=False), 2), 2, lambda x: 1 + x[:, 0]
    ),
    "tetrahedra": lambda: Space(grid(UNEVEN, UNEVEN, UNEVEN, simplices=True), 2),
}


@pytest.mark.parametrize("name", SPACES)
def test_the_kernel_evaluates_the_ufl_forms(name):
    space, rng = SPACES[name](), np.random.default_rng(0)
    count, dim = len(space.weights), space.dim
    w, s, f = rng.normal(size=(space.owned, dim)), rng.normal(size=count), rng.normal(size=(count, dim))
    B = Packed(count, dim)
    B.entries[:] = rng.normal(size=B.entries.shape)

    def results():
        fields = [space.by_cell(field) for field in (space.gradient(w), space.divergence(w), space.values(w))]
        vectors = [space.load(f), space.laplacian(w), *space.apply(w, None, 2.0), *space.apply(None, None, s)]
        for transpose in (False, True):
            vectors += [*space.apply(w, B, s, transpose), *space.apply(w, np.array(B), None, transpose)]
            with space.jacobian(B, transpose) as action:
                vectors += action(w)
        return type(space.evaluator), fields + vectors

    compiled, found = results()
    with running("ufl"):
        assembled, expected = results()
    assert (compiled, assembled) == (kernel.Kernel, Assembled)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * max(1, np.abs(theirs).max()))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("F", [fh.Pucci(1, 1), fh.PucciMax(1, 2)], ids=["one direction", "all"])
def test_the_compiled_policy_is_that_of_the_operator(F, dim):
    space, rng = Space(grid(*[np.linspace(0, 1, 5)] * dim), 1), np.random.default_rng(1)
    a, b = rng.uniform(0.5, 2, len(space.weights)), rng.choice([0, 0.1, 3], len(space.weights))
    p = {"a": a, "b": b, "lower": a, "upper": a + b}
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    for values in ([0, 0, 0], [1, 1, 1], [1, 1, -2], [2, -1, -1], [1, 0, 0], [-1, 2, 0.5], [1e90, 0, -1e90]):
        for noise in (0, 1e-13, 1e-5, 1):  # repeated eigenvalues, split by ever more
            Q = turn @ np.diag(values[:dim]) @ turn.T
            Q, state = (Q + Q.T) / 2, State(noise * rng.normal(size=(space.owned, dim)), 0.3)
            policy = Policy(space, F, p)
            size = policy.improve(Q, state)[0]
            M = Q + space.hessian(state.w)
            best, scale = F.normalise(M, p, 0.3), 1 + np.abs(M).max()
            A = policy.B[:] / policy.gamma[:, None, None]
            assert size == pytest.approx(space.integral((M**2).sum(axis=(1, 2))), rel=1e-13)
            np.testing.assert_allclose(policy.G, best.value, rtol=0, atol=1e-12 * scale)
            np.testing.assert_allclose(np.trace(policy.B[:], axis1=1, axis2=2), dim, rtol=1e-13)
            gain = policy.gamma * ((A * M).sum(axis=(1, 2)) - 0.3)
            np.testing.assert_allclose(gain, best.value, rtol=0, atol=1e-11 * scale)
            if noise != 1e-13 and scale < 10:  # a policy that wins by round-off alone may differ
                np.testing.assert_allclose(A, best.A, rtol=0, atol=1e-7)
                np.testing.assert_allclose(policy.control, best.control, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "job",
    [
        lambda **o: fh.solve_cell(BENCHMARK, SHEARED, n=8, **o).gradient,
        lambda **o: fh.solve_dirichlet(BENCHMARK, f=1, eps=0.5, n=4, degree=1, estimate=False, **o)(
            [0.4, 0.5]
        ),
    ],
    ids=["cell", "dirichlet"],
)
def test_a_solve_by_ufl_needs_no_kernel(job, monkeypatch):
    expected = job()
    monkeypatch.setattr("fehomog.fem.compiled.library._library", None)
    monkeypatch.setattr(kernel.Kernel, "_parts", None)
    np.testing.assert_allclose(job(assembly="ufl"), expected, rtol=1e-6)
    with pytest.raises(fh.InputError, match="assembly"):
        job(assembly="ulf")
