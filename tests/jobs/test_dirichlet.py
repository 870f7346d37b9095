"""Dirichlet problems with known solutions, their orders of convergence, and the scheme's traps."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from references import BENCHMARK, MAX_1D, QUADRATIC, STRIPED
from scipy.spatial import Delaunay

import fehomog as fh
from fehomog.geometry.meshdata import merged

RNG = np.random.default_rng(0)
SQUARE, CUBE = RNG.uniform(size=(300, 2)), RNG.uniform(size=(100, 3))
DISC = 1.3 * (SQUARE - 0.5)


def error(u, exact, points):
    return np.abs(u(points) - exact(points.T)).max()


def orders(errors):
    return -np.diff(np.log2(errors))


def triangles(points):
    cells = points[Delaunay(points).simplices]
    return merged("triangle", 1, cells, np.zeros(len(cells), dtype=int))


def polygonal_disc(rings):
    """Straight-sided, and unevenly divided along its boundary."""
    parts = [np.zeros((1, 2))]
    for ring in range(1, rings + 1):
        angle = 2 * np.pi * (np.arange(6 * ring) + 0.25 * np.sin(2.0 * np.arange(6 * ring))) / (6 * ring)
        parts.append(ring / rings * np.column_stack([np.cos(angle), np.sin(angle)]))
    return triangles(np.vstack(parts))


@pytest.mark.parametrize("cell_type", ["tensor", "simplex"])
@pytest.mark.parametrize("alpha", [2, 2.5, 3])
def test_radial_pucci_solution(alpha, cell_type):
    """After Caffarelli and Glowinski."""

    def exact(x):
        return -(np.hypot(x[0] + 1, x[1] + 1) ** (1 - alpha))

    F = fh.Pucci(1, alpha - 1)
    for degree, least in ((1, 1.8), (2, 2.8)):
        runs = [fh.solve_dirichlet(F, g=exact, n=n, degree=degree, cell_type=cell_type) for n in (4, 8, 16)]
        errors = [error(u, exact, SQUARE) for u in runs]
        assert orders(errors).min() > least
        assert all(e <= u.error_estimate <= 100 * e for e, u in zip(errors, runs, strict=True))


def test_discontinuous_coefficients():
    """After Smears and Süli. On (-1, 1)², sign(x1 x2) is the checkerboard of period 2."""

    def parts(t):
        decay = np.exp(1 - np.abs(t))
        return t * (1 - decay), 1 - decay + np.abs(t) * decay, np.sign(t) * (2 - np.abs(t)) * decay

    def f(x):
        (a, da, dda), (b, db, ddb) = parts(x[0]), parts(x[1])
        return 2 * dda * b + 2 * np.sign(x[0] * x[1]) * da * db + 2 * a * ddb

    def exact(x):
        return parts(x[0])[0] * parts(x[1])[0]

    F, box, points = (
        fh.Linear(fh.checkerboard([[2, 1], [1, 2]], [[2, -1], [-1, 2]])),
        [(-1, -1), (1, 1)],
        2 * SQUARE - 1,
    )
    for degree, least in ((1, 1.8), (2, 3.4)):
        errors = [
            error(fh.solve_dirichlet(F, box, f, eps=2, n=n, degree=degree), exact, points)
            for n in (8, 16, 32)
        ]
        assert orders(errors).min() > least
    u = fh.solve_dirichlet(F, box, f, eps=2, tol=1e-6)
    assert error(u, exact, points) <= u.error_estimate <= 1e-6


def test_sign_and_derivatives():
    u = fh.solve_dirichlet(fh.Pucci(1, 2, sign=-1), f=6, g="1 + x1*x2 - 0.75*x1^2", probes=[[0.5, 1]])
    top = 0.75 + np.hypot(0.75, 1)  # of minus the Hessian
    v = fh.solve_dirichlet(
        fh.Pucci(1, 2, sign=-1), f=1.5 + 2 * top, g="1 + x1*x2 - 0.75*x1^2", probes=[[0.5, 0.5]]
    )
    assert u.probes == pytest.approx([1.3125], abs=1e-12)
    assert v.probes == pytest.approx([1.0625], abs=1e-10)
    np.testing.assert_allclose(v.gradient([0.2, 0.6]), [[0.3, 0.2]], atol=1e-9)
    np.testing.assert_allclose(v.hessian([0.2, 0.6]), [[[-1.5, 1], [1, 0]]], atol=1e-8)
    assert v.u.x.array.max() == pytest.approx(4 / 3, abs=0.01)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_scaling(size):
    one, other = (fh.solve_dirichlet(BENCHMARK, f=f, eps=0.5, n=4, probes=[0.4, 0.5]) for f in (1, size))
    assert other.probes == pytest.approx(size * one.probes, rel=1e-9, abs=0)
    small = fh.solve_dirichlet(
        BENCHMARK, [(0, 0), (size, size)], f=1, eps=size / 2, n=4, probes=[0.4 * size, 0.5 * size]
    )
    assert small.probes == pytest.approx(size**2 * one.probes, rel=1e-9, abs=0)


@pytest.mark.parametrize("eps", [0.25, 0.3, 1 / np.pi, 3.0])
def test_one_dimension_with_any_period(eps):
    """u'' is 1/2.5 or 1/3 by phase, so two integrations give u."""
    x = np.linspace(0, 1, 200_001)
    middle = (x[1:] + x[:-1]) / 2
    second = 1 / np.where(middle / eps % 1 < 0.5, 2.5, 3.0)
    exact = np.sum(second * np.where(middle < 0.4, middle * 0.6, 0.4 * (1 - middle))) / -200_000
    assert fh.solve_dirichlet(MAX_1D, f=1, eps=eps, dim=1)(0.4) == pytest.approx([exact], abs=1e-7)


def test_a_period_that_does_not_divide_the_box():
    """With A = a I the equation is Δu = 1/a, whose solution is a sine series."""
    k, x = np.pi * np.arange(1, 400), np.array([0.45, 0.6])
    edges = np.append(np.arange(0, 1, 0.15), 1)
    square_wave = (-1.0) ** np.arange(len(edges) - 1) @ -np.diff(np.cos(np.outer(edges, k)), axis=0) * 2 / k
    ones = (1 - np.cos(k)) * 2 / k
    source = 0.625 * np.outer(ones, ones) + 0.375 * np.outer(square_wave, square_wave)
    exact = -np.sin(k * x[0]) @ (source / np.add.outer(k**2, k**2)) @ np.sin(k * x[1])
    u = fh.solve_dirichlet(fh.Linear(fh.checkerboard(1, 4)), f=1, eps=0.3, probes=[x])
    assert abs(u.probes[0] - exact) <= u.error_estimate + 1e-8 < 1e-3 * abs(exact)


@pytest.mark.parametrize("cell_type", ["tensor", "simplex"])
def test_cube(cell_type):
    def exact(x):
        return np.exp(x[0]) + x[1] ** 2 * x[2]

    def f(x):
        return 2 * np.exp(x[0]) + 2 * x[2] + 2 * x[1]

    F = fh.Linear([[2, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    errors = [
        error(fh.solve_dirichlet(F, f=f, g=exact, n=n, cell_type=cell_type, estimate=False), exact, CUBE)
        for n in (4, 8)
    ]
    assert orders(errors)[0] > 1.8


def test_disc_and_ball():
    u = fh.solve_dirichlet(fh.Pucci(1, 2), "disc", f=1, probes=[[0, 0], [0.6, 0.8]])
    assert error(u, lambda x: (x[0] ** 2 + x[1] ** 2 - 1) / 8, DISC) <= u.error_estimate < 2e-5
    assert u.probes == pytest.approx([-1 / 8, 0], abs=2e-5)
    balls = [
        fh.solve_dirichlet(fh.Pucci(1, 1), "disc", f=1, dim=3, n=n, degree=2, estimate=False) for n in (8, 12)
    ]
    errors = [error(u, lambda x: ((x**2).sum(axis=0) - 1) / 8, CUBE - 0.5) for u in balls]
    assert orders(errors)[0] / np.log2(12 / 8) > 2.8


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_straight_sided_mesh_of_a_disc(degree):
    """Fixing w·t on each facet would leave an error of order one on every mesh."""

    def exact(x):
        return (x[0] ** 2 + x[1] ** 2 - 1) / 4 + x[0] * x[1]

    runs = [
        fh.solve_dirichlet(fh.Linear(), polygonal_disc(rings), f=1, g="x1*x2", degree=degree)
        for rings in (4, 8, 16)
    ]
    errors = [error(u, exact, DISC) for u in runs]
    assert orders(errors).min() > 1.7
    assert all(e <= u.error_estimate < 0.1 for e, u in zip(errors, runs, strict=True))


def test_true_corners():
    """On an equilateral triangle the product of the three distances solves Δu = const."""
    corners = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
    mesh = triangles(corners).refined().refined()

    def exact(x):
        return x[1] * (np.sqrt(3) * x[0] - x[1]) * (np.sqrt(3) * (1 - x[0]) - x[1])

    u = fh.solve_dirichlet(fh.Linear(), mesh, f=-2 * np.sqrt(3))
    assert error(u, exact, RNG.dirichlet([1, 1, 1], 50) @ corners) < 1e-10


@pytest.mark.parametrize("sides", [6, 8])
def test_obtuse_corners(sides):
    angle = 2 * np.pi * np.arange(sides) / sides
    mesh = triangles(np.vstack([[0, 0], np.column_stack([np.cos(angle), np.sin(angle)])]))
    for _ in range(3):
        mesh = mesh.refined()
    u = fh.solve_dirichlet(fh.Linear(), mesh, f=1, probes=[0, 0])
    # u is |z|²/4 plus a harmonic series with the polygon's symmetry, fitted along one side.
    z = np.linspace(1, np.exp(2j * np.pi / sides), 2000)
    centre = np.linalg.lstsq((z[:, None] ** (sides * np.arange(30))).real, -(np.abs(z) ** 2) / 4)[0][0]
    assert abs(u.probes[0] - centre) <= u.error_estimate


@pytest.mark.parametrize(
    "hole", [lambda c: (c > 0.5).all(axis=1), lambda c: (np.abs(c - 0.5) < 0.25).all(axis=1)]
)
def test_non_convex_domains_are_refused_in_3d(hole):
    boxes = np.indices((4, 4, 1)).reshape(3, -1).T
    cells = (boxes[:, None] + np.indices((2, 2, 2)).reshape(3, -1)[::-1].T) / 4
    cells = cells[~hole(cells.mean(axis=1)[:, :2])]
    mesh = merged("hexahedron", 1, cells, np.zeros(len(cells), dtype=int))
    with pytest.raises(fh.InputError, match="domain: not convex"):
        fh.solve_dirichlet(fh.Linear(), mesh, f=1)


def test_fixed_cells_per_period_tend_to_the_discrete_effective_operator():
    F = fh.Linear(fh.checkerboard(1, [[10, 0], [0, 1]]))
    limits = [fh.Linear(fh.solve_cell(F, np.eye(2), n=4).gradient), fh.Linear(np.diag([2.611436, 1]))]
    discrete, true = (fh.solve_dirichlet(limit, f=1, tol=1e-6)(SQUARE) for limit in limits)
    fine = [fh.solve_dirichlet(F, f=1, eps=eps, n=4) for eps in (1 / 8, 1 / 16, 1 / 32)]
    assert orders([np.abs(u(SQUARE) - discrete).max() for u in fine]).min() > 1.7
    stalled = np.abs(fine[-1](SQUARE) - true).max()
    assert 10 * np.abs(fine[-1](SQUARE) - discrete).max() < stalled <= fine[-1].error_estimate


def test_own_dolfinx_mesh():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, dolfinx.mesh.CellType.quadrilateral)
    u = fh.solve_dirichlet(BENCHMARK, mesh, f=1, eps=0.25, degree=1)
    assert u.u.function_space.mesh is mesh
    np.testing.assert_allclose(
        u(SQUARE), fh.solve_dirichlet(BENCHMARK, f=1, eps=0.25, n=4)(SQUARE), atol=1e-10
    )
    with pytest.raises(fh.InputError, match="too coarse for eps"):
        fh.solve_dirichlet(BENCHMARK, mesh, f=1, eps=0.1)


def test_images_and_meshes_as_microstructure():
    expected = fh.solve_dirichlet(BENCHMARK, f=1, eps=0.25, n=4)(SQUARE)
    F, pixels = fh.Pucci(1, {0: 0, 1: 2}), np.kron([[0, 1], [1, 0]], np.ones((2, 2), dtype=int))
    np.testing.assert_allclose(
        fh.solve_dirichlet(F, f=1, eps=0.25, n=4, image=pixels)(SQUARE), expected, atol=1e-10
    )
    cell = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, dolfinx.mesh.CellType.quadrilateral)
    np.testing.assert_allclose(
        fh.solve_dirichlet(BENCHMARK, f=1, eps=0.25, n=4, mesh=cell)(SQUARE), expected, atol=1e-10
    )


def test_an_unfitted_mesh_has_an_honest_error():
    F, box = fh.Pucci(1, fh.inclusion(0, 2)), [(0, 0), (1, 1 + 1e-6)]
    fitted = fh.solve_dirichlet(F, f=1, eps=0.5, tol=1e-3)
    unfitted = fh.solve_dirichlet(F, box, f=1, eps=0.5, n=16, degree=2)
    assert np.abs(fitted(SQUARE) - unfitted(SQUARE)).max() <= unfitted.error_estimate
    assert any("jump inside" in line for line in unfitted.warnings)


def test_a_narrow_source_is_not_missed():
    u = fh.solve_dirichlet(fh.Linear(), f="exp(-((x1 - 0.37)/1e-3)^2)", dim=1, tol=1e-3, probes=[0.8])
    assert u.probes == pytest.approx([-1e-3 * np.sqrt(np.pi) * 0.37 * 0.2], abs=u.error_estimate)


@pytest.mark.parametrize(
    ("harmonic", "options"),
    [
        (lambda z: z**1.5, {"n": 128}),
        (lambda z: (z - 0.37 + 0j) ** 1.5, {}),
        (lambda z: np.exp(z) + 0.01 * np.exp(-300 * (1 - 1j) * z), {}),
        (lambda z: 2j / np.pi * (z - 0.37) * np.log(z - 0.37 + 1e-300j), {"n": 128}),
    ],
)
def test_errors_that_are_local(harmonic, options):
    def exact(x):
        return harmonic(x[0] + 1j * np.abs(x[1])).real

    u = fh.solve_dirichlet(fh.Linear(), g=exact, **options)
    near = RNG.uniform(size=(3000, 2)) ** 3 / 20
    points = np.vstack([near, near + np.array([0.37, 0]), near * [-1, 1] + [0.37, 0]])
    assert error(u, exact, points) <= u.error_estimate


def test_a_curved_mesh_reaches_a_tolerance():
    u = fh.solve_dirichlet(fh.Linear(), Path(__file__).parents[2] / "meshes" / "disc.msh", f=1, tol=3e-5)
    assert error(u, lambda x: (x[0] ** 2 + x[1] ** 2 - 1) / 4, DISC) < 3e-5 / 4


def test_a_spent_budget_is_not_converged():
    with pytest.raises(fh.ConvergenceError, match="budget of 10,000") as caught:
        fh.solve_dirichlet(BENCHMARK, f=1, eps=0.25, tol=1e-6, max_dofs=10_000, probes=[0.5, 0.5])
    result = caught.value.result
    assert abs(result.probes[0] - -0.04779) <= result.error_estimate


@pytest.mark.parametrize(
    ("F", "options", "message"),
    [
        (STRIPED, {}, "eps: the coefficients vary"),
        (STRIPED, {"eps": -1}, "eps: must be positive"),
        (STRIPED, {"eps": 1e-12}, "max_dofs"),
        (STRIPED, {"eps": 0.5, "n": 1}, "too coarse for eps"),
        (STRIPED, {"eps": 0.5, "probes": [[2, 0]]}, r"probes: the point \(2, 0\) is outside"),
        (STRIPED, {"eps": 0.5, "domain": "disc", "probes": [[0.71, 0.71]]}, "outside the domain"),
        (STRIPED, {"eps": 0.5, "domain": "bx"}, "did you mean 'box'"),
        (STRIPED, {"eps": 0.5, "f": "log(x1 - 0.5)"}, "f: must be finite"),
        (STRIPED, {"eps": 0.5, "g": "y1"}, "g: .*unknown name 'y1'"),
        (QUADRATIC, {"eps": 0.5, "dim": 2}, "operator is 1D"),
    ],
)
def test_bad_input(F, options, message):
    with pytest.raises(fh.InputError, match=message):
        fh.solve_dirichlet(F, **options)
