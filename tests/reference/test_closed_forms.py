"""The laminate solution and the paper's formulas, against known values and against each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fehomog as fh
from fehomog.reference import laminate, max_linear, pucci_stripes, quadratic

STRIPES = fh.Pucci(1, fh.stripes(0, 2))
T = np.array([0.1, 0.4, 0.6, 0.9])
seeds = st.integers(0, 2**32 - 1)


def symmetric(random, dim):
    M = random.normal(size=(dim, dim))
    return M + M.T


def assert_same(one, other, control_at=T):
    assert one.value == pytest.approx(other.value, rel=1e-13, abs=1e-13)
    assert_allclose(one.gradient, other.gradient, atol=1e-11)
    assert_allclose(one.measure(T), other.measure(T), atol=1e-11)
    assert_allclose(one.curvature(T), other.curvature(T), atol=1e-11)
    assert_allclose(one.control(control_at), other.control(control_at), atol=1e-11)


@pytest.mark.parametrize(
    ("operator", "Q", "normal", "value", "error"),
    [
        (STRIPES, np.eye(2), None, 3, 1e-14),
        (STRIPES, [[1, 0.7], [0.7, -0.3]], None, 1.4363961030679, 1e-13),
        (STRIPES, [[1, -0.7], [-0.7, -0.3]], (-1, 0), 1.4363961030679, 1e-13),
        (fh.Pucci(fh.stripes(1, 3), 2), np.diag([0, -1]), None, -4 / 3, 1e-14),
        (fh.Pucci("2 + sin(2*pi*(y1 + y2))", 1), [[2, 0.5], [0.5, -1]], (1, 1), 3.8919589069, 1e-10),
        (fh.MaxLinear(fh.stripes(1, 0.5), fh.stripes(1.5, 2.5)), 1, None, 30 / 11, 1e-14),
        (fh.MaxLinear(fh.stripes(1, 0.5), fh.stripes(1.5, 2.5)), -1, None, -2 / 3, 1e-14),
        (fh.Quadratic(1, fh.stripes(0, 2), 1), 3, None, 3.697224362268, 1e-12),
        (fh.Linear("2 + sin(2*pi*y1)"), 1, None, np.sqrt(3), 1e-13),
        (fh.Linear(lambda y: 1 + np.abs(y[0] - 0.3)), 1, None, 1 / np.log(1.3 * 1.7), 1e-12),
        (fh.Linear(lambda y: np.where(y[0] < 0.5001, 1.0, 4.0)), 1, None, 1 / (0.5001 + 0.4999 / 4), 1e-12),
    ],
)
def test_known_laminates(operator, Q, normal, value, error):
    assert laminate(operator, Q, normal).value == pytest.approx(value, rel=0, abs=error)


def test_gradient_of_a_kinked_linear_laminate():
    def A(y):
        s, c = np.sin(np.pi * y[0]), np.cos(np.pi * y[0])
        return [[1 + np.arcsin(s**2), s * c], [s * c, 2 + c**2]]

    gradient = laminate(fh.Linear(A), np.eye(2)).gradient
    assert_allclose(gradient, np.diag([1.4684096195, 2.6037459735]), rtol=0, atol=1e-10)


def test_a_switch_of_control_is_located():
    # max(M, 2M + h) = c gives s = min(c, (c - h) / 2) - Q, which switches at h = -c.
    exact = laminate(fh.Bellman([(1, 0), (2, "-y1")]), 0.3)
    c = 2 - np.sqrt(4 - 4 * 0.3)  # the mean of s is c - c²/4 - Q
    assert exact.value == pytest.approx(c, abs=1e-13)
    assert exact.gradient[0, 0] == pytest.approx(1 / (1 - c / 2), abs=1e-12)
    assert exact.control([c - 1e-9, c + 1e-9]).tolist() == [[1], [0]]


def test_breaks_reveal_a_thin_layer():
    operator = fh.Linear(lambda y: np.where(np.abs(y[0] - 0.3) < 5e-7, 1e-3, 1.0))
    exact = laminate(operator, 1, breaks=[0.3 - 5e-7, 0.3 + 5e-7])
    assert exact.value == pytest.approx(1 / (1 + 999e-6), abs=1e-12)


def test_many_layers():
    cell = fh.RandomTiles(1001, seed=3)
    pieces = cell.tiles(1)
    exact = laminate(fh.MaxLinear({0: 1, 1: 0.5}, {0: 1.5, 1: -0.25}, cell=cell), 2)
    assert_same(exact, max_linear(2, np.where(pieces, 0.5, 1), np.where(pieces, -0.25, 1.5)))


@pytest.mark.parametrize("sign", [1, -1])
def test_gradient_and_profiles_with_either_sign(sign):
    operator = fh.Pucci("2 + sin(2*pi*y2)", 3, sign=sign)
    Q, step = np.array([[1, 0.4], [0.4, -0.5]]), 1e-5 * np.array([[1, 2], [2, -3]])
    exact, above, below = (laminate(operator, Q + k * step, (0, 1)) for k in (0, 1, -1))
    assert np.vdot(exact.gradient, step) == pytest.approx((above.value - below.value) / 2, rel=1e-7)
    M = sign * (Q + exact.curvature(T)[:, None, None] * np.diag([0, 1]))
    values = np.linalg.eigvalsh(M)
    assert_allclose((2 + np.sin(2 * np.pi * T)) * values.sum(1) + 3 * values[:, 1].clip(0), exact.value)
    assert exact.measure(np.arange(256) / 256).mean() == pytest.approx(1, abs=1e-10)
    assert exact.measure(0.3).shape == () and exact.control(np.zeros((2, 3))).shape == (2, 3, 4)


@pytest.mark.parametrize(("size", "load"), [(1e-30, 1e12), (1e20, 1e-40)])
def test_scale_invariance(size, load):
    def value(size, load):
        operator = fh.Pucci(lambda y: size * (2 + np.sin(2 * np.pi * y[0])), 3 * size)
        return laminate(operator, load * np.array([[1, 0.4], [0.4, -0.5]])).value / (size * load)

    assert value(size, load) == pytest.approx(value(1, 1), rel=1e-13)


def test_an_operator_that_sees_the_position():
    operator = fh.ContinuousBellman(lambda y, t: (2 + np.sin(2 * np.pi * y[0])) * t, bounds=(1, 2))
    assert laminate(operator, np.eye(2)).value == pytest.approx(4 * np.sqrt(3), abs=1e-12)
    with pytest.raises(fh.InputError, match="no laminate"):
        laminate(operator, np.eye(2), (0, 1))


@given(seeds, st.integers(1, 3))
def test_pucci_stripes(seed, dim):
    random = np.random.default_rng(seed)
    Q, a, b = symmetric(random, dim), random.uniform(0.5, 2), random.uniform(0, 30)
    assert_same(pucci_stripes(Q, b, a), laminate(fh.Pucci(a, fh.stripes(0, b)), Q))


@given(seeds, st.integers(1, 3))
def test_max_linear(seed, dim):
    random = np.random.default_rng(seed)
    Q, root, (a0, a1) = symmetric(random, dim), symmetric(random, dim), random.uniform(0.2, 3, (2, 2))
    A = root @ root + np.eye(dim)
    operator = fh.MaxLinear(fh.stripes(*a0), fh.stripes(*a1), A, 0.7)
    assert_same(max_linear(Q, a0, a1, A, 0.7), laminate(operator, Q))


def accepted(low, high):
    """Floats without those so small that they are refused as input."""
    return st.floats(low, high).filter(lambda x: x == 0 or abs(x) > 1e-100)


@given(accepted(-5, 50), accepted(0, 20), st.floats(0.2, 3))
def test_quadratic(q, b, a):
    assert_same(quadratic(q, b, a, 1), laminate(fh.Quadratic(a, fh.stripes(0, b), 1), q), T[2:])


def test_the_printed_stripes_formula_needs_an_absolute_value():
    t = np.linspace(0, 1, 100_001)

    def printed(q12):
        return (0.7 + 2 / (2 + 2 * t) * (-0.3 + 1.3 * t + 2 * q12 * np.sqrt(t - t * t))).max()

    assert printed(-0.7) == pytest.approx(1.2)
    assert printed(0.7) == pytest.approx(pucci_stripes([[1, -0.7], [-0.7, -0.3]], 2).value, abs=1e-9)


def test_the_symmetry_swaps_the_eigenvalues():
    def value(angle, *eigenvalues):
        R = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return pucci_stripes(R.T @ np.diag(eigenvalues) @ R, 2).value

    assert value(np.pi / 4 - 0.3, 2, -1) == pytest.approx(value(np.pi / 4 + 0.3, -1, 2), abs=1e-14)
    assert abs(value(np.pi / 4 - 0.3, 2, -1) - value(np.pi / 4 + 0.3, 2, -1)) > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: laminate(fh.Pucci(1, fh.checkerboard(0, 2)), np.eye(2)), "no laminate"),
        (lambda: laminate(fh.Pucci(1, fh.checkerboard(0, 2)), np.eye(2), (1, 1)), "no laminate"),
        (lambda: laminate(STRIPES, np.eye(2), (0, 1)), "no laminate"),
        (lambda: laminate(STRIPES, np.eye(2), (2, 0)), "no laminate"),
        (lambda: laminate(fh.Linear("2 + 1e-6*sin(2*pi*y2)"), np.eye(2)), "no laminate"),
        (lambda: laminate(STRIPES, np.eye(2), (0.5, 1)), "whole numbers"),
        (lambda: laminate(STRIPES, np.eye(2), (0, 0)), "not all zero"),
        (lambda: pucci_stripes(np.eye(2), -1), "b: must not be negative"),
        (lambda: max_linear(1, [1, 2], [1, 2, 3]), "one length"),
        (lambda: max_linear(1, 1, -1), "must be positive"),
        (lambda: quadratic(np.eye(2), 1), "1 × 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fh.InputError, match=message):
        call()


@pytest.mark.parametrize("normal", [(0, 1), (0, -1)])
@pytest.mark.parametrize("shape", ["(abs(y2 - 0.4321) < 5e-6)", "exp(-pi*((y2 - 0.4321)/1e-5)^2)"])
def test_a_laminate_with_a_thin_layer(shape, normal):
    exact = fh.reference.laminate(fh.Linear(f"1/(1 + 5e4*{shape})"), np.eye(2), normal)
    assert exact.value == pytest.approx(2 / 1.5, abs=1e-9)
