"""Fitted meshes, against exact areas and volumes."""

from math import pi
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fehomog as fh
from fehomog.geometry.meshdata import merged
from fehomog.geometry.soundness import check_mesh
from fehomog.geometry.triangulation import Refinement, Triangulation, of_grid
from fehomog.media.coefficient import Field
from fehomog.media.features import survey
from fehomog.media.fitting.fitted import fit_cell, fit_domain
from fehomog.media.medium import Medium
from fehomog.media.shapes.traced import traced
from fehomog.readers.meshes.meshfile import read_mesh

MESHES = Path(__file__).parents[2] / "meshes"
GYROID = "sin(2*pi*y1)*cos(2*pi*y2) + sin(2*pi*y2)*cos(2*pi*y3) + sin(2*pi*y3)*cos(2*pi*y1)"


def fit_of(a, dim=2, cell=None):
    medium = Medium(fh.Linear(a, cell=cell), dim)
    return fit_cell(medium, survey(medium))


def halved(fit, mesh):
    return fit.snapped(Refinement.of(mesh).bisected(np.arange(len(mesh)), True).mesh)


def integral(fit, mesh, values=None):
    """Of the coefficient, or of `values(x, regions)`, on the mesh; and what the slivers say is missing."""
    values = values or (lambda x, regions: fit.sample(x, regions)["A"][:, 0, 0])
    X, weights = mesh.shape.quadrature(5)
    jacobians = np.linalg.det(mesh.shape.gradients(X) @ (mesh.nodes - mesh.nodes[:, :1])[:, None])
    assert (jacobians * jacobians[:, :1] > 0).all()
    x = (mesh.shape.values(X) @ mesh.nodes).reshape(-1, mesh.dim)
    total = values(x, mesh.phases.repeat(len(X))) @ (np.abs(jacobians) * weights).ravel()
    cells, x, volumes, true = fit.slivers(mesh)
    return total, volumes * (values(x, true) - values(x, mesh.phases[cells]))


def check(fit, exact, error, values=None):
    """The mesh is within `error`, and the slivers tell most of what it lacks."""
    total, missing = integral(fit, fit.mesh, values)
    assert abs(total - exact) <= error
    assert abs(total + missing.sum() - exact) <= 0.1 * np.abs(missing).sum() + 1e-10


def lens(r, d):
    return 2 * r * r * np.arccos(d / 2 / r) - d / 2 * np.sqrt(4 * r * r - d * d)


def blind(function):
    """The function, made to refuse symbols."""
    return lambda y: function(np.array(y, dtype=float))


@pytest.mark.parametrize(
    ("dim", "condition", "share", "error"),
    [
        (1, "sin(2*pi*y1) > 0.5", 1 / 3, 1e-12),
        (2, "frac(y1 + 2*y2 + 0.123) < 0.3", 0.3, 1e-12),
        (2, "frac(y1 + y2 + 0.123) < 1e-3", 1e-3, 1e-12),
        (2, "exp(-(frac(y1 + y2 + 0.123) - 0.5)^2/1e-14) > 1/e", 2e-7, 1e-12),
        (2, "abs(y1 - 0.47) + abs(y2 - 0.52) < 0.3", 0.18, 1e-12),
        (2, "y2 > 0.2 and y2 < 2*y1 - 0.2 and y1 + y2 < 1.15", 0.1875, 1e-12),
        (2, "sin(2*pi*(y1 + y2 + 0.1)) * sin(2*pi*(y1 - y2)) > 0", 0.5, 1e-12),
        (2, "mod(floor(3*(y1 + y2)) + floor(y1 - y2), 2)", 0.5, 1e-12),
        (2, "(y1 + y2 - 1)^2/0.25 + (y1 - y2)^2/0.04 < 1", 0.05 * pi, 1e-4),
        (2, "hypot(y1, y2) < 0.6", 0.09 * pi, 1e-4),
        (2, "hypot(y1 - 0.5, y2 - 0.5) < 0.5", pi / 4, 1e-4),
        (2, "hypot(y1 - 0.31, y2 - 0.72) < 1e-3", 1e-6 * pi, 1e-8),
        (2, "abs(hypot(y1 - 0.5, y2 - 0.45) - 0.3) < 0.002", 0.0024 * pi, 1e-4),
        (2, "hypot(y1 - 0.5, y2 - 0.5) < 0.3 + 0.08*cos(5*atan2(y2 - 0.5, y1 - 0.5))", 0.0932 * pi, 1e-3),
        (
            2,
            "tanh(min(hypot(y1 - 0.4, y2 - 0.47), hypot(y1 - 0.63, y2 - 0.47)) - 0.2) < 0",
            0.08 * pi - lens(0.2, 0.23),
            3e-4,
        ),
        (3, "abs(y1 - 0.47) + abs(y2 - 0.52) + abs(y3 - 0.45) < 0.3", 0.036, 1e-12),
        (3, f"{GYROID} > 0", 0.5, 1e-4),
        (3, "(frac(y1 + 0.21) - 0.5)^2 + (y2 - 0.4)^2 + (y3 - 0.6)^2 < 0.09", 0.036 * pi, 1e-3),
    ],
)
def test_shapes_have_their_volumes(dim, condition, share, error):
    fit = fit_of(f"1 + ({condition})", dim)
    assert fit.piecewise_constant
    check(fit, 1 + share, error)
    check_mesh("mesh", merged(fit.mesh.cell_type, 2, fit.mesh.nodes, fit.mesh.phases))


@settings(max_examples=6)
@given(st.floats(0, 1), st.floats(0, 1), st.floats(0.03, 0.2), st.floats(0.05, 0.999), st.floats(0, 7))
def test_overlapping_discs_anywhere_on_the_torus(x, y, r, apart, angle):
    centres = [(x, y), (x + 2 * r * apart * np.cos(angle), y + 2 * r * apart * np.sin(angle))]
    discs = [f"hypot(frac(y1 - {a} + 0.5) - 0.5, frac(y2 - {b} + 0.5) - 0.5) < {r}" for a, b in centres]
    check(fit_of(f"1 + ({' or '.join(discs)})"), 1 + 2 * pi * r * r - lens(r, 2 * r * apart), 0.01 * r * r)


@pytest.mark.parametrize("depth", [1e-2, 1e-3, -1e-4])
def test_a_cap_through_a_face_is_found(depth):
    check(fit_of(f"1 + (hypot(frac(y1 + {0.2 + depth}) - 0.5, y2 - 0.43) < 0.3)"), 1 + 0.09 * pi, 2e-4)


def test_refinements_converge_at_fourth_order():
    fit = fit_of("1 + (hypot(y1 - 0.43, y2 - 0.52) < 0.3)")
    meshes = [fit.mesh]
    for _ in range(3):
        meshes.append(halved(fit, meshes[-1]))
    errors = np.array([integral(fit, mesh)[0] - 1 - 0.09 * pi for mesh in meshes])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(4, abs=0.3)


def test_kinks_are_followed():
    fit = fit_of("1 + abs(y1 + y2 - 0.9) + max(y1, 2*y2)")
    assert not fit.piecewise_constant
    check(fit, 1 + 0.1 + 0.9**3 / 3 + 13 / 12, 1e-12)


def test_a_point_across_the_interface_gets_its_own_sides_value():
    fit = fit_of("where(hypot(y1 - 0.5, y2 - 0.5) < 0.25, 5 + y1, 1 + y2)")
    inner = fit.mesh.phases[np.linalg.norm(fit.mesh.nodes.mean(axis=1) - 0.5, axis=1).argmin()]
    assert fit.sample(np.array([[0.7501, 0.5]]), inner[None])["A"][0, 0, 0] == pytest.approx(5.75, abs=1e-3)


def test_functions_in_plain_numpy_get_exact_corners():
    def diamond(y):
        a = np.ones_like(y[0])
        a[np.abs(y - np.array([[0.47], [0.52]])).sum(axis=0) < 0.3] = 2
        return np.array([[a, 0 * a], [0 * a, a]])

    fit = fit_of(diamond)
    check(fit, 1.18, 1e-12)


def test_a_wrong_reading_of_a_function_is_not_used():
    assert not traced(lambda y: y[0] > y[0].max() / 2, np.linspace(0, 1, 50)[:, None])[1]


@pytest.mark.parametrize(
    ("function", "exact", "error"),
    [
        (lambda y: np.where(np.hypot(y[0] - 0.5, y[1] - 0.45) < 0.25, 3 + y[0], 1), 1 + 2.5 * pi / 16, 2e-5),
        (lambda y: 1 + (abs(y[0] - 0.47) + abs(y[1] - 0.52) < 0.3), 1.18, 1e-7),
        (lambda y: np.where(y[0] + y[1] < 0.9, 3, 1 + (y[0] > y[1])), 3 * 0.405 + 1.5 * 0.595, 1e-6),
    ],
)
def test_other_functions_are_fitted_by_side_tests(function, exact, error):
    fit = fit_of(blind(function))
    assert integral(fit, fit.mesh)[0] == pytest.approx(exact, abs=error)


def test_formulas_on_tiles_and_on_a_mesh():
    disc = "(hypot(y1 - 0.5, y2 - 0.5) < 0.3)"
    check(fit_of(fh.checkerboard(f"1 + {disc}", 3)), 2 + 0.045 * pi, 2e-4)
    cell = fh.MeshCell(MESHES / "inclusion.msh")
    fit = fit_of({"matrix": 1, "inclusion": "2 + (y1 + 0.3*y2 > 0.65)"}, cell=cell)
    share = cell.fractions(2)[1]
    check(fit, share, 1e-12, lambda _, regions: 1.0 * (fit.phases(regions) == cell.names["inclusion"]))
    assert integral(fit, fit.mesh)[0] == pytest.approx(1 + 1.5 * share, abs=1e-6)


@pytest.mark.parametrize(
    ("a", "mean", "error"),
    [
        (lambda: fh.checkerboard(1, 2), 1.5, 1e-12),
        (lambda: fh.inclusion(1, 2, 0.3), 1 + 0.09 * pi, 3e-4),
        (lambda: "1 + (y1 + y2 < 0.7)", 1.245, 1e-12),
        (lambda: fh.MeshCell(MESHES / "inclusion.msh").coefficient({1: 1, 2: 2}), 1 + pi / 16, 5e-5),
        (lambda: "1 + (x1 + x2 < 0.92)", 1.245, 1e-12),
        (lambda: lambda y, x: 1 + (x[0] > 0.61) * (y[0] < y[1]), 1.25, 1e-12),
    ],
)
def test_periods_in_a_box(a, mean, error):
    medium = Medium(fh.Linear(a()), 2)
    box = of_grid([np.linspace(0.11, 1.11, 4)] * 2, False)
    fit = fit_domain(box, medium, 1 if isinstance(medium.cell, fh.MeshCell) else 1 / 2)
    assert integral(fit, fit.mesh)[0] == pytest.approx(mean, abs=error)


def test_a_field_in_a_curved_domain():
    data = read_mesh(MESHES / "disc.msh")
    f = Field("f", "(x1 > 0.1*x2) + (hypot(x1 - 0.37, x2 - 0.21) < 0.05)", 2, letter="x")
    fit = fit_domain(Triangulation.of(data), None, None, [f])
    mesh = halved(fit, fit.mesh)
    assert integral(fit, mesh, lambda x, _: np.ones(len(x)))[0] == pytest.approx(data.volume(), abs=1e-12)
    total = integral(fit, mesh, lambda x, regions: f(fit.inside(x, regions)))[0]
    assert total == pytest.approx(data.volume() / 2 + 0.0025 * pi, abs=2e-6)


def test_a_function_is_only_called_in_the_domain():
    def f(x):
        x = np.array(x, dtype=float)
        assert (np.hypot(*x) < 1 + 1e-9).all()
        return 1.0 * (x[0] > 0.1 * x[1])

    data, field = read_mesh(MESHES / "disc.msh"), Field("f", f, 2, letter="x")
    fit = fit_domain(Triangulation.of(data), None, None, [field])
    total = integral(fit, fit.mesh, lambda x, regions: field(fit.inside(x, regions)))[0]
    assert total == pytest.approx(data.volume() / 2, abs=2e-6)


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("(max(abs(y1 - 0.7), abs(y2 - 0.55)) < 0.3) + (abs(y1 - 0.65) + abs(y2 - 0.5) < 0.35)", 0.605),
        ("(frac(y1 + 0.9418) > 0.5 + 0.1*(frac(y2 + 0.1) - 0.5)) + (frac(y1 + 2*y2 + 0.992) < 0.58)", 1.08),
    ],
)
def test_inner_switches_that_run_along_facets(formula, exact):
    check(fit_of(f"1 + {formula}"), 1 + exact, 1e-12)


def test_a_thin_ring_and_a_cusp_converge():
    x, y = "frac(y1 - 0.637) - 0.5", "frac(y2 - 0.27) - 0.5"
    for condition, share in (
        (f"abs(hypot({x}, {y}) - 0.3) < 1e-4", 1.2e-4 * pi),
        (f"hypot({x}, {y}) < 0.5", pi / 4),
    ):
        fit = fit_of(f"1 + ({condition})")
        assert integral(fit, halved(fit, halved(fit, fit.mesh)))[0] == pytest.approx(1 + share, abs=3e-7)


def test_too_much_detail_gives_no_mesh(monkeypatch):
    monkeypatch.setattr("fehomog.geometry.fitting.mesher.MAX_CELLS", 500)
    assert fit_of("1 + (sin(40*y1) + sin(37*(y1 + y2)) > 0.3)") is None
