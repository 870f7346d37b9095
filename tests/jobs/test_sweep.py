"""Sweeps agree with single solves, and save work where they can."""

import numpy as np
import pytest
from references import BENCHMARK, I2, QUADRATIC, STRIPED

import fehomog as fh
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
