"""Given policies, the bounds by linearization, and the methods side by side."""

import numpy as np
import pytest
from references import BENCHMARK, I2, MAX_1D, QUADRATIC, SHEARED, STRIPED

import fehomog as fh

ALONG_Y1 = np.diag([1.5, 4 / 3 * 0.75])  # Ā on stripes for the control e1: the harmonic mean of 1 and 3


@pytest.mark.parametrize(
    "policy",
    [
        [1, 0],
        [[1, 0], [0, 0]],
        {0: [0, 1], 1: [-1, 0]},
        ["cos(0*y1)", 0],
        lambda y: [np.ones(y.shape[1]), 0 * y[0]],
    ],
)
def test_a_given_policy(policy):
    cell = fh.invariant_measure(STRIPED, policy, SHEARED)
    np.testing.assert_allclose(cell.gradient, ALONG_Y1, atol=1e-10)
    assert sorted(set(cell.measure.x.array.round(8))) == [0.5, 1.5]
    for Q in (SHEARED, I2, -I2):
        assert cell.lower_bound(Q) <= fh.solve_cell(STRIPED, Q).value + 1e-10


def test_a_given_policy_with_a_source():
    cell = fh.invariant_measure(QUADRATIC, 0.5, 3)
    assert (cell.gradient[0, 0], cell.h_bar) == pytest.approx((1.5, -1.125), abs=1e-12)


def test_the_optimal_policy_gives_the_value_back():
    cell = fh.solve_cell(BENCHMARK, SHEARED)
    again = fh.invariant_measure(BENCHMARK, cell.policy, SHEARED)
    assert again.value == pytest.approx(cell.value, abs=1e-9)
    np.testing.assert_allclose(again.measure.x.array, cell.measure.x.array, atol=1e-5)


@pytest.mark.parametrize(("F", "policy"), [(STRIPED, [2, 0]), (STRIPED, 1), (MAX_1D, 2), (QUADRATIC, -1)])
def test_a_policy_outside_the_control_set_is_refused(F, policy):
    with pytest.raises(fh.InputError, match="policy: outside the control set"):
        fh.invariant_measure(F, policy)


def test_bounds_on_stripes():
    Q = np.array([[1, -0.7], [-0.7, -0.3]])
    bounds = fh.lower_bounds(STRIPED, Q)
    v = np.linalg.eigh(Q)[1][:, -1]
    assert bounds.linearization.value == pytest.approx(
        np.trace(Q) + 2 * (v @ Q @ v) / (2 + 2 * v[0] ** 2), abs=1e-12
    )
    assert bounds.constant.value == pytest.approx(1.4363961030679, abs=1e-8)


def test_the_constant_control_is_optimal_in_the_papers_1d_examples():
    assert fh.lower_bounds(QUADRATIC, 3).constant.value == pytest.approx(3.697224362268, abs=1e-8)
    assert fh.lower_bounds(MAX_1D, 1).constant.value == pytest.approx(30 / 11, abs=1e-12)


@pytest.mark.parametrize(
    ("F", "Q"),
    [
        (BENCHMARK, SHEARED),
        (fh.PucciMax(1, "2 + sin(2*pi*y1)*sin(2*pi*y2)", sign=-1), SHEARED),
        (fh.Pucci(1, fh.stripes(0, 2)), [[1, 0.3, 0.2], [0.3, 0, 0.5], [0.2, 0.5, -1]]),
    ],
)
def test_bounds_lie_below_the_value(F, Q):
    cell, bounds = fh.solve_cell(F, Q, tol=1e-3), fh.lower_bounds(F, Q, tol=1e-3)
    for bound in (bounds.linearization, bounds.constant):
        assert 0.5 * cell.value < bound.value <= cell.value + cell.error_estimate + bound.error_estimate


@pytest.mark.parametrize("method", ["fd", "lp"])
def test_the_other_methods_agree(method):
    F = fh.Pucci(1, fh.checkerboard(0, 2), sign=-1)
    cell = fh.solve_cell(F, -SHEARED, method=method, n=16)
    assert abs(cell.value - 0.8009553) <= cell.error_estimate < 0.1
    np.testing.assert_allclose(
        cell.gradient, -np.array([[1.687291, 0.167896], [0.167896, 1.054232]]), atol=0.02
    )
    assert cell.measure.x.array.mean() == pytest.approx(1)
    assert (cell.joint_measure is not None) == (method == "lp")
    y = cell.fields["phases"].function_space.tabulate_dof_coordinates()
    np.testing.assert_array_equal(cell.fields["phases"].x.array, (y[:, 0] > 0.5) != (y[:, 1] > 0.5))
