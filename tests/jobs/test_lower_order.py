"""The cell problem with p, u and x frozen."""

import numpy as np
import pytest
from references import SHEARED

import fehomog as fh

I2, POINT = np.eye(2), {"p": [1, -2], "u": 0.5}
CHOICE = fh.Bellman(
    [
        {"A": "2 + sin(2*pi*y1)", "drift": ["cos(2*pi*y1)", 1], "discount": 1, "h": 3},
        {"A": np.diag([1, 3]), "drift": [0, "-1 - sin(2*pi*y1)"], "discount": "1 + cos(2*pi*y1)"},
    ]
)


class Own(fh.FirstOrderOperator):
    """a tr M + |Du|² + b·Du - u."""

    vectors, discounted = ("b",), True

    def evaluate(self, M, Du, u, p):
        A, square = p["a"][:, None, None] * np.eye(M.shape[-1]), (Du**2).sum(axis=1)
        value = np.einsum("nij,nij->n", A, M) + square + (p["b"] * Du).sum(axis=1) - u
        return value, A, p["b"] + 2 * Du, 1, -square, 2 * Du


@pytest.mark.parametrize("slow", ["1 + x2", lambda y, x: 1 + x[1], "1 + X2²/0.25"])
def test_means_against_the_measure(slow):
    """ρ is 4/3 and 2/3 in the two phases."""
    F = fh.Linear(
        {0: 1, 1: 2}, 1, drift={0: [1, "x1"], 1: [4, 0]}, discount={0: slow, 1: 0}, cell=fh.Checkerboard()
    )
    result = fh.solve_cell(F, I2, x=[3, 0.25], **POINT)
    np.testing.assert_allclose([*result.b_bar, result.c_bar, result.h_bar], [2, 2, 5 / 6, 1], atol=1e-9)
    assert result.value == pytest.approx(8 / 3 - 2 - 5 / 12 + 1, abs=1e-9)
    assert result.lower_bound(I2, [0, 0], 0) == pytest.approx(8 / 3 + 1, abs=1e-9)
    assert result.problem["solve"]["x"] == [3, 0.25]


@pytest.mark.parametrize(("method", "slack"), [("fem", 0), ("fd", 0.1), ("lp", 0.1)])
def test_a_smooth_laminate(method, slack):
    exact = fh.reference.laminate(CHOICE, SHEARED, **POINT)
    result = fh.solve_cell(CHOICE, SHEARED, method=method, **POINT, **({"n": 16} if slack else {}))
    assert abs(result.value - exact.value) <= (slack or result.error_estimate)
    errors = [*(result.b_bar - exact.b_bar), result.c_bar - exact.c_bar]
    assert np.linalg.norm(errors) <= (slack or result.gradient_error)
    assert result.lower_bound(SHEARED) == pytest.approx(result.value, abs=1e-7)


def test_the_slopes_are_derivatives():
    def value(p=(1, -2), u=0.5):
        return fh.reference.laminate(CHOICE, SHEARED, p=p, u=u).value

    exact = fh.reference.laminate(CHOICE, SHEARED, **POINT)
    assert (value(p=(1, -1.9999)) - value(p=(1, -2.0001))) / 2e-4 == pytest.approx(exact.b_bar[1], abs=1e-6)
    assert (value(u=0.4999) - value(u=0.5001)) / 2e-4 == pytest.approx(exact.c_bar, abs=1e-6)


def test_policies_and_bounds():
    best, bounds = fh.solve_cell(CHOICE, SHEARED, **POINT), fh.lower_bounds(CHOICE, SHEARED, **POINT)
    assert max(bounds.linearization.value, bounds.constant.value) <= best.value
    fixed = fh.invariant_measure(CHOICE, 1, SHEARED, **POINT)
    np.testing.assert_allclose([*fixed.b_bar, fixed.c_bar, fixed.value], [0, -1, 1, -0.5], atol=1e-8)
    again = fh.invariant_measure(CHOICE, best.policy, SHEARED, **POINT)
    assert again.value == pytest.approx(best.value, abs=best.error_estimate)
    np.testing.assert_allclose(again.b_bar, best.b_bar, atol=1e-3)


def test_a_users_operator_is_the_built_in_one():
    a, b = "0.5 + 0.2*sin(2*pi*y2)", ["cos(2*pi*y2)", 1]
    for solve in (
        lambda F: fh.solve_cell(F, SHEARED, **POINT),
        lambda F: fh.effective_hamiltonian(F, [1, 2], u=3),
    ):
        own, built_in = solve(Own(a=a, b=b)), solve(fh.HamiltonJacobi(a, 1, drift=b, discount=1))
        assert own.value == pytest.approx(built_in.value, abs=1e-10)


def test_plain_operators_are_as_they_were():
    F = fh.Linear(2, 1, drift=0, discount=0)
    assert (F.coefficients, F.first_order) == ({"A": 2, "h": 1}, False)
    result = fh.solve_cell(F, I2, **POINT)
    assert (result.value, result.b_bar, result.p) == (pytest.approx(5), None, None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fh.solve_cell(fh.Linear(discount=-1), I2), "discount: must not be negative"),
        (
            lambda: fh.solve_cell(fh.Bellman([{}, {"discount": "sin(2*pi*y1)"}]), I2),
            r"\[1\].discount: must not",
        ),
        (lambda: fh.solve_cell(fh.Linear(drift=[1, 2, 3]), I2), "drift: has 3 components"),
        (lambda: fh.Linear(drift=1), "drift: expected a list"),
        (lambda: fh.Linear(drift={0: [1], 1: [1, 2]}), "drift: every phase"),
        (lambda: fh.Bellman([{"drift": [1]}, {"drift": [1, 2]}]), r"controls\[1\].drift"),
        (lambda: fh.Bellman([{"drfit": [1]}]), "drift"),
        (lambda: fh.Isaacs([{"A": 1}]), r"controls\[0\]: expected a list"),
        (lambda: fh.solve_cell(fh.Linear("1 + x1"), I2), "x: needed, since A"),
        (lambda: fh.solve_cell(CHOICE, I2, p=[1]), "p: expected a list of 2"),
        (lambda: fh.solve_cell(fh.HamiltonJacobi(1, -1), I2), "kinetic: must not be negative"),
        (lambda: fh.solve_cell(fh.HamiltonJacobi(1, 1), I2, method="fd", scheme="monotone"), "monotone"),
        (lambda: fh.Linear(drift=[1]).maximise(np.ones((1, 1, 1)), {}), "first-order terms"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fh.InputError, match=message):
        call()


def test_a_graded_coefficient_may_decay_to_nothing():
    F = fh.Linear(1, h="30*exp(-(x1 - 0.3)^2/0.0008)")
    assert fh.solve_cell(F, np.eye(2), x=[0.95, 0]).value == pytest.approx(2)
