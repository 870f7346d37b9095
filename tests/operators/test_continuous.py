import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, lsq_linear

import fehomog as fh
from fehomog.media.medium import Medium


def rank_one(strength):
    def A(y, alpha, b):
        v = np.array([np.cos(alpha[0]), np.sin(alpha[0])])
        return np.eye(2)[:, :, None] + b * strength(alpha[1], y) * v[:, None] * v

    return A


def best(F, M, level=None):
    p = Medium(F, M.shape[-1]).sample(np.full((len(M), M.shape[-1]), 0.3))
    return F.maximise(M, p) if level is None else F.normalise(M, p, level)


def turned(largest, rng):
    """Matrices with this largest eigenvalue, and -1 for the others."""
    v = rng.normal(size=largest.shape[::-1]).T
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    return (largest[:, :1, None] + 1) * v[:, :, None] * v[:, None] - np.eye(v.shape[1])


@pytest.mark.parametrize(
    ("strength", "low"),
    [
        (lambda t, y: t, 0),
        (lambda t, y: t + 0 * y[0], 0),
        (lambda t, y: t.clip(0), -1),
        (lambda t, y: t**2, -1),
    ],
)
@pytest.mark.parametrize("start", [0, 0.4])
def test_a_parameter_without_effect_an_edge_and_an_angle_that_wraps(strength, low, start):
    rng = np.random.default_rng(1)
    M = turned(np.outer(rng.choice([-1, 1, 1], 600) * 10 ** rng.uniform(-7, 0, 600), [1, 1]), rng)
    F = fh.ContinuousBellman(rank_one(strength), bounds=[(start, start + np.pi), (low, 1)], b=2)
    for level in (None, -1.0):
        ours, theirs = best(F, M, level), best(fh.Pucci(1, 2), M, level)
        assert_allclose(ours.value, theirs.value, rtol=0, atol=1e-13)
        assert_allclose(ours.A, theirs.A, atol=1e-7)


def test_maximisers_near_the_poles_of_a_sphere():
    def A(y, alpha):
        v = np.array([*(np.sin(alpha[0]) * [np.cos(alpha[1]), np.sin(alpha[1])]), np.cos(alpha[0])])
        return np.eye(3)[:, :, None] + 2 * v[:, None] * v

    v = np.random.default_rng(2).normal(size=(400, 3)) * [1, 1, 0] * np.logspace(-4, 0, 400)[:, None] + [
        0,
        0,
        1,
    ]
    M = v[:, :, None] * v[:, None]
    F = fh.ContinuousBellman(A, bounds=[(0, np.pi), (0, np.pi)])
    assert_allclose(best(F, M).value, 3 * (v**2).sum(axis=1), rtol=1e-13)


@pytest.mark.parametrize("coupling", [0.95, -0.9999])
def test_strongly_coupled_parameters_inside_and_on_the_faces(coupling):
    C = np.full((3, 3), coupling / (1 if coupling > 0 else 2)) + (
        1 - coupling / (1 if coupling > 0 else 2)
    ) * np.eye(3)
    F = fh.ContinuousBellman(
        lambda y, t: np.eye(3)[:, :, None] * (3 + t),
        lambda y, t: -np.einsum("in,ij,jn->n", t, C, t) / 2,
        bounds=[(-2, 2)] * 3,
        samples=7,
    )
    q, L = np.random.default_rng(3).normal(size=(60, 3)) * 1.5 @ C, np.linalg.cholesky(C)
    exact = [lsq_linear(L.T, np.linalg.solve(L, row), (-2, 2), "bvls").x for row in q]
    assert_allclose(best(F, q[:, None] * np.eye(3)).control, exact, atol=1e-9 / (1 - abs(coupling)))


def test_a_maximum_at_a_kink():
    F = fh.ContinuousBellman(lambda y, t: 1 + t, lambda y, t: -np.abs(t - 0.3137), bounds=(0, 1))
    M = np.linspace(-0.9, 0.9, 50)[:, None, None]
    assert_allclose(best(F, M).value, 1.3137 * M.ravel(), atol=1e-12)


def test_stripes_where_the_search_stuck():
    Q, b = [[-1, 0.105], [0.105, -0.005]], fh.stripes(1, 2)
    cell = fh.solve_cell(fh.ContinuousBellman(rank_one(lambda t, y: t), bounds=[(0, np.pi), (0, 1)], b=b), Q)
    assert cell.value == pytest.approx(-0.996076, abs=1e-6)
    assert abs(cell.value - fh.solve_cell(fh.Pucci(1, b), Q).value) <= cell.error_estimate + 1e-14 < 1e-10


def test_the_gradient_error_covers_the_precision_of_the_maximiser():
    C, a = np.array([[1, 0.95], [0.95, 1]]), np.array([3.0, 4.0])
    F = fh.ContinuousBellman(
        lambda y, t, a: np.eye(2)[:, :, None] * (a + t),
        lambda y, t, a: -np.einsum("in,ij,jn->n", t, C, t) / 2,
        bounds=[(-2, 2)] * 2,
        a=fh.stripes(*a),
    )
    cell = fh.solve_cell(F, np.diag([0.1, 0.06]))

    def layers(s):  # the corrector's second derivative is ±s, and t = C⁻¹ diag M lies inside the box
        m = np.array([[0.1 + s, 0.06], [0.1 - s, 0.06]])
        t = m @ np.linalg.inv(C)
        return a * m.sum(axis=1) + (t * m).sum(axis=1) / 2, a[:, None] + t

    values, A = layers(brentq(lambda s: np.subtract(*layers(s)[0]), 0, 0.05, xtol=1e-16))
    exact = np.diag((A / A[:, :1]).sum(axis=0) / (1 / A[:, 0]).sum())
    assert cell.value == pytest.approx(values[0], abs=1e-12)
    assert np.linalg.norm(cell.gradient - exact) <= cell.gradient_error < 1e-7


def test_what_the_finer_search_gains_is_in_the_estimate():
    F = fh.ContinuousBellman(
        lambda y, t, a: a * (1 + t),
        lambda y, t, a: np.exp(-(((t - 0.41) / 0.008) ** 2)),
        bounds=(0, 1),
        a=fh.stripes(1, 2),
    )
    cell = fh.solve_cell(F, [[0.1]], check=False)
    at_peak = 1.41 * 4 / 3 * 0.1 + 1
    assert cell.converged == (cell.value > at_peak) and cell.value + cell.error_estimate > at_peak
