"""Narrow features of a cell are resolved or reported. A scalar coefficient gives its harmonic mean."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import I2, SHEARED
from scipy.integrate import quad

import fehomog as fh
from fehomog.reference import laminate


def assert_harmonic(cell, mean_of_inverse):
    exact = np.eye(len(cell.Q)) / mean_of_inverse
    assert abs(cell.value - np.vdot(exact, cell.Q)) <= cell.error_estimate + 1e-12
    assert np.linalg.norm(cell.gradient - exact) <= cell.gradient_error + 1e-12


@pytest.mark.parametrize("options", [{}, {"n": 8}])
@pytest.mark.parametrize(("y1", "y2", "a"), [(0.3, 0.7, 1e-4), (0.61, 0.32, 0.01)])
def test_a_small_square(y1, y2, a, options):
    F = fh.Linear(f"where(abs(y1-{y1})<0.004 and abs(y2-{y2})<0.004, {a}, 1)")
    assert_harmonic(fh.solve_cell(F, I2, **options), 1 + 0.008**2 * (1 / a - 1))


def test_a_small_ball():
    F = fh.Linear("where(sqrt((y1-0.61)^2 + (y2-0.32)^2 + (y3-0.47)^2) < 0.02, 1e-3, 1)")
    assert_harmonic(fh.solve_cell(F, np.eye(3), tol=1e-3), 1 + 999 * 4 / 3 * np.pi * 0.02**3)


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99), st.floats(-6, -2.1), st.booleans())
def test_a_disc_of_any_size(y1, y2, exponent, fixed):
    r = 10**exponent
    F = fh.Linear(f"where(hypot(y1 - {y1}, y2 - {y2}) < {r}, {r * r}, 1)")
    cell = fh.solve_cell(F, I2, check=not fixed, **({"n": 8} if fixed else {"tol": 1e-3}))
    if cell.converged:
        assert_harmonic(cell, 1 + np.pi * (1 - r * r))


@pytest.mark.parametrize("Q", [I2, 0 * I2, 1 - I2])
def test_a_spike_at_any_Q(Q):
    cell = fh.solve_cell(fh.Linear("1/(1 + 1000*exp(-((y1-0.4)^2 + (y2-0.4)^2)/(2*0.003^2)))"), Q)
    assert_harmonic(cell, 1 + 2000 * np.pi * 0.003**2)
    assert cell.gradient_error < 1e-3


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("start", [0, 0.37])
def test_a_thin_layer(start, width):
    cell = fh.solve_cell(fh.Linear(f"where({start} < y1 < {start + width}, {width}, 1)"), I2)
    assert cell.value == pytest.approx(2 / (2 - width), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "a", "kinks"),
    [
        ("0.1 + sqrt(abs(y1-0.37))", lambda t: 0.1 + abs(t - 0.37) ** 0.5, [0.37]),
        ("0.1 + abs(sin(2*pi*(y1-0.1)))", lambda t: 0.1 + abs(np.sin(2 * np.pi * (t - 0.1))), [0.1, 0.6]),
    ],
)
def test_kinks_and_cusps(text, a, kinks):
    cell = fh.solve_cell(fh.Linear(text), I2, tol=1e-6)
    assert_harmonic(cell, quad(lambda t: 1 / a(t), 0, 1, points=kinks, epsabs=1e-13, epsrel=1e-13)[0])
    assert cell.dofs < 50_000


def test_an_oblique_kink():
    F = fh.Pucci("0.5 + abs(sin(pi*(y1 + 2*y2)))", 1)
    cell = fh.solve_cell(F, SHEARED, tol=1e-6)
    assert abs(cell.value - laminate(F, SHEARED, (1, 2)).value) <= cell.error_estimate


@pytest.mark.parametrize("cell", [{"image": np.eye(3, dtype=int)}, {"mesh": "meshes/inclusion.msh"}])
def test_a_spike_on_a_given_cell(cell, request):
    cell = {key: request.config.rootpath / v if key == "mesh" else v for key, v in cell.items()}
    F = fh.Linear("1/(1 + 1e5*exp(-((y1-0.21)^2 + (y2-0.13)^2)/(2*0.001^2)))")
    assert_harmonic(fh.solve_cell(F, I2, **cell), 1 + 0.2 * np.pi)
