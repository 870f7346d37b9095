"""Properties that hold for every problem, on random ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fehomog as fh
from fehomog.reference import laminate

seeds = st.integers(0, 2**32)


def symmetric(rng, dim):
    M = rng.normal(size=(dim, dim))
    return M + M.T


def random_operator(rng, dim, phases):
    def table(draw):
        return {phase: draw() for phase in phases}

    def between(low, high):
        return table(lambda: rng.uniform(low, high))

    def matrix():
        R = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        A = R * rng.uniform(1, 3, dim) @ R.T
        return (A + A.T) * rng.uniform(0.3, 2)

    sign = rng.choice([-1, 1])
    kinds = [
        lambda: fh.Linear(table(matrix), between(-1, 1), sign=sign),
        lambda: fh.Bellman([{"A": table(matrix), "h": between(-1, 1)} for _ in range(3)], sign=sign),
        lambda: fh.MaxLinear(between(0.5, 2), between(0, 3), table(matrix), between(-1, 1), sign=sign),
        lambda: fh.Pucci(between(0.7, 2), between(0, 3), sign=sign),
        lambda: fh.PucciMax(between(0.7, 1), between(1, 3), sign=sign),
        lambda: fh.Quadratic(between(0.5, 2), between(0, 3), between(-1, 1), sign=sign),
    ]
    return kinds[rng.integers(5 + (dim == 1))]()


def on_checkerboard(seed):
    rng = np.random.default_rng(seed)
    return rng, random_operator(rng, 2, (0, 1)).on(fh.Checkerboard())


@pytest.mark.parametrize("cell_type", ["tensor", "simplex"])
@pytest.mark.parametrize("dim", [1, 2, 3])
@given(seeds)
def test_laminates_match_the_exact_solution(dim, cell_type, seed):
    rng = np.random.default_rng(seed)
    axis, layers = rng.integers(dim), rng.integers(4, size=rng.integers(2, 8))
    image = layers.reshape([-1 if i == axis else 1 for i in range(dim)])
    F = random_operator(rng, dim, np.unique(layers)).on(fh.ImageCell(image))
    Q = symmetric(rng, dim)
    exact = laminate(F, Q, np.eye(dim, dtype=int)[axis])
    cell = fh.solve_cell(F, Q, tol=1e-10, cell_type=cell_type)
    assert abs(cell.value - exact.value) <= cell.error_estimate + 1e-13
    assert cell.value == pytest.approx(exact.value, abs=1e-10)
    np.testing.assert_allclose(cell.gradient, exact.gradient, atol=1e-8)


@given(seeds, st.sampled_from([(1, 0), (1, 1), (2, -1)]), st.sampled_from([1e-3, 1e-5]))
@settings(max_examples=8)
def test_smooth_laminates_have_honest_errors(seed, normal, tol):
    rng = np.random.default_rng(seed)
    angle = f"2*pi*({normal[0]}*y1 + {normal[1]}*y2) + {rng.uniform(0, 6)}"
    F, Q = fh.Pucci(f"2 + sin({angle})", f"{rng.uniform(0, 3)}*(1 + cos(2*({angle})))"), symmetric(rng, 2)
    cell = fh.solve_cell(F, Q, tol=tol)
    assert abs(cell.value - laminate(F, Q, normal).value) <= cell.error_estimate + 1e-11


@given(seeds, st.floats(0.1, 0.9))
def test_convex_in_Q(seed, t):
    rng, F = on_checkerboard(seed)
    P, Q = symmetric(rng, 2), symmetric(rng, 2)
    a, b, middle = (fh.solve_cell(F, M, tol=1e-3) for M in (P, Q, t * P + (1 - t) * Q))
    slack = a.error_estimate + b.error_estimate + middle.error_estimate
    assert middle.value <= t * a.value + (1 - t) * b.value + slack
    assert a.lower_bound(Q) <= b.value + slack + a.gradient_error * np.linalg.norm(P - Q)


@given(seeds)
def test_gradient_matches_differences_and_primal_equals_dual(seed):
    rng, F = on_checkerboard(seed)
    Q, step = symmetric(rng, 2), 1e-5 * symmetric(rng, 2)
    below, cell, above = (fh.solve_cell(F, M, n=6, degree=2, estimate=False) for M in (Q - step, Q, Q + step))
    assert np.vdot(cell.gradient, step) == pytest.approx((above.value - below.value) / 2, abs=2e-9)
    assert cell.dual_value == pytest.approx(cell.value, abs=1e-9)
    assert np.linalg.eigvalsh(F.sign * cell.gradient).min() > 0


@given(seeds)
@settings(max_examples=8)
def test_the_estimate_covers_the_distance_to_a_much_finer_solve(seed):
    rng, F = on_checkerboard(seed)
    Q = symmetric(rng, 2)
    cell, fine = fh.solve_cell(F, Q, tol=1e-3), fh.solve_cell(F, Q, tol=1e-12, max_dofs=110_000, check=False)
    assert abs(cell.value - fine.value) <= cell.error_estimate
