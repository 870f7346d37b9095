"""Finite differences: exact cases, honest estimates, monotonicity, and what is refused."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fehomog as fh
from fehomog.adapt.grid_error import extrapolate
from fehomog.adapt.grids import solve_on_grid
from fehomog.differences import ergodic, iterations, selling
from fehomog.differences.grid import Grid
from fehomog.differences.schemes import Filtered, Sampled, Standard
from fehomog.media.base import Microstructure
from fehomog.media.medium import Medium
from fehomog.reference import laminate, pucci_stripes, quadratic

BENCHMARK = fh.Pucci(1, fh.checkerboard(0, 2))
STRIPES = fh.Pucci(1, fh.stripes(0, 2))
SADDLE = np.array([[1, 0.5], [0.5, -1]])
seeds = st.integers(0, 2**32 - 1)


def solve(operator, Q, **options):
    Q = np.atleast_2d(np.array(Q, dtype=float))
    return solve_on_grid(Medium(operator, len(Q)), Q, "fd", **options)


def assert_honest(result, value):
    assert abs(result.value - value) <= result.error_estimate


@pytest.mark.parametrize("iteration", ["howard", "euler"])
@pytest.mark.parametrize("q", [-1, 0, 3])
def test_the_one_dimensional_examples(q, iteration):
    result = solve(fh.Quadratic(1, fh.stripes(0, 2), 1), q, n=20, iteration=iteration)
    exact = quadratic(q, 2, c=1)
    assert result.converged and result.error_estimate < 1e-9
    assert result.value == pytest.approx(exact.value, abs=1e-13)
    assert_allclose(result.measure, exact.measure(result.points[:, 0]), atol=1e-9)
    result = solve(fh.MaxLinear(fh.stripes(1, 0.5), fh.stripes(1.5, 2.5)), q, n=20, iteration=iteration)
    assert result.value == pytest.approx(max(2 * q / 3, 30 * q / 11), abs=1e-13)


@pytest.mark.parametrize(
    "Q", [np.eye(2), [[1, -0.7], [-0.7, -0.3]], [[1, 0.2, 0.5], [0.2, 0, 1], [0.5, 1, -1]]]
)
def test_stripes_are_exact_with_all_their_fields(Q):
    result, exact = pickle.loads(pickle.dumps(solve(STRIPES, Q))), pucci_stripes(Q, 2)
    t = result.points[..., 0]
    assert result.converged and not result.warnings
    assert result.value == pytest.approx(exact.value, abs=1e-13)
    assert result.dual_value == pytest.approx(exact.value, abs=1e-11)
    assert_allclose(result.gradient, exact.gradient, atol=1e-9)
    assert_allclose(result.measure, exact.measure(t), atol=1e-9)
    assert_allclose(result.policy, exact.control(t), atol=1e-9)
    assert_allclose(result.hessian[..., 0, 0], exact.curvature(t), atol=1e-9)
    assert_allclose(result.diffusion[..., 0, 0] * result.measure, exact.gradient[0, 0], atol=1e-9)
    assert (result.phases == (t > 0.5)).all() and abs(result.corrector.mean()) < 1e-14


def test_the_benchmark_converges_by_extrapolation():
    lines = []
    result = solve(BENCHMARK, SADDLE, progress=lines.append)
    assert result.converged and not result.warnings and len(lines) == 6
    assert_honest(result, 0.8009553)
    assert result.error_estimate < abs(result.grid_value - 0.8009553)
    assert_allclose(result.gradient, [[1.687291, 0.167896], [0.167896, 1.054232]], atol=1e-4)


def sprekeler(y):
    w, S = np.sign(np.sin(2 * np.pi * y[0])) * np.sin(2 * np.pi * y[1]), 2 * y[0] % 1
    a = (3 - 2 * w) / (8 + (np.pi**2 * S * (1 - S) - 2) * w)
    return [[1 - a, 0], [0, a]]


@pytest.mark.parametrize("scheme", ["filtered", "monotone"])
@pytest.mark.parametrize(
    ("operator", "Q", "value"),
    [
        (BENCHMARK, np.eye(2), 2.952787),
        (fh.Linear(fh.checkerboard(1, np.diag([10, 1]))), np.diag([1, 0]), 2.611436),
        (fh.Linear(sprekeler), np.diag([1, 0]), 5 / 8),
        (fh.Pucci("2 + sin(2*pi*(y1 + y2))", 1), [[2, 0.5], [0.5, -1]], 3.8919589069),
        (
            fh.MaxLinear(1, "1 + sin(2*pi*y1)**2 * cos(2*pi*y2)**2", [[2, -1], [-1, 4]], -1),
            [[2, -1], [-1, 3]],
            38.94291272989,
        ),
    ],
)
def test_estimates_are_honest(operator, Q, value, scheme):
    result = solve(operator, Q, scheme=scheme, tol=1e-8, max_dofs=64**2)
    assert_honest(result, value)
    assert result.error_estimate < 0.02 * value


@pytest.mark.parametrize("n", [32, 64, 128])
def test_slow_convergence_is_not_mistaken(n):
    result = solve(fh.Pucci(1, fh.checkerboard(0, 20)), SADDLE, max_dofs=n * n)
    assert not result.converged and f"{n * n:,} points" in result.reason
    assert abs(result.value - 4.191) + 0.003 < result.error_estimate


def test_strong_anisotropy_points_to_the_monotone_scheme():
    operator = fh.Pucci(1, fh.checkerboard(0, 200))
    standard, monotone = solve(operator, SADDLE), solve(operator, SADDLE, n=16, scheme="monotone")
    assert not standard.converged and standard.error_estimate is None
    assert "negative mass" in standard.reason and "monotone" in standard.reason
    assert monotone.converged and monotone.measure.min() > 0


@pytest.mark.parametrize("edge", [0.501, 1 / 3, 0.0007])
@pytest.mark.parametrize("contrast", [0.01, 100])
@pytest.mark.parametrize("n", [32, 512])
def test_a_jump_that_every_grid_misplaces(edge, contrast, n):
    result = solve(fh.Linear(lambda y: np.where(y[0] < edge, 1, contrast)), 1, n=n)
    assert_honest(result, 1 / (edge + (1 - edge) / contrast))


def test_grids_that_miss_the_tiles_or_alias_the_coefficient():
    assert_honest(solve(STRIPES, SADDLE, n=9), pucci_stripes(SADDLE, 2).value)
    result = solve(fh.Linear("2 + cos(2*pi*64*y1)"), 1)
    assert result.converged
    assert_honest(result, np.sqrt(3))


@pytest.mark.parametrize("scheme", ["standard", "monotone"])
def test_the_estimate_includes_the_sample_of_controls(scheme):
    result = solve(STRIPES, SADDLE, scheme=scheme, controls=4)
    assert not result.converged and "raise controls" in result.reason
    assert result.value < pucci_stripes(SADDLE, 2).value - 1e-2
    assert_honest(result, pucci_stripes(SADDLE, 2).value)
    assert_honest(solve(STRIPES, SADDLE, scheme="monotone"), pucci_stripes(SADDLE, 2).value)


def test_a_given_grid_is_not_extrapolated():
    result = solve(BENCHMARK, np.eye(2), n=16)
    assert result.converged and result.measure.shape == (16, 16) and result.value == result.grid_value
    assert_honest(result, 2.952787)
    alone = solve(BENCHMARK, np.eye(2), n=10, max_dofs=100)
    assert alone.converged and alone.error_estimate is None and "too few grids" in alone.warnings[0]


@pytest.mark.parametrize("scheme", ["filtered", "standard", "monotone"])
def test_euler_agrees_with_howard(scheme):
    howard, euler = (
        solve(BENCHMARK, SADDLE, n=8, scheme=scheme, iteration=i, max_dofs=64) for i in ("howard", "euler")
    )
    assert euler.converged and euler.iterations > 50
    assert euler.value == pytest.approx(howard.value, abs=1e-11)
    assert_allclose(euler.corrector, howard.corrector, atol=1e-10)


@pytest.mark.parametrize(("cap", "iteration"), [("MAX_STEPS", "euler"), ("MAX_POLICIES", "howard")])
def test_reaching_an_iteration_cap_is_not_convergence(monkeypatch, cap, iteration):
    monkeypatch.setattr(iterations, cap, 1)
    result = solve(BENCHMARK, SADDLE, n=8, scheme="standard", iteration=iteration, max_dofs=64)
    assert not result.converged and result.error_estimate is None and "did not settle" in result.reason


@given(seeds, st.integers(1, 3))
def test_sellings_decomposition(seed, dim):
    random = np.random.default_rng(seed)
    R = np.linalg.qr(random.normal(size=(20, dim, dim)))[0]
    B = (R * 10 ** random.uniform(-2, 2, (20, 1, dim))) @ R.swapaxes(1, 2)
    weights, offsets = selling.decompose(B)
    assert weights.min() >= 0 and offsets.dtype.kind == "i"
    assert_allclose(np.einsum("nj,nja,njb->nab", weights, offsets, offsets), B, atol=1e-10)


@given(seeds, st.integers(2, 3), st.sampled_from([fh.checkerboard(0, 200), "100 + 99*sin(2*pi*y1)"]))
def test_the_monotone_scheme_is_monotone(seed, dim, b):
    random, operator = np.random.default_rng(seed), fh.Pucci(1, b)
    grid = Grid(Medium(operator, dim), (4,) * dim)
    scheme = Sampled(grid, np.eye(dim), operator.controls(dim, 6, 1.0), monotone=True)
    u, touching = random.normal(size=grid.size), random.random(grid.size) < 0.5
    above = u + random.random(grid.size) * ~touching
    assert (scheme(above)[0] - scheme(u)[0])[touching].min() > -1e-9


def test_the_filter_blends_as_froese_and_obermans_does():
    grid = Grid(Medium(BENCHMARK, 2), (16, 16))
    standard, monotone = Standard(grid, SADDLE), Sampled(grid, SADDLE, BENCHMARK.controls(2, 16, 1.0), True)
    u = 1e-3 * np.random.default_rng(0).normal(size=grid.size)
    gap = standard(u)[0] - monotone(u)[0]
    width = np.abs(gap).max() / 3
    values, stencil = Filtered(standard, monotone, width)(u)
    expected = monotone(u)[0] + width * np.interp(gap / width, [-2, -1, 1, 2], [0, -1, 1, 0])
    assert_allclose(values, expected, atol=1e-13)
    assert_allclose(stencil.matrix(grid) @ u + stencil.load(SADDLE), values, atol=1e-12)


def test_the_filter_says_where_it_acts():
    # Two directions are too few for the monotone stencil to follow this Q, so the two disagree.
    result = solve(fh.Pucci(1, 200), [[1, 1], [1, 1]], n=32, controls=2, max_dofs=1024)
    assert "monotone stencil" in result.warnings[0] and "y = (" in result.warnings[0]
    assert result.error_estimate is None


def test_gmres_agrees_with_superlu_in_3d(monkeypatch):
    Q, options = np.diag([1, 0.5, -1]) + 0.2, {"n": 8, "max_dofs": 512}
    direct = solve(BENCHMARK, Q, **options)
    monkeypatch.setattr(ergodic, "_DIRECT_3D", 0)
    krylov = solve(BENCHMARK, Q, **options)
    assert direct.converged and krylov.converged
    assert krylov.value == pytest.approx(direct.value, abs=1e-11)
    assert_allclose(krylov.measure, direct.measure, atol=1e-8)


class Layers(Microstructure):
    """Two layers across the first period of any lattice."""

    def __init__(self, periods):
        self.periods = np.array(periods, dtype=float)

    def lattice(self, dim):
        return self.periods

    def origin(self, dim):
        return np.array([0.3, -0.2])

    def phases(self, dim):
        return (0, 1)

    def phase_at(self, y):
        return (((y - self.origin(2)) @ np.linalg.inv(self.periods))[:, 0] % 1 > 0.5).astype(int)

    def describe(self):
        return {"layers": self.periods.tolist()}


@pytest.mark.parametrize("scheme", ["filtered", "monotone"])
@pytest.mark.parametrize("periods", [[[3, 0], [0, 1.5]], [[1, 0.2], [0.6, 0.8]]])
def test_other_lattices(periods, scheme):
    normal = np.linalg.inv(periods)[:, 0]
    R = np.array([normal, [-normal[1], normal[0]]]) / np.linalg.norm(normal)
    operator, value = (
        fh.Pucci(1, {0: 0, 1: 2}, cell=Layers(periods)),
        pucci_stripes(R @ SADDLE @ R.T, 2).value,
    )
    assert laminate(operator, SADDLE).value == pytest.approx(value, abs=1e-12)
    result = solve(operator, SADDLE, scheme=scheme, tol=1e-3)
    assert result.converged
    assert_honest(result, value)


@pytest.mark.parametrize(("size", "load"), [(1e-20, 1e9), (1e15, 1e-30)])
def test_scale_invariance(size, load):
    scaled = solve(fh.Pucci(size, fh.checkerboard(0, 2 * size)), load * SADDLE, max_dofs=1024)
    plain = solve(BENCHMARK, SADDLE, max_dofs=1024)
    assert scaled.value / (size * load) == pytest.approx(plain.value, rel=1e-11)
    assert scaled.error_estimate / (size * load) == pytest.approx(plain.error_estimate, rel=1e-6)


class Laplacian(fh.Operator):
    def evaluate(self, M, p):
        return np.trace(M, axis1=1, axis2=2), np.eye(M.shape[-1]), 0.0, 0.0


def test_an_operator_that_cannot_list_its_controls():
    result = solve(Laplacian(), np.diag([1, 2]))
    assert result.converged and result.value == pytest.approx(3) and "not filtered" in result.warnings[0]
    with pytest.raises(fh.InputError, match="controls and linear"):
        solve(Laplacian(), np.eye(2), scheme="monotone")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "monotonic"}, "did you mean 'monotone'"),
        ({"iteration": "newton"}, "iteration"),
        ({"controls": 1}, "controls"),
        ({"n": 10**6}, "limit of 262,144"),
        ({"n": 128, "iteration": "euler"}, "limit of 4,096"),
        ({"max_dofs": 3}, "limit of 3"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fh.InputError, match=message):
        solve(BENCHMARK, np.eye(2), **options)


def test_a_huge_sample_is_refused_before_it_is_built():
    with pytest.raises(fh.InputError, match="controls"):
        solve(BENCHMARK, np.eye(3), controls=60_000)


@pytest.mark.parametrize("values", [[1, 2], [1, 2, 3, 4], [1, 1.1, 1.3, 1.7], [0, 1, 0, 1]])
def test_no_estimate_without_convergence(values):
    assert extrapolate(values, 1e-12) is None


def test_importing_the_references_is_light(python):
    code = "import sys, fehomog.adapt.grids; print(*{name.split('.')[0] for name in sys.modules})"
    assert not {"scipy", "dolfinx", "mpi4py"} & set(python("-c", code).stdout.split())


@pytest.mark.parametrize(
    "F",
    [
        fh.Linear("where(hypot(y1 - 0.44, y2 - 0.54) < 3e-4, 1e-6, 1)"),
        fh.Linear("where(abs(y1 - 0.4321) < 1e-5, 1e-5, 1)"),
        fh.Linear("where(abs(frac(y1 + y2) - 0.4321) < 1e-5, 1e-5, 1)"),
        fh.Linear("1/(1 + 1e6*exp(-((y1 - 0.44)^2 + (y2 - 0.54)^2)/1e-7))"),
        fh.Linear(lambda y: np.where(np.hypot(y[0] - 0.44, y[1] - 0.54) < 2e-3, 1e-5, 1)),
        fh.Linear({0: 1, 1: 1e-6}, cell=fh.FormulaCell("hypot(y1 - 0.44, y2 - 0.54) < 3e-4")),
        fh.Linear(fh.inclusion(1, 1e-6, radius=0.01)),
    ],
    ids=["speck", "layer", "oblique", "spike", "function", "phase", "inclusion"],
)
def test_what_falls_between_the_points_is_reported(F):
    with pytest.raises(fh.ConvergenceError, match="too narrow for the grid"):
        fh.solve_cell(F, np.eye(2), method="fd", tol=1e-2, max_dofs=64**2)
    coarse = fh.solve_cell(F, np.eye(2), method="lp", n=16, check=False)
    assert coarse.error_estimate is None or coarse.error_estimate > 0.1


def test_a_harmless_feature_does_not_stop_a_solve():
    """The mean distance from the centre of a square is known."""
    result = solve(fh.Linear(lambda y: 1 / (1 + np.hypot(y[0] - 0.5, y[1] - 0.5))), np.eye(2), tol=1e-2)
    assert result.converged
    assert_honest(result, 2 / (1 + (np.sqrt(2) + np.arcsinh(1)) / 6))
