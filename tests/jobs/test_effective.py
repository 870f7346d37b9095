"""The homogenized operator: calling it, solving with it, storing it, and the two-scale reconstruction."""

import json
from pathlib import Path

import numpy as np
import pytest
from references import BENCHMARK, I2, QUADRATIC, SHEARED, STRIPED

import fehomog as fh
from fehomog.reference import laminate, pucci_stripes

POINTS = np.random.default_rng(1).uniform(size=(200, 2))


def test_value_gradient_and_error():
    F = fh.homogenize(BENCHMARK)
    assert abs(F(SHEARED) - 0.8009553) <= F.error(SHEARED) < 4e-4
    np.testing.assert_allclose(F.gradient(SHEARED), [[1.687291, 0.167896], [0.167896, 1.054232]], atol=1e-3)
    assert F(3 * SHEARED) == pytest.approx(3 * F(SHEARED))
    assert len(F) == 1


def test_it_is_an_operator():
    F = fh.homogenize(fh.Pucci(1, fh.checkerboard(0, 2), sign=-1))
    cell = fh.solve_cell(F, -I2)
    assert 0 < abs(cell.value - 2.952787) <= cell.error_estimate
    assert np.abs(cell.corrector.x.array).max() < 1e-12
    assert fh.sweep(F, [-I2, -SHEARED]).values == pytest.approx([2.952787, 0.8009553], abs=3e-4)


def test_the_first_use_settles_the_dimension():
    F = fh.homogenize(STRIPED)
    assert F(1.0) == pytest.approx(1.5)
    with pytest.raises(fh.InputError, match="1 × 1"):
        F(I2)
    assert fh.solve_dirichlet(fh.homogenize(STRIPED), f=3, dim=1)(0.5) == pytest.approx([-0.25])


def test_a_failed_cell_problem_is_raised():
    with pytest.raises(fh.ConvergenceError, match="cell problem at Q"):
        fh.homogenize(BENCHMARK, tol=1e-9, max_dofs=5000)(I2)


def test_homogenized_disc():
    u = fh.solve_dirichlet(fh.homogenize(BENCHMARK), "disc", f=1, probes=[0, 0])
    assert abs(u.probes[0] + 1 / (2 * 2.952787)) <= u.error_estimate < 1e-4


def test_one_dimension():
    u = fh.solve_dirichlet(QUADRATIC, f=3.697224362268, eps="homogenized", tol=1e-9, probes=[0.5])
    assert u.probes == pytest.approx([-3 / 8], abs=1e-9)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_homogenized_problem_with_a_known_solution(tol):
    """The Hessian of u sweeps a curved set, and f comes from the closed form."""

    def hessian(x):
        return [[np.exp(x[0]), x[1]], [x[1], x[0] - 1]]

    def f(x):
        (q11, q12), (_, q22) = hessian(x)
        # The corrector has curvature ±s in the two stripes, and F is the same in both.
        low, high = -10 * np.ones_like(q11), 10 * np.ones_like(q11)
        for _ in range(60):
            s = (low + high) / 2
            top = (q11 - s + q22) / 2 + np.hypot((q11 - s - q22) / 2, q12)
            low, high = np.where(s < top, s, low), np.where(s < top, high, s)
        return q11 + q22 + s

    x = POINTS[0]
    assert f(x) == pytest.approx(pucci_stripes(hessian(x), 2).value)
    exact = "exp(x1) + (x1 - 1)*x2^2/2"
    u = fh.solve_dirichlet(fh.homogenize(STRIPED), f=f, g=exact, tol=tol)
    x1, x2 = POINTS.T
    assert np.abs(u(POINTS) - np.exp(x1) - (x1 - 1) * x2**2 / 2).max() <= u.error_estimate <= 2.3 * tol


def test_two_scale_reconstruction():
    eps, F = 1 / 8, fh.homogenize(BENCHMARK, tol=1e-3)
    u_bar = fh.solve_dirichlet(F, f=1, tol=5e-3)
    u_eps = fh.solve_dirichlet(BENCHMARK, f=1, eps=eps)
    x = 0.3 + 0.4 * POINTS
    both = u_bar.two_scale(eps, spacing=0.05)

    def distance(a, b):
        return np.sqrt(np.mean((a - b) ** 2))

    assert distance(u_bar.hessian(x), u_eps.hessian(x)) > 0.4 * distance(u_eps.hessian(x), 0)
    assert distance(both.hessian(x), u_eps.hessian(x)) < 0.15 * distance(u_bar.hessian(x), u_eps.hessian(x))
    # The boundary layer shifts u by a smooth amount of the same order, so compare the oscillations.
    smooth = np.column_stack([x[:, 0] ** i * x[:, 1] ** j for i in range(4) for j in range(4)])
    rough = [np.linalg.lstsq(smooth, u(x) - u_eps(x))[1][0] for u in (both, u_bar)]
    assert rough[0] < 0.05 * rough[1]


def test_save_and_load_with_numpy_alone(tmp_path, python):
    F, path = fh.homogenize(STRIPED), tmp_path / "effective.json"
    F.save(path)
    script = f"""
import sys
for name in ("dolfinx", "mpi4py", "petsc4py", "scipy"):
    sys.modules[name] = None
import fehomog
F = fehomog.load_effective({str(path)!r})
print(F([[10, 7], [7, -3]]), F.error([[10, 7], [7, -3]]))
"""
    value, error = map(float, python("-c", script).stdout.split())
    assert 0 <= 14.363961030679 - value <= error < 0.1
    u = fh.solve_dirichlet(fh.load_effective(path), "disc", f=1, probes=[0, 0])
    assert abs(u.probes[0] + 1 / 6) <= u.error_estimate < 2e-3


def test_a_loaded_operator_answers_only_where_it_is_covered(tmp_path):
    F = fh.homogenize(QUADRATIC)
    F(3)
    F.save(tmp_path / "one.json")
    assert fh.load_effective(tmp_path / "one.json")(3) == F(3)
    with pytest.raises(fh.ConvergenceError, match="do not cover"):
        fh.load_effective(tmp_path / "one.json")(1)
    F.cover(radius=4)
    F.save(tmp_path / "all.json")
    loaded = fh.load_effective(tmp_path / "all.json")
    for q in np.linspace(-4, 4, 23):
        assert -1e-12 <= laminate(QUADRATIC, q).value - loaded(q) <= loaded.error(q)
    with pytest.raises(fh.ConvergenceError, match="do not cover"):
        loaded(9)


def test_version_1_files_open():
    assert fh.load_effective(Path(__file__).parents[1] / "data" / "effective-1.json")(-I2) == pytest.approx(3)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "upgrade"), ({"planes": [{}]}, "damaged"), ({"format": "other"}, "not a fehomog")],
)
def test_damaged_files(tmp_path, change, message):
    record = json.loads((Path(__file__).parents[1] / "data" / "effective-1.json").read_text())
    (tmp_path / "F.json").write_text(json.dumps(record | change))
    with pytest.raises(fh.InputError, match=message):
        fh.load_effective(tmp_path / "F.json")
