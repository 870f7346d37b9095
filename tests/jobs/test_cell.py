"""Known values of the cell problem, and the honesty of the error estimate."""

import numpy as np
import pytest
from references import BENCHMARK, I2, LAMINATES, OTHERS, SHEARED, STRIPED
from splines import continuation, pucci_checkerboard

import fehomog as fh
from fehomog.reference import laminate

ROUND_OFF = 1e-12
# From graded meshes at degrees 4 to 8, checked by another method below: see docs/accuracy.md.
B20, B20_VALUE, B20_UNCERTAINTY = fh.Pucci(1, fh.checkerboard(0, 20)), 4.1533, 2e-4


def assert_honest(cell, value, uncertainty=0.0):
    """The estimate is not below the true error, nor above 100 times it."""
    error = abs(cell.value - value)
    assert error <= cell.error_estimate + uncertainty
    assert cell.error_estimate <= 100 * max(error + uncertainty, ROUND_OFF * (1 + abs(value)))


def scale(cell):
    return np.linalg.norm(cell.gradient) * np.linalg.norm(cell.Q) + abs(cell.h_bar)


@pytest.mark.parametrize("cell_type", ["tensor", "simplex"])
@pytest.mark.parametrize("name", LAMINATES)
def test_piecewise_constant_laminates_are_exact(name, cell_type):
    F, Q, value, uncertainty, _ = LAMINATES[name]
    cell = fh.solve_cell(F, Q, cell_type=cell_type)
    assert cell.value == pytest.approx(value, abs=1e-10)
    assert_honest(cell, value, uncertainty)


@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("name", OTHERS)
def test_reference_values(name, tol):
    F, Q, value, uncertainty, A = OTHERS[name]
    cell = fh.solve_cell(F, Q, tol=tol)
    assert cell.error_estimate <= tol * scale(cell)
    assert_honest(cell, value, uncertainty)
    assert cell.dual_value == pytest.approx(cell.value, abs=1e-9 * scale(cell))
    if A is not None:
        assert np.linalg.norm(cell.gradient - A) <= cell.gradient_error + max(
            uncertainty, 1e-6 * (uncertainty > 1e-9)
        )
        assert np.linalg.norm(cell.gradient - A) <= 3 * tol * np.linalg.norm(A)


@pytest.mark.parametrize("tol", [3e-2, 1e-2])
def test_slow_convergence_is_not_understated(tol):
    assert_honest(fh.solve_cell(B20, SHEARED, tol=tol), B20_VALUE, B20_UNCERTAINTY)


def test_splines_confirm_the_checkerboard_values():
    assert pucci_checkerboard(2, SHEARED, 6) == pytest.approx(0.8009553, abs=1e-4)
    *_, (value, _) = continuation([(2, 3), (2, 5), (2, 7)], SHEARED, 24)
    assert value == pytest.approx(0.8009553, abs=1e-7)
    # Aitken's extrapolation removes the corners' error. The rest, 0.009, falls with more cells in a layer.
    a, b, c = (pucci_checkerboard(20, SHEARED, layers, 0.35, 2) for layers in (3, 4, 5))
    assert c - (c - b) ** 2 / (c - 2 * b + a) == pytest.approx(B20_VALUE, abs=0.012)


@pytest.mark.parametrize(("n", "degree"), [(4, 1), (32, 1), (8, 3)])
def test_fixed_resolutions_have_an_estimate(n, degree):
    cell = fh.solve_cell(BENCHMARK, I2, n=n, degree=degree)
    assert cell.dofs == 2 * (n * degree) ** 2
    assert_honest(cell, 2.952787, 1e-6)
    assert_honest(fh.solve_cell(B20, SHEARED, n=n, degree=degree), B20_VALUE, B20_UNCERTAINTY)


def test_fixed_resolution_without_room_for_an_estimate():
    cell = fh.solve_cell(BENCHMARK, I2, n=16, max_dofs=1000)
    assert cell.converged and cell.error_estimate is None
    assert "max_dofs" in cell.warnings[0]
    assert not fh.solve_cell(BENCHMARK, I2, n=16, tol=1e-6, check=False).converged


def test_triangles_agree_with_quadrilaterals():
    assert_honest(fh.solve_cell(BENCHMARK, SHEARED, tol=1e-3, cell_type="simplex"), 0.8009553, 1e-7)


@pytest.mark.parametrize(
    ("inside", "fraction"),
    [("y1 > y2", 0.5), ("(y1 - 0.5)^2 + (y2 - 0.5)^2 < 0.09", 0.09 * np.pi), ("frac(y1 + y2) < 0.37", 0.37)],
)
def test_jumps_that_no_grid_fits(inside, fraction):
    F, exact = fh.Linear(f"1 + 9*({inside})"), 2 / (1 - 0.9 * fraction)
    cell = fh.solve_cell(F, I2, n=64)
    assert_honest(cell, exact)
    assert any("jump" in line for line in cell.warnings)
    fitted = fh.solve_cell(F, I2, tol=1e-6)
    assert_honest(fitted, exact)
    assert not fitted.warnings


def test_oblique_jump_of_a_nonlinear_operator():
    F = fh.Pucci(1, "2*(frac(y1 + y2) < 0.37)")
    assert_honest(fh.solve_cell(F, SHEARED, tol=2e-2), laminate(F, SHEARED, (1, 1), [0.37]).value)


@pytest.mark.parametrize(
    "A", ["1 + 9*(y1 > 0.3)*(y2 < 1/pi)", lambda y: 1 + 9 * (y[0] > 0.3) * (y[1] < 1 / np.pi)]
)
def test_jumps_along_the_axes_are_found_and_fitted(A):
    assert fh.solve_cell(fh.Linear(A), I2).value == pytest.approx(2 / (1 - 0.9 * 0.7 / np.pi), abs=1e-10)


@pytest.mark.parametrize("a", ["1 - 0.9*exp(-((y1 - 0.31)/0.004)^2)", "1.5 + sin(2*pi*24*y1)"])
def test_narrow_and_fast_features_are_not_missed(a):
    F = fh.Pucci(a, 1)
    exact = laminate(F, SHEARED, breaks=np.linspace(0, 1, 200, endpoint=False)).value
    cell = fh.solve_cell(F, SHEARED, tol=1e-4)
    assert abs(cell.value - exact) <= cell.error_estimate


@pytest.mark.parametrize("options", [{"n": 16, "degree": 3}, {"n": 32, "degree": 2}, {"tol": 1e-2}])
def test_a_control_that_switches_between_quadrature_points(options):
    F = fh.PucciMax("1 + 0.5*sin(2*pi*y1)", fh.stripes(2, "5 + y1"))
    assert_honest(fh.solve_cell(F, 0.3 * I2, **options), laminate(F, 0.3 * I2).value)


def test_a_control_that_switches_only_near_corners():
    """Coarse meshes find one policy everywhere, and agree with each other to round-off."""
    F, Q = fh.Pucci(fh.checkerboard(1, 1.6), 4), np.diag([-1.0, -0.8]) + 0.1
    fine = fh.solve_cell(F, Q, tol=1e-12, max_dofs=120_000, check=False)
    cell = fh.solve_cell(F, Q)
    assert 1e-12 < abs(cell.value - fine.value) <= cell.error_estimate


def test_extreme_anisotropy():
    """Coarse meshes have no solution at all. See docs/accuracy.md for the value."""
    F = fh.Pucci(1, fh.checkerboard(0, 200))
    assert_honest(fh.solve_cell(F, SHEARED, tol=5e-2), 81.566, 0.003)
    with pytest.raises(fh.ConvergenceError, match="monotone") as caught:
        fh.solve_cell(F, SHEARED, tol=1e-2, max_dofs=10_000)
    assert not caught.value.result.converged


def test_strong_anisotropy_needs_few_unknowns():
    cell = fh.solve_cell(B20, SHEARED)
    assert_honest(cell, B20_VALUE, B20_UNCERTAINTY)
    assert cell.dofs < 60_000


def test_negative_mass_is_not_converged():
    cell = fh.solve_cell(fh.Pucci(1, fh.checkerboard(0, 200)), SHEARED, n=16, check=False)
    assert not cell.converged and cell.error_estimate is None
    assert "monotone" in cell.reason


def test_a_spent_budget_carries_the_partial_result():
    with pytest.raises(fh.ConvergenceError, match="budget of 5,000; raise max_dofs or tol") as caught:
        fh.solve_cell(BENCHMARK, I2, tol=1e-7, max_dofs=5000)
    assert_honest(caught.value.result, 2.952787, 1e-6)


def test_a_stalled_solve_is_not_converged():
    with pytest.raises(fh.ConvergenceError, match=r"DIVERGED.*petsc_options"):
        fh.solve_cell(BENCHMARK, I2, petsc_options={"ksp_max_it": 1})


def test_an_unreachable_tolerance_ends():
    with pytest.raises(fh.ConvergenceError, match="round-off"):
        fh.solve_cell(fh.Linear("2 + sin(2*pi*y1)"), 1.0, tol=1e-16)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_scaling(size):
    one = fh.solve_cell(BENCHMARK, SHEARED)
    for other in (
        fh.solve_cell(fh.Pucci(size, fh.checkerboard(0, 2 * size)), SHEARED),
        fh.solve_cell(BENCHMARK, size * SHEARED),
    ):
        assert other.value == pytest.approx(size * one.value, rel=1e-10, abs=0)
        assert other.error_estimate == pytest.approx(size * one.error_estimate, rel=1e-4, abs=0)
    F = fh.Quadratic(1, fh.stripes(0, 2))
    assert fh.solve_cell(F, size).value == pytest.approx(laminate(F, size).value, rel=1e-11, abs=0)
    shifted = fh.solve_cell(fh.MaxLinear(fh.checkerboard(1, 0.5), 1, h=1.0), size * I2)
    assert shifted.value == pytest.approx(1 + size * 2 * 12 / 7, rel=1e-13)


def test_zero_hessian():
    assert fh.solve_cell(BENCHMARK, np.zeros((2, 2))).value == 0
    source = fh.solve_cell(fh.Linear(fh.checkerboard(1, 3), fh.checkerboard(2, -1)), np.zeros((2, 2)))
    assert source.value == pytest.approx((2 - 1 / 3) / (1 + 1 / 3), abs=1e-11)
    assert fh.solve_cell(fh.Linear(1, "sin(2*pi*y1)"), np.zeros((2, 2))).value == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_uniform_material(dim):
    Q = np.diag([2.0, -1.0, 0.5][:dim])
    cell = fh.solve_cell(fh.Pucci(1, fh.checkerboard(2, 2)), Q)
    assert cell.value == pytest.approx(np.trace(Q) + 4, abs=1e-13)
    assert np.abs(cell.corrector.x.array).max() < 1e-13


def test_high_contrast():
    assert fh.solve_cell(fh.Linear(fh.checkerboard(1, 1e6)), I2).value == pytest.approx(
        4 / (1 + 1e-6), rel=1e-10
    )
    # Scaling a phase changes only the speed at which the diffusion runs there.
    stiff, stiffer = (
        fh.solve_cell(fh.Pucci(fh.checkerboard(1, a), fh.checkerboard(0, 2 * a)), SHEARED) for a in (1e6, 1e8)
    )
    assert stiff.value == pytest.approx(stiffer.value, abs=1e-5)
    F = fh.Pucci(fh.stripes(1, 1e6), fh.stripes(1e6, 0))
    assert fh.solve_cell(F, SHEARED).value == pytest.approx(laminate(F, SHEARED).value, rel=1e-9)


def test_sign():
    plus, minus = (
        fh.solve_cell(BENCHMARK, SHEARED),
        fh.solve_cell(fh.Pucci(1, fh.checkerboard(0, 2), sign=-1), -SHEARED),
    )
    assert minus.value == plus.value
    np.testing.assert_array_equal(minus.gradient, -plus.gradient)
    np.testing.assert_allclose(minus.corrector.x.array, -plus.corrector.x.array, atol=1e-15)


def test_three_dimensions():
    """The checkerboard, extruded along y3, has the planar Ā."""
    board = fh.ImageCell(np.array([[0, 1], [1, 0]])[:, :, None])
    cell = fh.solve_cell(fh.Linear({0: 1, 1: np.diag([10.0, 1, 1])}).on(board), np.eye(3), tol=1e-3)
    assert abs(cell.value - 4.611436) <= cell.error_estimate
    assert cell.cordes_margin == pytest.approx(0.5 - 102 / 144)
    assert "Cordes" in cell.warnings[0]
    assert fh.solve_cell(STRIPED, np.eye(3)).cordes_margin > 0


def test_continuous_controls_match_pucci():
    def A(y, angle, b):
        v = np.array([np.cos(angle), np.sin(angle)])
        return np.eye(2)[:, :, None] + b * v[:, None] * v

    F = fh.ContinuousBellman(A, bounds=(0, np.pi), b=fh.stripes(0, 2))
    assert fh.solve_cell(F, [[1, 0.7], [0.7, -0.3]]).value == pytest.approx(1.4363961030679, abs=1e-10)


class Softmax(fh.Operator):
    """a tr M + log(exp(M11) + exp(M22)): smooth, convex and not homogeneous."""

    def evaluate(self, M, p):
        value = np.logaddexp(M[:, 0, 0], M[:, 1, 1])
        weight = np.exp(M[:, 0, 0] - value)
        A = p["a"][:, None, None] * np.eye(2) + np.stack([weight, 1 - weight], axis=1)[:, :, None] * np.eye(2)
        value = value + p["a"] * np.trace(M, axis1=1, axis2=2)
        return value, A, value - np.einsum("nij,nij->n", A, M), weight


def test_own_operator():
    F = Softmax(a="2 + sin(2*pi*y1)")
    assert_honest(fh.solve_cell(F, SHEARED, tol=1e-7), laminate(F, SHEARED).value, 1e-12)


def test_own_operator_that_is_not_elliptic():
    class Wave(fh.Operator):
        def evaluate(self, M, p):
            return 2 * M[:, 0, 0] - M[:, 1, 1], np.diag([2.0, -1.0]), 0.0, 0.0

    with pytest.raises(fh.InputError, match=r"not elliptic at \(.*-1"):
        fh.solve_cell(Wave(), I2)


@pytest.mark.parametrize(
    ("F", "Q", "options", "message"),
    [
        (BENCHMARK, [[1, 2], [0, 1]], {}, "Q: must be symmetric"),
        (BENCHMARK, [[1, np.nan], [np.nan, 1]], {}, "Q: must be finite"),
        (BENCHMARK, np.eye(4), {}, "Q: expected a square matrix"),
        (fh.Quadratic(1, 1), I2, {}, "Q: expected a 1 × 1"),
        (fh.Pucci("1 + sin(2*pi*y1)", 1), I2, {}, r"a: must be positive.*at y = \(0.75"),
        (fh.Pucci(1, fh.checkerboard(0, -2)), I2, {}, "b: must not be negative.*in phase 1"),
        (fh.Linear([[1, 2], [2, 1]]), I2, {}, "A: must be positive definite"),
        (fh.Linear("sqrt(y1 - 0.5)"), I2, {}, "A: must be finite"),
        (fh.Pucci(1, {0: 1}, cell=fh.Stripes()), I2, {}, "b: no value for phase 1"),
        (fh.Pucci(fh.stripes(1, 2), fh.checkerboard(0, 1)), I2, {}, "another microstructure"),
        (BENCHMARK, I2, {"tol": 0}, "tol: must be positive"),
        (BENCHMARK, I2, {"n": 10**6}, "max_dofs"),
        (BENCHMARK, I2, {"method": "fme"}, "did you mean 'fem'"),
        (BENCHMARK, I2, {"scheme": "monotone"}, "scheme: has no meaning"),
        (BENCHMARK, I2, {"petsc_options": {"ksp_type": "nonsense"}}, "petsc_options"),
    ],
)
def test_bad_input(F, Q, options, message):
    with pytest.raises(fh.InputError, match=message):
        fh.solve_cell(F, Q, **options)


def test_the_gradient_error_counts_switches_inside_cells():
    """An eigenvalue of Q is near 0. The reference is the slope of the values, which are far more accurate."""
    F = fh.PucciMax(fh.checkerboard(0.83, 0.95), fh.checkerboard(2.11, 3.22))
    Q, step = np.array([[-4.645, -0.1917], [-0.1917, 0.0618]]), np.diag([0, 2e-3])
    above, below = (fh.solve_cell(F, Q + way * step, tol=1e-7).value for way in (1, -1))
    cell = fh.solve_cell(F, Q)
    assert abs(cell.gradient[1, 1] - (above - below) / 4e-3) <= cell.gradient_error
