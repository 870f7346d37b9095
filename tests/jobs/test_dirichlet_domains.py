"""Dirichlet problems on polygons, with holes, on faceted curves and on polyhedra."""

from itertools import product

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import fehomog as fh
from benchmarks.honesty import __main__ as honesty
from fehomog.geometry.meshdata import MeshData, merged
from fehomog.geometry.shapes import shape

L_SHAPE = [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]]


def regular(sides):
    angle = 2 * np.pi * np.arange(sides) / sides
    return np.column_stack([np.cos(angle), np.sin(angle)])


def centre_of_regular(sides):
    """u(0) for Δu = 1, from the Schwarz–Christoffel map Σ aₖ z^(kn+1): a quarter of Σ aₖ²."""
    k = np.arange(1, 10**6)
    a = np.append(1, np.cumprod((k - 1 + 2 / sides) / k) / (k * sides + 1))
    radius = a.sum() + a[-1] * k[-1] / (1 - 2 / sides)  # with the tail of the series
    return -(a @ a) / radius**2 / 4


def worst(u, exact):
    """The error at points in every cell, however small."""
    X = np.random.default_rng(0).dirichlet([0.4] * 3, 6)[:, 1:]
    geometry, values = u.fields.mesh.geometry, u.fields.piece("u")
    x = geometry.on_cells(geometry.weights(X)).reshape(-1, 2)
    return np.abs(values.on_cells(values.weights(X)).ravel() - exact(x.T)).max()


@pytest.mark.parametrize(
    ("F", "domain", "point", "value", "known"),
    [
        (fh.Linear(), regular(10), [0, 0], -0.2328086, 1e-7),
        (fh.Linear(), L_SHAPE, [-0.5, 0.5], -0.13105, 5e-6),
        (fh.Pucci(1, 2), {"vertices": L_SHAPE}, [-0.5, 0.5], -0.048306, 3e-6),
    ],
)
def test_reference_polygons(F, domain, point, value, known):
    u = fh.solve_dirichlet(F, domain, f=1, tol=1e-4, probes=[point])
    assert abs(u.probes[0] - value) <= u.error_estimate + known
    assert u.dofs < 30_000


@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"tol": 1e-3}])
@pytest.mark.parametrize(("sides", "runs"), [(10, True), (20, True), (24, False)])
def test_the_estimate_covers_the_mesh_as_given(sides, runs, options):
    mesh = fh.Polygon(regular(sides)).mesh()
    u = fh.solve_dirichlet(fh.Linear(), mesh.refined() if runs else mesh, f=1, probes=[0, 0], **options)
    assert (
        abs(u.probes[0] - centre_of_regular(sides))
        <= u.error_estimate
        < (3e-5 if runs and not options else 0.02)
    )
    assert any("stand for a curved" in line for line in u.warnings) == (not runs and "tol" in options)


def test_a_re_entrant_corner_in_the_maximum_norm():
    """On DOLFINx's quadrilaterals, and for an operator that makes the angle wider still."""
    root = np.array([[1, 0.5], [0.5, 1]])

    def exact(x):
        z = np.array([1, 1j]) @ np.linalg.solve(root, x)
        start, end = np.angle([1 - 0.5j, 0.5 - 1j]) + np.array([0, 2 * np.pi])
        angle = (np.angle(z) - start + 0.3) % (2 * np.pi) - 0.3
        return np.abs(z) ** (np.pi / (end - start)) * np.sin(np.pi * angle / (end - start))

    whole = dolfinx.mesh.create_rectangle(
        MPI.COMM_WORLD, [[-1, -1], [1, 1]], [4, 4], dolfinx.mesh.CellType.quadrilateral
    )
    cells = dolfinx.mesh.locate_entities(whole, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    middles = dolfinx.mesh.compute_midpoints(whole, 2, cells)
    mesh = dolfinx.mesh.create_submesh(whole, 2, cells[(middles[:, 0] < 0) | (middles[:, 1] > 0)])[0]
    u = fh.solve_dirichlet(fh.Linear(root @ root), mesh, g=exact, tol=1e-3)
    assert worst(u, exact) <= u.error_estimate <= 30 * worst(u, exact)


def test_each_hole_keeps_its_own_level():
    """Only the levels of g tell this solution from others; the Laplacian alone would not notice them."""
    A, centres = np.diag([1.0, 4.0]), np.array([[-0.5, 0.5], [0.5, 0.5]])

    def exact(x):
        first, second = (np.log((x[0] - a) ** 2 + (x[1] - b) ** 2 / 4) for a, b in centres)
        return first - 2 * second

    domain = fh.Polygon(L_SHAPE, [centres[0] + 0.2 * regular(3), centres[1] + 0.01 * regular(4)])
    u = fh.solve_dirichlet(fh.Linear(A), domain, g=exact, tol=1e-4)
    assert worst(u, exact) <= u.error_estimate
    with pytest.raises(fh.InputError, match="outside the domain"):
        u(centres[0])


@pytest.mark.parametrize("options", [{}, {"tol": 1e-5}])
def test_a_curved_annulus(options):
    def exact(x):
        return -1 / np.hypot(*x)

    t = (np.indices((4, 48)).reshape(2, -1).T[:, None] + shape("quadrilateral", 2).nodes) / (4, 48)
    z = 0.4 ** t[..., 0] * np.exp(2j * np.pi * t[..., 1])
    mesh = merged("quadrilateral", 2, np.stack([z.real, z.imag], axis=2), np.zeros(len(z), dtype=int))
    u = fh.solve_dirichlet(fh.Pucci(1, 1), mesh, g=exact, **options)
    assert worst(u, exact) <= u.error_estimate < 2e-3


def test_a_sharp_corner():
    corners = np.array([[0, 0], [1, 0], [1, 0.2]])
    u = fh.solve_dirichlet(
        fh.Linear(), corners, f="-2*x1 - 0.4*x2 + 2*(1 - 0*x1)", tol=1e-3, g="x1^2 - x1^3/3 - x2^3/15"
    )
    assert worst(u, lambda x: x[0] ** 2 - x[0] ** 3 / 3 - x[1] ** 3 / 15) < 1e-9


def test_a_looser_tolerance_costs_no_more():
    runs = [fh.solve_dirichlet(fh.Pucci(1, 2), L_SHAPE, f="1 + x1", tol=tol) for tol in (3e-2, 3e-3, 3e-4)]
    assert [u.dofs for u in runs] == sorted(u.dofs for u in runs)


def test_a_polygon_at_a_fixed_resolution():
    u = fh.solve_dirichlet(fh.Linear(), L_SHAPE, f=1, n=8, degree=2, probes=[-0.5, 0.5])
    assert abs(u.probes[0] + 0.13105) <= u.error_estimate


def test_a_convex_polyhedron():
    """A hexagonal prism, with the singular solution of one of its edges."""

    def exact(x):
        return ((1 - x[0] - 1j * x[1]) ** 1.5).real + (x**2).sum(axis=0) / 6

    rhombi = np.vstack([[0, 0], regular(6)])[[[0, 1, 3, 2], [0, 3, 5, 4], [0, 5, 1, 6]]]
    cells = np.array([[[*corner, height] for height in (0, 1) for corner in rhombus] for rhombus in rhombi])
    u = fh.solve_dirichlet(fh.Linear(), merged("hexahedron", 1, cells, [0] * 3), f=1, g=exact, tol=5e-3)
    x = np.concatenate(np.random.default_rng(0).dirichlet([0.2] * 8, 300) @ cells)
    assert np.abs(u(x) - exact(x.T)).max() <= u.error_estimate


def test_an_octahedron_converges_along_its_edges():
    """The value is that of Galerkin's method for u itself, at degree 5 on graded meshes, to 2e-6."""
    signs = np.array(list(product((1, -1), repeat=3)))
    cells = signs[:, None] * np.eye(4, 3)
    u = fh.solve_dirichlet(fh.Linear(), merged("tetrahedron", 1, cells, [0] * 8), f=1, tol=1e-3)
    assert abs(u([0, 0, 0])[0] + 0.070284) <= u.error_estimate and u.dofs < 100_000


@pytest.mark.parametrize("limit", [0, 10**6])
def test_the_estimate_counts_what_the_space_of_u_lacks(limit, monkeypatch):
    """w is nearly exact here. u is not, on curved cells or without its one degree more."""
    monkeypatch.setattr("fehomog.fem.scheme.potential._RICH_LIMIT", limit)
    assert honesty.run("fine", 0, 60).failures == []


@pytest.mark.parametrize(("centre", "angle"), [(0j, 0), (0.3 + 0.7j, 0), (100.1 + 3j, 1)])
def test_g_may_jump_just_outside_the_boundary(centre, angle):
    """The textbook's solution on the L, whose branch cut lies along a side."""
    turn = np.exp(1j * angle)

    def exact(x):
        z = (x[0] + 1j * x[1] - centre) / turn
        return np.abs(z) ** (2 / 3) * np.sin(2 / 3 * (np.angle(z) % (2 * np.pi)))

    corners, z = (centre + turn * (np.array(x) @ [1, 1j]) for x in (L_SHAPE, [[-0.5, 0.5], [0.5, 0.01]]))
    u = fh.solve_dirichlet(fh.Linear(), np.c_[corners.real, corners.imag], g=exact, tol=1e-4)
    assert np.abs(u(np.c_[z.real, z.imag]) - exact([z.real, z.imag])).max() <= u.error_estimate


@pytest.mark.parametrize(
    ("domain", "g"), [("box", "sqrt(x2*(1 - x2))"), ([[0, 0], [1, 0], [0, 1]], "sqrt(1 - x1 - x2)")]
)
def test_g_need_have_no_value_outside(domain, g):
    u = fh.solve_dirichlet(fh.Linear(), domain, g=g, tol=1e-2)
    assert abs(u([0, 0.5])[0] - (0.5 if domain == "box" else 0.5**0.5)) <= u.error_estimate


def test_a_slit():
    points = np.array([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, 0.0]])
    cells = np.array([[0, i, i + 1] for i in range(1, 6)])

    def exact(x):
        return np.sqrt(np.abs(np.hypot(*x) - x[0]) / 2)

    mesh = MeshData("triangle", 1, points, cells, np.zeros(5, dtype=int))
    u = fh.solve_dirichlet(fh.Linear(), mesh, g="sqrt(abs(hypot(x1, x2) - x1)/2)", tol=1e-2)
    assert worst(u, exact) <= u.error_estimate
