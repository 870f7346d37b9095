"""Operators that are not convex."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import SHEARED

import fehomog as fh

I2 = np.eye(2)
ROWS = [
    [(I2, 2 * I2), (np.diag([3, 1]), [[2, -1], [-1, 2]])],
    [(np.diag([1, 3]), np.diag([4, 1])), ([[2, 1], [1, 2]], I2)],
]
BOARD = fh.Isaacs([[{"A": fh.checkerboard(*pair)} for pair in row] for row in ROWS])


class Sigmoid(fh.Operator):
    """Plain Newton steps on such a function fly apart."""

    convex = False

    def evaluate(self, M, p):
        A = np.tile(np.diag([0.02, 0.03]), (len(M), 1, 1))
        value = np.einsum("nij,nij->n", A, M) + np.arctan(M[:, 0, 0] - p["shift"])
        A[:, 0, 0] += 1 / (1 + (M[:, 0, 0] - p["shift"]) ** 2)
        return value, A, value - np.einsum("nij,nij->n", A, M), 0


def test_the_checkerboard_by_both_methods():
    for result in (
        fh.solve_cell(BOARD, SHEARED, tol=1e-5),
        fh.solve_cell(BOARD, SHEARED, method="fd", tol=1e-3),
    ):
        assert abs(result.value - 0.524364) <= result.error_estimate + 1e-6


def test_pucci_min_mirrors_pucci_max():
    upper = fh.checkerboard(1, 3)
    low, high = (
        fh.solve_cell(fh.PucciMin(1, upper), SHEARED),
        fh.solve_cell(fh.PucciMax(1, upper), -np.array(SHEARED)),
    )
    assert low.value == pytest.approx(-high.value, abs=1e-9)
    np.testing.assert_allclose(low.gradient, high.gradient, atol=1e-6)
    assert fh.solve_cell(fh.PucciMin(2, 5), np.diag([3, -1, 1])).value == pytest.approx(2 * 4 - 5)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), dim=st.integers(1, 3), sign=st.sampled_from([1, -1]))
def test_layered_games_with_all_terms(seed, dim, sign):
    rng = np.random.default_rng(seed)

    def member():
        halves = rng.normal(size=(2, dim, dim)) / 3
        A, drift = halves @ halves.swapaxes(1, 2) + np.eye(dim), rng.normal(size=(2, dim))
        parts = {"A": A, "drift": drift, "discount": rng.random(2), "h": rng.normal(size=2)}
        return {key: fh.stripes(*part) for key, part in parts.items()}

    F, half = fh.Isaacs([[member(), member()], [member(), member()]], sign=sign), rng.normal(size=(dim, dim))
    point = {"Q": half + half.T, "p": rng.normal(size=dim), "u": rng.normal()}
    result, exact = fh.solve_cell(F, **point), fh.reference.laminate(F, **point)
    for name in ("value", "gradient", "b_bar", "c_bar"):
        np.testing.assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-10)


def test_a_users_game():
    from scipy.optimize import brentq

    F, Q = Sigmoid(shift=fh.stripes(-5, 9)), np.diag([1.0, 2.0])

    def root(f):
        return brentq(f, -1e4, 1e4, xtol=1e-13)

    def curvature(c, shift):
        return root(lambda m: 0.02 * m + 0.06 + np.arctan(m - shift) - c) - 1

    exact = brentq(lambda c: curvature(c, -5) + curvature(c, 9), -5, 5, xtol=1e-13)
    assert fh.reference.laminate(F, Q).value == pytest.approx(exact, abs=1e-11)
    assert fh.solve_cell(F, Q).value == pytest.approx(exact, abs=1e-9)


def test_normalising_needs_no_convexity():
    rng = np.random.default_rng(0)
    M, p = rng.normal(size=(500, 2, 2)) * 20, {"shift": rng.normal(size=500)}
    t = Sigmoid().normalise(M, p, 0.3).value / 2
    np.testing.assert_allclose(Sigmoid().maximise(M - t[:, None, None] * I2, p).value, 0.3, atol=1e-11)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: fh.lower_bounds(BOARD, I2), "lower_bounds"),
        (lambda: fh.solve_cell(BOARD, I2, n=4).lower_bound(I2), "lower_bound"),
        (lambda: fh.invariant_measure(BOARD, 1, n=4).lower_bound(I2), "lower_bound"),
        (lambda: fh.solve_cell(BOARD, I2, method="lp"), "linear programme"),
        (lambda: fh.solve_cell(fh.PucciMin(1, 2), I2, method="fd", scheme="monotone"), "monotone"),
    ],
)
def test_what_rests_on_convexity_refuses(call, name):
    with pytest.raises(fh.InputError, match=f"{name}.* convex"):
        call()
