"""The homogenized operator with a drift, a discount and slow variables, and of a game."""

from pathlib import Path

import numpy as np
import pytest
from concave import Concave
from references import I2, SHEARED

import fehomog as fh
from benchmarks.honesty import __main__ as honesty
from fehomog.media.medium import Medium, restrict

POINTS = np.random.default_rng(1).uniform(size=(200, 2))
LINE = POINTS[:, 0]
A1, A2, A3 = [[3, 0], [0, 1]], [[2, 1], [1, 2]], [[2, -1], [-1, 2]]
GAME = fh.Isaacs([[(fh.stripes(1, 2), 0), (fh.stripes(A1, A3), -2)], [(fh.stripes(A3, A1), 0.2), (A2, 0)]])


def graded(sign=1):
    """ρ ∝ 1/A, so F̄ = (6 (1 + x) Q + 6 p - 4 (1 + x) u) / (4 + x)."""
    return fh.Linear(fh.stripes("1 + x1", 3), drift=[fh.stripes(2, 0)], discount=fh.stripes(0, 4), sign=sign)


def on_stripes(F, M, Du, u, x):
    """F̄ for two equal layers: the corrector has curvature ±s in them, and F is the same in both."""
    layers = [Medium(F, 2).sample(np.full(x.shape, y), None, x) for y in (0.25, 0.75)]
    (s, low, high, values), i = np.full((4, len(x)), [[0.0], [-50.0], [50.0], [0.0]]), np.arange(len(x))
    while len(i):  # Newton's method, in a bracket
        step = s[i, None, None] * np.diag([1.0, 0.0])
        first, second = (
            F.choose(M[i] + way * step, Du[i], u[i], restrict(p, i))
            for way, p in zip((1, -1), layers, strict=True)
        )
        move = (second.value - first.value) / (first.A + second.A)[:, 0, 0]
        values[i] = first.value + move * first.A[:, 0, 0]
        low[i], high[i] = np.where(move > 0, s[i], low[i]), np.where(move > 0, high[i], s[i])
        s[i] = np.where((low[i] < s[i] + move) & (s[i] + move < high[i]), s[i] + move, (low[i] + high[i]) / 2)
        i = i[np.abs(move) > 1e-11]
    return values


@pytest.mark.parametrize("sign", [1, -1])
def test_calls(sign):
    F, point = fh.homogenize(graded(sign)), {"p": 0.5, "u": 2, "x": 0.5}
    assert F(3, **point) == pytest.approx(sign * (6 + 2 / 3 - 8 / 3), abs=F.error(3, **point))
    assert np.hstack([np.ravel(part) for part in F.plane(3, **point)]) == pytest.approx(
        sign * np.array([2, 4 / 3, 4 / 3, 0])
    )
    assert F(1, x=1) == pytest.approx(sign * 2.4) and len(F) == 2
    with pytest.raises(fh.InputError, match="x: needed"):
        F(1)
    with pytest.raises(fh.InputError, match="cannot take an effective operator"):
        fh.solve_cell(F, 1, x=0.5)


def test_a_slope_that_is_zero_at_one_point_is_not_trusted():
    F = fh.homogenize(fh.HamiltonJacobi(A=fh.stripes(1, 3), kinetic=1), dim=1)
    assert [F(1e14), F(1e14, p=10)] == pytest.approx([1.5e14, 1.5e14 + 100], abs=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_graded_problem_with_a_known_solution(sign):
    f = f"{sign} * (24*(1 + x1) + 12 - 4*(1 + x1)) / (4 + x1) * exp(2*x1)"
    u = fh.solve_dirichlet(graded(sign), f=f, g="exp(2*x1)", eps="homogenized", tol=1e-6)
    assert np.abs(u(LINE) - np.exp(2 * LINE)).max() <= u.error_estimate


@pytest.mark.parametrize(
    ("F", "f"),
    [
        (fh.Linear("where(y1 < 0.2 + 0.6*x1, 1, 5)"), "2 / (0.36 + 0.48*x1)"),
        (
            fh.Linear(fh.stripes("where(abs(x1 - 0.37) < 0.002, 0.01, 1)", 1)),
            "where(abs(x1 - 0.37) < 0.002, 4/101, 2)",
        ),
    ],
    ids=["moving interface", "narrow in x"],
)
def test_what_x_may_do(F, f):
    u = fh.solve_dirichlet(fh.homogenize(F, dim=1), f=f, g="x1^2", tol=1e-2)
    assert np.abs(u(LINE) - LINE**2).max() <= u.error_estimate


@pytest.mark.parametrize(
    "h",
    ["100*(abs(x1 - 0.37) < 0.002)", lambda y, x: 100.0 * (abs(x[0] - 0.37) < 0.002)],
    ids=["text", "code"],
)
def test_a_narrow_source_in_the_operator_is_found(h):
    """Half of it acts on average, as a load of 0.2."""
    u = fh.solve_dirichlet(fh.homogenize(fh.Linear(1, fh.stripes(h, 0)), dim=1), tol=0.2)
    assert abs(u(0.7)[0] - 0.2 * 0.37 * 0.3) <= u.error_estimate < 0.01


@pytest.mark.parametrize(
    "F",
    [
        fh.Bellman(
            [{"A": fh.stripes(1, 2), "drift": [1, 0], "discount": 1}, {"A": fh.stripes(A1, A2), "h": -4}]
        ),
        fh.Pucci(1, fh.stripes("x1", "2 + sin(2*x1)")),
        GAME,
    ],
    ids=["drift", "graded", "game"],
)
def test_nonlinear_problem_with_a_known_solution(F):
    def jet(x1, x2):
        M = np.moveaxis([[np.exp(x1), x2], [x2, x1 - 1]], 2, 0)
        return M, np.stack([np.exp(x1) + x2**2 / 2, (x1 - 1) * x2], 1), np.exp(x1) + (x1 - 1) * x2**2 / 2

    g = "exp(x1) + (x1 - 1)*x2^2/2"
    u = fh.solve_dirichlet(fh.homogenize(F), f=lambda x: on_stripes(F, *jet(*x), x.T), g=g, max_dofs=20_000)
    assert np.abs(u(POINTS) - jet(*POINTS.T)[2]).max() <= u.error_estimate < 3e-3


def test_solutions_with_a_discount_tend_to_the_homogenized_one():
    controls = [
        {"A": fh.stripes(1, 3), "drift": [fh.stripes(2, 0)], "discount": fh.stripes(0, 8)},
        {"A": 2.5, "discount": 3},
    ]
    for F in (fh.Bellman(controls), graded()):
        result = fh.convergence_rates(F, [1 / 4, 1 / 8, 1 / 16], f="8*x1 - 3")
        assert result.resolved.all() and min(result.rates.values()) > 1.7


def test_two_scales():
    eps, x = 1 / 64, 0.2 + 0.6 * LINE[:40]
    u_bar, u_eps = (fh.solve_dirichlet(graded(-1), f=1, g="3*x1", eps=e) for e in ("homogenized", eps))
    misses = [np.abs(u.hessian(x) - u_eps.hessian(x)).max() for u in (u_bar.two_scale(eps), u_bar)]
    assert misses[0] < 0.05 * misses[1]


def test_two_scales_and_rates_of_a_game():
    F, x = fh.PucciMin(1, fh.stripes(2, 4)), 0.3 + 0.4 * POINTS[:20]
    u_bar, u_eps = (fh.solve_dirichlet(F, f=1, g="x1*x2", eps=e) for e in ("homogenized", 1 / 16))
    misses = [np.abs(u.hessian(x) - u_eps.hessian(x)).max() for u in (u_bar.two_scale(1 / 16), u_bar)]
    assert misses[0] < 0.1 * misses[1]
    game = fh.Isaacs([[(fh.stripes(1, 3), 0), (2, -1)], [(fh.stripes(4, 1), 0.5), (3, 0)]])
    result = fh.convergence_rates(game, [1 / 4, 1 / 8, 1 / 16], f="8*x1 - 3", dim=1)
    assert result.resolved.all() and min(result.rates.values()) > 1.7


def test_a_graded_problem_in_3d():
    """On these stripes F̄ = (6 (1 + x₁) tr Q + 6 p₁ - 4 (1 + x₁) u) / (4 + x₁), as for `graded`."""
    F = fh.Linear(fh.stripes("1 + x1", 3), drift=[fh.stripes(2, 0), 0, 0], discount=fh.stripes(0, 4))
    g, x = "x1 + x2^2 + x1*x3", np.random.default_rng(0).uniform(size=(50, 3))
    f = f"(12*(1 + x1) + 6*(1 + x3) - 4*(1 + x1)*({g})) / (4 + x1)"
    u = fh.solve_dirichlet(fh.homogenize(F), f=f, g=g, tol=1e-2)
    assert np.abs(u(x) - x[:, 0] * (1 + x[:, 2]) - x[:, 1] ** 2).max() <= u.error_estimate


@pytest.mark.parametrize("seed", [8, 26])
def test_kinks_that_a_small_sample_misses(seed):
    """F̄ is the maximum of four planes. Smoothing them defeats Newton, or one holds in a small part only."""
    assert honesty.run("homogenized", seed, 60).failures == []


def test_an_ensemble_takes_frozen_variables():
    F = fh.Linear(fh.random_tiles("x1", "x1", tiles=4), drift=[3], discount=fh.random_tiles(2, 2, tiles=4))
    assert fh.ensemble_mean(F, 1, samples=2, p=1, u=5, x=4).mean == pytest.approx(4 + 3 - 10)


@pytest.mark.parametrize(("game", "gap"), [(GAME, 0.5), (fh.PucciMin(1, fh.stripes(2, 4)), 0.05)])
def test_a_saved_game_is_accurate_and_elliptic(game, gap, tmp_path):
    F = fh.homogenize(game)
    F.cover(radius=2, gap=gap)
    F.save(tmp_path / "F.json")
    loaded, random = fh.load_effective(tmp_path / "F.json"), np.random.default_rng(0)
    M, v = random.uniform(-0.45, 0.45, (60, 2, 2)), random.normal(size=(60, 2))
    M = M + M.swapaxes(1, 2)
    exact = on_stripes(game, M, 0 * v, 0 * v[:, 0], 0 * v)
    assert all(abs(loaded(Q) - value) <= loaded.error(Q) for Q, value in zip(M, exact, strict=True))
    before, after = (loaded.maximise(M + t * v[:, :, None] * v[:, None], {}) for t in (0, 1e-3))
    assert (
        not loaded.convex and (after.value > before.value).all() and (np.linalg.eigvalsh(before.A) > 0).all()
    )


def test_a_saved_graded_operator(tmp_path):
    F = fh.homogenize(graded())
    F.cover(box=[0, 2], gap=1e-3)
    F.save(tmp_path / "F.json")
    for path in (tmp_path / "F.json", Path(__file__).parents[1] / "data" / "effective-2.json"):
        loaded, point = fh.load_effective(path), {"p": -1, "u": 2, "x": 1.5}
        with pytest.raises(fh.ConvergenceError, match="do not cover"):
            loaded(3, **point)
        point |= {"p": -0.5, "u": 0.2}
        assert abs(loaded(0.7, **point) - (10.5 - 3 - 2) / 5.5) <= loaded.error(0.7, **point) < 3e-3
        with pytest.raises(fh.ConvergenceError, match=r"x1 = 2\.5"):
            loaded(0.1, x=2.5)
    u = fh.solve_dirichlet(loaded, f="6*(1 + x1)*(0.2 - x1^2/15)/(4 + x1) + 1.2*x1/(4 + x1)", g="x1^2/10")
    assert np.abs(u(LINE) - LINE**2 / 10).max() <= u.error_estimate


def test_an_operator_that_hides_that_it_is_not_convex():
    F = fh.homogenize(Concave(a=fh.stripes(1, 2)))
    assert F(I2) == pytest.approx(8 / 3)
    with pytest.raises(fh.InputError, match="Concave is not convex"):
        F(-I2)


def test_planes_that_a_solve_made_loosely_do_not_answer_calls():
    F = fh.homogenize(fh.Pucci(1, fh.checkerboard(0, 2)))
    g = "x1^2/2 + x1*x2/2 - x2^2/2"
    fh.solve_dirichlet(F, f=0.8009553, g=g, tol=5e-3)
    Q = F.arrays()[0][-1]
    assert F.error(Q) <= 1e-4 * np.linalg.norm(F.gradient(Q)) * np.linalg.norm(Q)
    assert abs(F(SHEARED) - 0.8009553) <= F.error(SHEARED)
