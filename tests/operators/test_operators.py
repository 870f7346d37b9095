"""Properties that every operator must have, on random coefficients and Hessians in 1D to 3D."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fehomog as fh
from fehomog.media.medium import Medium

COUNT = 40
seeds = st.integers(0, 2**32 - 1)
NAMES = ["linear", "bellman", "max_linear", "pucci", "pucci_max", "quadratic", "continuous"]
CASES = [(kind, dim) for kind in NAMES for dim in (1, 2, 3) if kind != "quadratic" or dim == 1]
every_operator = pytest.mark.parametrize(("kind", "dim"), CASES)


def contract(A, M):
    return np.einsum("nij,nij->n", A, M)


def hessians(random, dim):
    """Random matrices, with zero, repeated and nearly repeated eigenvalues among them."""
    values = random.normal(size=(COUNT, dim))
    values[:10] = random.integers(-1, 2, (10, dim))
    values[10:20] = random.integers(-1, 2, (10, 1)) + values[10:20] * 10.0 ** -random.integers(1, 7, (10, 1))
    R = np.linalg.qr(random.normal(size=(COUNT, dim, dim)))[0]
    M = (R * values[:, None, :]) @ R.swapaxes(1, 2)
    return (M + M.swapaxes(1, 2)) / 2


def draw(kind, dim, seed):
    """An operator, its coefficients at some points, Hessians, and an independent formula for F."""
    random = np.random.default_rng(seed)

    def scalar(low, high):
        return fh.checkerboard(*random.uniform(low, high, 2))

    def matrix():
        roots = random.normal(size=(2, dim, dim))
        return fh.checkerboard(*(roots @ roots.swapaxes(1, 2) + 0.2 * np.eye(dim)))

    def positive(M):
        return np.linalg.eigvalsh(M).clip(0)

    def trace(M):
        return np.trace(M, axis1=1, axis2=2)

    match kind:
        case "linear":
            operator = fh.Linear(matrix(), scalar(-1, 1))

            def formula(M):
                return contract(p["A"], M) + p["h"]
        case "bellman":
            operator = fh.Bellman([(matrix(), scalar(-1, 1)) for _ in range(3)])

            def formula(M):
                return np.max(
                    [contract(p[f"controls[{k}].A"], M) + p[f"controls[{k}].h"] for k in range(3)], 0
                )
        case "max_linear":
            operator = fh.MaxLinear(scalar(1, 2), scalar(-0.9, 3), matrix(), scalar(-1, 1))

            def formula(M):
                return p["a0"] * contract(p["A"], M) + (p["a1"] * contract(p["A"], M)).clip(0) + p["h"]
        case "pucci":
            operator = fh.Pucci(scalar(0.2, 2), fh.checkerboard(0, random.uniform(0, 20)))

            def formula(M):
                return p["a"] * trace(M) + p["b"] * positive(M)[:, -1]
        case "pucci_max":
            operator = fh.PucciMax(scalar(0.2, 1), scalar(1, 20))

            def formula(M):
                return p["upper"] * positive(M).sum(1) - p["lower"] * positive(-M).sum(1)
        case "quadratic":
            operator = fh.Quadratic(scalar(0.2, 2), scalar(0, 5), scalar(-1, 1))

            def formula(M):
                return p["a"] * trace(M) + p["b"] * positive(M)[:, 0] ** 2 - p["c"]
        case "continuous":
            operator = fh.ContinuousBellman(
                lambda y, t, k: t, lambda y, t, k: -k * t**2, bounds=(1, 3), k=scalar(0.1, 0.5)
            )

            def formula(M):
                t = (trace(M) / (2 * p["k"])).clip(1, 3)
                return t * trace(M) - p["k"] * t**2

    p = Medium(operator, dim).sample(random.random((COUNT, dim)))
    return operator, p, hessians(random, dim), formula


@every_operator
@given(seeds)
def test_the_value_is_the_formula_and_is_attained(kind, dim, seed):
    operator, p, M, formula = draw(kind, dim, seed)
    best = operator.maximise(M, p)
    assert_allclose(best.value, formula(M), rtol=1e-12, atol=1e-11)
    # Eigenvalues within 1e-8 of each other count as one, so the maximiser may miss by that much.
    assert_allclose(contract(best.A, M) + best.h, best.value, rtol=1e-12, atol=20 * 3e-8)
    assert_allclose(contract(best.A, M)[20:] + best.h[20:], best.value[20:], rtol=1e-12, atol=1e-11)
    assert_allclose(best.A, best.A.swapaxes(1, 2), atol=1e-13)
    assert np.linalg.eigvalsh(best.A).min() > 0


@every_operator
@given(seeds)
def test_convex_with_the_maximiser_as_a_supporting_plane(kind, dim, seed):
    operator, p, M, _ = draw(kind, dim, seed)
    N = M[::-1]
    one, other, middle = (operator.maximise(X, p) for X in (M, N, 0.3 * M + 0.7 * N))
    assert (middle.value <= 0.3 * one.value + 0.7 * other.value + 1e-11).all()
    assert (contract(one.A, N) + one.h <= other.value + 1e-11).all()


@every_operator
@given(seeds, st.floats(-3, 3))
def test_normalise_agrees_with_newton(kind, dim, seed, level):
    operator, p, M, formula = draw(kind, dim, seed)
    own, generic = operator.normalise(M, p, level), fh.Operator.normalise(operator, M, p, level)
    assert_allclose(own.value, generic.value, rtol=1e-11, atol=1e-11)
    assert_allclose(formula(M - own.value[:, None, None] / dim * np.eye(dim)), level, atol=1e-10)
    attained = (contract(own.A, M) + own.h - level) * dim / np.trace(own.A, axis1=1, axis2=2)
    assert_allclose(attained[20:], own.value[20:], rtol=1e-11, atol=1e-11)


@every_operator
@given(seeds)
def test_linear_gives_back_the_maximiser(kind, dim, seed):
    operator, p, M, _ = draw(kind, dim, seed)
    for best in (operator.maximise(M, p), operator.normalise(M, p, 0.5)):
        A, h = operator.linear(best.control, p, dim)
        assert_allclose(A, best.A, atol=1e-12)
        assert_allclose(h, best.h, atol=1e-12)


@every_operator
def test_the_sample_of_controls_approaches_the_value_from_below(kind, dim):
    operator, p, M, formula = draw(kind, dim, 0)
    pairs = (operator.linear(np.tile(alpha, (COUNT, 1)), p, dim) for alpha in operator.controls(dim, 24, 4.0))
    gap = formula(M) - np.max([contract(A, M) + h for A, h in pairs], axis=0)
    assert gap.min() > -1e-11
    assert gap.max() < 0.01 * np.abs(formula(M)).max()


@pytest.mark.parametrize("kind", ["pucci", "pucci_max"])
@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pucci_operators_are_homogeneous(kind, dim, scale):
    operator, p, M, formula = draw(kind, dim, 1)
    assert operator.homogeneous(p)
    assert_allclose(operator.maximise(scale * M, p).value / scale, formula(M), atol=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_continuous_bellman_over_directions_is_pucci(dim):
    def A(y, alpha):
        if dim == 2:
            v = np.array([np.cos(alpha), np.sin(alpha)])
        else:
            v = np.array([*(np.sin(alpha[0]) * [np.cos(alpha[1]), np.sin(alpha[1])]), np.cos(alpha[0])])
        return np.eye(dim)[:, :, None] + 2 * v[:, None] * v[None]

    operator = fh.ContinuousBellman(A, bounds=(0, np.pi) if dim == 2 else [(0, np.pi), (0, np.pi)])
    M = hessians(np.random.default_rng(2), dim)[20:] + 4 * np.eye(dim)  # λmax > 0, so v = 0 is never best
    y = np.zeros((len(M), dim))
    pucci = fh.Pucci(1, 2)
    ours, theirs = (F.maximise(M, Medium(F, dim).sample(y)) for F in (operator, pucci))
    assert_allclose(ours.value, theirs.value, rtol=1e-10)
    assert_allclose(ours.A, theirs.A, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "control"),
    [("bellman", 3), ("max_linear", 0.5), ("pucci", 1.1), ("quadratic", -1), ("continuous", 3.1)],
)
def test_a_control_outside_the_set_is_refused(kind, control):
    operator, p, _, _ = draw(kind, 1, 0)
    with pytest.raises(fh.InputError, match="outside the control set"):
        operator.linear(np.full((COUNT, 1), control), p, 1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("spread", [1e-4, 1e-6, 1e-7, 3e-8])
def test_pucci_controls_stay_admissible_near_a_multiple_of_the_identity(dim, spread):
    random = np.random.default_rng(0)
    noise = random.normal(size=(2000, dim, dim))
    operator = fh.Pucci(1, 2)
    p = Medium(operator, dim).sample(random.random((len(noise), dim)))
    best = operator.maximise(np.eye(dim) + spread * (noise + noise.swapaxes(1, 2)), p)
    weights = np.linalg.eigvalsh(best.control.reshape(-1, dim, dim))
    assert weights.min() > -1e-12
    assert_allclose(weights.sum(axis=1), 1, rtol=0, atol=1e-12)
    assert_allclose(operator.linear(best.control, p, dim)[0], best.A, rtol=0, atol=1e-12)
