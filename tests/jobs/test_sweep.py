"""Sweeps agree with single solves, and save work where they can."""

import numpy as np
import pytest
from concave import Concave
from references import BENCHMARK, I2, QUADRATIC, SHEARED, STRIPED

import fehomog as fh
from fehomog.adapt.cell.steps import CellSolver
from fehomog.reference import laminate, pucci_stripes

AXIS = np.linspace(-2, 2, 5)


def test_eigenvalue_grid_on_stripes():
    result = fh.sweep(STRIPED, fh.eigenvalue_grid(AXIS, AXIS[1:], angle=0.4))
    assert result.values.shape == (5, 4)
    assert result.solves == 15
    for point in result.points:
        assert point.value == pytest.approx(pucci_stripes(point.Q, 2).value, abs=1e-11)
    R = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
    np.testing.assert_allclose(result.points[1].Q, R.T @ np.diag([-2, 0]) @ R)


@pytest.mark.parametrize(
    ("F", "solves"),
    [
        (BENCHMARK, 17),
        (fh.MaxLinear(1, 1, fh.checkerboard(1, [[3, 1], [1, 1]]), h=0.7, sign=-1), 17),
        (fh.Bellman([(fh.checkerboard(1, 2), 0), ([[3, 0], [0, 1]], fh.checkerboard(-1, 0.5))]), 25),
    ],
)
def test_points_match_single_solves(F, solves):
    result = fh.sweep(F, fh.eigenvalue_grid(AXIS, AXIS, angle=0.3), tol=1e-3)
    assert result.solves == solves
    for point in result.points[::2]:
        cell = fh.solve_cell(F, point.Q, tol=3e-5)
        assert abs(point.value - cell.value) <= point.error_estimate + cell.error_estimate
        assert point.error_estimate <= 1e-3 * (
            np.linalg.norm(point.gradient) * np.linalg.norm(point.Q) + abs(point.h_bar)
        )
        if abs(np.linalg.det(point.Q)) > 1e-9:  # elsewhere F̄ may have a kink
            np.testing.assert_allclose(point.gradient, cell.gradient, atol=0.02)


@pytest.mark.parametrize("method", ["fem", "fd"])
def test_list_in_one_dimension(method):
    result = fh.sweep(QUADRATIC, [3, -1, 0, 0.5, 3], method=method)
    assert result.values == pytest.approx(
        [laminate(QUADRATIC, q).value for q in (3, -1, 0, 0.5, 3)], abs=1e-10
    )


def test_a_failing_point_does_not_lose_the_others():
    with pytest.raises(fh.ConvergenceError, match="1 of 2 points") as caught:
        fh.sweep(BENCHMARK, [I2, -I2], tol=1e-8, max_dofs=5000)
    np.testing.assert_allclose(caught.value.result.values, [np.nan, -2])


LINE = fh.eigenvalue_grid(np.linspace(-1, 2, 36), [0.7], angle=0.5)


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"n": 6, "degree": 2}])
def test_shared_meshes_are_honest_on_a_laminate(options):
    F = fh.Pucci("2 + sin(2*pi*y1)", "1.5 + cos(2*pi*y1)")
    for point in fh.sweep(F, LINE, **options).points[1::4]:
        exact = laminate(F, point.Q)
        assert abs(point.value - exact.value) <= point.error_estimate
        assert np.linalg.norm(point.gradient - exact.gradient) <= point.gradient_error
        assert np.vdot(point.gradient, point.Q) + point.h_bar == pytest.approx(point.value, abs=1e-13)


@pytest.mark.parametrize("cell_type", ["tensor", "simplex"])
def test_few_points_go_through_the_whole_loop(monkeypatch, cell_type):
    """The path ends at the matrix of the reference value."""
    solves, solve = [], CellSolver.solve
    monkeypatch.setattr(CellSolver, "solve", lambda *args, **more: solves.append(1) or solve(*args, **more))
    path = [SHEARED + np.diag([0, t]) for t in np.linspace(1, 0, 96)]
    last = fh.sweep(BENCHMARK, path, tol=1e-3, cell_type=cell_type).points[-1]
    assert len(solves) < len(path) / 4
    assert abs(last.value - 0.8009553) <= last.error_estimate
    assert np.linalg.norm(last.gradient - [[1.687291, 0.167896], [0.167896, 1.054232]]) <= last.gradient_error


@pytest.mark.parametrize(("sign", "method"), [(1, "fem"), (-1, "fem"), (-1, "fd")])
def test_frozen_variables(sign, method, tmp_path):
    """In 1D, ρ ∝ 1/A."""
    F = fh.Linear(
        {0: "1 + x1", 1: 3}, drift=[{0: 2, 1: 0}], discount={0: 0, 1: 4}, sign=sign, cell=fh.Stripes()
    )
    options = {"p": [0.5], "u": 2, "x": [0.5], "method": method, "out": tmp_path}
    for point in fh.sweep(F, [-1, 2], **options).points:
        assert point.value == pytest.approx(sign * (2 * point.Q[0, 0] + 4 / 3 * 0.5 - 4 / 3 * 2))
        assert [*point.b_bar, point.c_bar] == pytest.approx([sign * 4 / 3] * 2)
    assert fh.sweep(F, [-1, 2], **options).resumed == 2
    with pytest.raises(fh.InputError, match="different problem"):
        fh.sweep(F, [-1, 2], **options | {"u": 1})


def test_an_operator_that_hides_that_it_is_not_convex():
    F = Concave(a=fh.stripes(1, 2), dim=1)
    with pytest.raises(fh.InputError, match="Concave is not convex"):
        fh.sweep(F, [-1, 1])
    F.convex = False
    assert fh.sweep(F, [-1, 1]).values == pytest.approx([-4, 4 / 3])


def test_doubts_about_the_medium_are_passed_on():
    F = fh.Linear(np.arange(1.0, 6), cell=fh.ImageCell(np.arange(4)))
    assert fh.sweep(F, [1]).warnings == fh.solve_cell(F, 1).warnings != []


def test_gradient_error_covers_a_policy_that_switches_near_corners():
    """Ā moves erratically from mesh to mesh here, while the value does not."""
    F = fh.Bellman([{"A": 1}, {"A": fh.checkerboard([[3, 0], [0, 1]], [[2, 1], [1, 2]]), "h": -1}])
    axis = np.linspace(-0.2, 0.6, 5)
    for point in fh.sweep(F, fh.eigenvalue_grid(axis, axis + 1.2, angle=0.3)).points[10:15]:
        fine = fh.solve_cell(F, point.Q, tol=1e-6, max_dofs=80_000, check=False)
        assert np.linalg.norm(point.gradient - fine.gradient) <= point.gradient_error
