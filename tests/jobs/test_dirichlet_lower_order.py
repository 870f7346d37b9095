"""Dirichlet problems with a drift, a discount, slow variables and games, against manufactured solutions."""

import numpy as np
import pytest

import fehomog as fh

POINTS = np.random.default_rng(0).uniform(size=(300, 3))
DRIFT = np.array([3.0, -2.0, 1.0])


def derivatives(x):
    """D²u, ∇u and u."""
    k = np.array([0.7 + 2j, 2j, 1j])[: len(x)]
    wave = np.exp(k @ x)
    return (wave[:, None, None] * np.outer(k, k)).real, np.outer(wave, k).real, wave.real + 1


def exact(x):
    return derivatives(x)[2]


def check(F, formula, domain="box", dim=2, tol=1e-5, **options):
    def f(x):
        return formula(*derivatives(x), x)

    u, x = fh.solve_dirichlet(F, domain, f, exact, dim=dim, tol=tol, **options), POINTS[:, :dim]
    assert np.abs(u(x) - exact(x.T)).max() <= u.error_estimate


def trace(M):
    return np.trace(M, axis1=1, axis2=2)


@pytest.mark.parametrize(
    ("dim", "speed", "discount"), [(1, 1, 5), (1, 30, 0), (2, 60, 0), (2, 0, 1e3), (3, 1, 5)]
)
def test_drift_and_discount(dim, speed, discount):
    b = speed * DRIFT[:dim]
    F = fh.Linear(1, drift=list(b), discount=discount)
    check(F, lambda M, p, u, x: trace(M) + p @ b - discount * u, dim=dim, tol=1e-3 if dim == 3 else 1e-5)


def test_the_other_sign_around_a_hole():
    F = fh.Linear(1, drift=list(DRIFT[:2]), discount=5, h=1, sign=-1)
    domain = fh.Polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]], [[[-0.6, -0.6], [-0.2, -0.5], [-0.4, -0.1]]])
    check(F, lambda M, p, u, x: 1 - trace(M) - p @ DRIFT[:2] + 5 * u, domain)


def test_slow_variables():
    F = fh.Linear("1 + (x1 + x2 < 0.8)", discount="x1")
    check(F, lambda M, p, u, x: (1 + (x[0] + x[1] < 0.8)) * trace(M) - x[0] * u)
    F = fh.Linear("2 + x1*sin(2*pi*y2)", drift=["x2", "cos(2*pi*y1)"])

    def formula(M, p, u, x):
        return (
            (2 + x[0] * np.sin(8 * np.pi * x[1])) * trace(M)
            + x[1] * p[:, 0]
            + np.cos(8 * np.pi * x[0]) * p[:, 1]
        )

    check(F, formula, eps=0.25)
    with pytest.raises(fh.InputError, match="eps: the coefficients vary"):
        fh.solve_dirichlet(F, f=1)


def test_games():
    def least(M, p, u, x):
        values = np.linalg.eigvalsh(M)
        return np.where(values > 0, values, 3 * values).sum(axis=1)

    def game(M, p, u, x):
        first = np.maximum(trace(M) + p[:, 0], trace(M) + 2 * M[:, 0, 0] - 2 * u)
        return np.minimum(first, np.maximum(trace(M) + 2 * M[:, 1, 1], 2 * trace(M) + 2 * M[:, 0, 1] - 0.5))

    check(fh.PucciMin(1, 3), least, tol=1e-4)
    rows = [
        [{"A": 1, "drift": [1, 0]}, {"A": [[3, 0], [0, 1]], "discount": 2}],
        [{"A": [[1, 0], [0, 3]]}, {"A": [[2, 1], [1, 2]], "h": -0.5}],
    ]
    check(fh.Isaacs(rows), game, tol=1e-4)


def test_a_hamiltonian():
    check(fh.HamiltonJacobi(A=0.5, kinetic=1), lambda M, p, u, x: trace(M) / 2 + (p**2).sum(axis=1))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_boundary_layer_that_g_does_not_show(sign):
    u = fh.solve_dirichlet(
        fh.Linear(1, drift=[sign * 1000]), [(sign - 1) / 2, (sign + 1) / 2], g="1 - abs(x1)", tol=1e-4
    )
    x = POINTS[:, 0] ** 4
    assert np.abs(u(sign * x) - np.exp(-1000 * x)).max() <= u.error_estimate
