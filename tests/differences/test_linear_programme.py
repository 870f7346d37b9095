"""The linear programme over invariant measures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fehomog as fh
from fehomog.adapt.grids import solve_on_grid
from fehomog.differences import programme
from fehomog.differences.grid import Grid
from fehomog.differences.iterations import howard
from fehomog.differences.schemes import Standard
from fehomog.media.medium import Medium, restrict
from fehomog.reference import max_linear, pucci_stripes, quadratic

BENCHMARK = fh.Pucci(1, fh.checkerboard(0, 2))
QUADRATIC = fh.Quadratic(1, fh.stripes(0, 2), 1)
SADDLE = np.array([[1, 0.5], [0.5, -1]])


def solve(operator, Q, method="lp", **options):
    Q = np.atleast_2d(np.array(Q, dtype=float))
    return solve_on_grid(Medium(operator, len(Q)), Q, method, **options)


@pytest.mark.parametrize("scheme", ["standard", "monotone"])
@pytest.mark.parametrize(
    ("operator", "Q", "n", "controls"),
    [
        (BENCHMARK, np.eye(2), 12, 8),
        (BENCHMARK, SADDLE, 16, 16),
        (BENCHMARK, np.diag([1, 0.5, -1]) + 0.2, 4, 4),
        (fh.PucciMax("1.5 + sin(2*pi*y1) * cos(2*pi*y2) / 2", 3), SADDLE, 8, 8),
        (
            fh.Bellman([(np.diag([1, 3]), "sin(2*pi*y1)"), ([[2, 0.5], [0.5, 1]], "-cos(2*pi*y2)")]),
            SADDLE,
            12,
            2,
        ),
        (QUADRATIC, 3, 20, 30),
    ],
)
def test_strong_duality(operator, Q, n, controls, scheme):
    options = {"n": n, "controls": controls, "scheme": scheme, "max_dofs": 256}
    dual, primal = solve(operator, Q, **options), solve(operator, Q, "fd", **options)
    assert dual.converged and primal.converged
    assert dual.value == pytest.approx(primal.value, abs=1e-8)
    assert dual.dual_value == pytest.approx(primal.value, abs=1e-8)
    assert_allclose(dual.corrector, primal.corrector, atol=1e-8)


@pytest.mark.parametrize("controls", [8, None])
def test_the_joint_measure_is_invariant_and_gives_the_value(controls):
    result = solve(BENCHMARK, SADDLE, n=8, controls=controls, max_dofs=64)
    joint = result.joint_measure
    assert joint.min() >= 0 and result.measure.mean() == pytest.approx(1)
    assert_allclose(joint.sum(axis=-1), result.measure)
    p = restrict(
        Medium(BENCHMARK).sample(result.points.reshape(-1, 2)), np.arange(64).repeat(joint.shape[-1])
    )
    A, _ = BENCHMARK.linear(result.controls.reshape(-1, 4), p, 2)
    flux = np.einsum("xyk,xykij->xyij", joint, A.reshape(*joint.shape, 2, 2))
    assert np.vdot(flux.mean(axis=(0, 1)), SADDLE) == pytest.approx(result.value, abs=1e-12)

    def central(f, axis):
        return (np.roll(f, -1, axis) - np.roll(f, 1, axis)) / 2

    pure = sum(np.roll(flux[..., i, i], k, i) - flux[..., i, i] for i in (0, 1) for k in (1, -1))
    assert_allclose(pure + 2 * central(central(flux[..., 0, 1], 0), 1), 0, atol=1e-10)


@pytest.mark.parametrize("q", [-2, 0, 0.1, 3, 100])
def test_the_one_dimensional_examples(q):
    for operator, exact in [
        (QUADRATIC, quadratic(q, 2, c=1)),
        (
            fh.MaxLinear(fh.stripes(1, 0.5), fh.stripes(1.5, 2.5), h=1),
            max_linear(q, [1, 0.5], [1.5, 2.5], h=1),
        ),
    ]:
        result = solve(operator, q, n=20)
        assert result.converged
        assert result.value == pytest.approx(exact.value, rel=1e-13, abs=1e-13)
        assert abs(result.value - exact.value) <= result.error_estimate
        if q:  # at 0 every policy is optimal
            assert_allclose(result.measure, exact.measure(result.points[:, 0]), atol=1e-10)


@pytest.mark.parametrize("method", ["lp", "fd"])
@pytest.mark.parametrize("Q", [SADDLE, -SADDLE])
def test_the_maximum_of_two_linear_operators_in_2d(Q, method):
    A = [[2, -1], [-1, 4]]
    result = solve(fh.MaxLinear(fh.checkerboard(1, 0.5), fh.checkerboard(1.5, 2.5), A, 1), Q, method)
    exact = max_linear(Q, [1, 0.5], [1.5, 2.5], A, 1)
    assert result.converged
    assert result.value == pytest.approx(exact.value, abs=1e-12)
    assert_allclose(result.gradient, exact.gradient, atol=1e-12)


def test_column_generation_finds_the_optimum_from_a_poor_start():
    scheme = Standard(Grid(Medium(BENCHMARK), (8, 8)), SADDLE)
    best, poor = howard(scheme), howard(Standard(scheme.grid, -np.eye(2)))
    found = programme.solve(scheme, poor, whole=False)
    assert not found.failure and found.joint_mass.shape[1] > 2
    assert found.value == pytest.approx(best.value, abs=1e-8)


def test_the_benchmark_with_default_options():
    result = solve(BENCHMARK, SADDLE)
    assert result.converged and result.dofs == 32**2 and "corrected by Howard" in result.warnings[0]
    assert abs(result.value - 0.8009553) <= result.error_estimate


def test_the_estimate_includes_the_sample_of_controls():
    for operator, Q, exact in [
        (QUADRATIC, 3, quadratic(3, 2, c=1)),
        (fh.Pucci(1, fh.stripes(0, 2)), SADDLE, pucci_stripes(SADDLE, 2)),
    ]:
        result = solve(operator, Q, controls=4)
        assert not result.converged and "raise controls" in result.reason
        assert 1e-3 < exact.value - result.value <= result.error_estimate


def test_a_stencil_that_is_far_from_monotone():
    operator, options = fh.Pucci(1, fh.checkerboard(0, 200)), {"n": 16, "controls": 8, "max_dofs": 256}
    standard, monotone = (
        solve(operator, SADDLE, **options),
        solve(operator, SADDLE, scheme="monotone", **options),
    )
    assert not standard.converged and "monotone" in standard.reason
    assert monotone.converged and monotone.measure.min() > 0


@pytest.mark.parametrize(("size", "load"), [(1e-20, 1e9), (1e15, 1e-30)])
def test_scale_invariance(size, load):
    options = {"n": 8, "controls": 8, "max_dofs": 64}
    scaled = solve(fh.Pucci(size, fh.checkerboard(0, 2 * size)), load * SADDLE, **options)
    assert scaled.value / (size * load) == pytest.approx(solve(BENCHMARK, SADDLE, **options).value, rel=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iteration": "euler"}, "HiGHS"),
        ({"n": 128}, "limit of 4,096 points for the linear programme"),
        ({"n": 32, "controls": 1000}, "over these controls"),
        ({"method": "simplex"}, "method"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fh.InputError, match=message):
        solve(BENCHMARK, np.eye(2), **options)
