"""Effective Hamiltonians and diffusivities."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import i0
from spectral import Torus

import fehomog as fh
from fehomog.media.expression import Expression

POTENTIAL = "cos(2*pi*y1) + cos(2*pi*y2) + cos(2*pi*y1)*cos(2*pi*y2)"


def cellular(size):
    return [f"-{size}*sin(2*pi*y1)*cos(2*pi*y2)", f"{size}*cos(2*pi*y1)*sin(2*pi*y2)"]


def nodal(function):
    V = function.function_space
    return V.tabulate_dof_coordinates().T, function.x.array.reshape(-1, V.dofmap.bs).T


@pytest.mark.parametrize(
    ("F", "P", "tol", "exact", "digits"),
    [
        (fh.HamiltonJacobi(1, 1, h=POTENTIAL), [0, 0], 1e-8, 0.0291378573, 1e-10),
        (fh.HamiltonJacobi(0.1, 1, h=POTENTIAL), [0, 0], 1e-8, 1.8214154801, 1e-10),
        (fh.HamiltonJacobi(0.1, 1, h=POTENTIAL, sign=-1), [1, 0.5], 1e-8, 2.0266631294, 1e-10),
        (fh.HamiltonJacobi(0.02, 1, h=POTENTIAL), [1, 0.5], 1e-3, 2.7516647115, 1e-10),
        (fh.HamiltonJacobi(0.1, speed=1, drift=cellular(4)), [1, 0], 1e-5, 1.328574, 1e-6),
        (fh.HamiltonJacobi(0.1, 1, 2, [1, 2], 3), [3, 4], 1e-8, 49, 0),
        (fh.Linear(1, drift=cellular(10)), [1, 0], 1e-4, 0, 0),
        (fh.Pucci(1, fh.checkerboard(0, 2)), [1, 2], 1e-4, 0, 0),
    ],
)
def test_known_hamiltonians(F, P, tol, exact, digits):
    result = fh.effective_hamiltonian(F, P, tol=tol)
    assert abs(result.value - exact) <= result.error_estimate + digits
    assert result.gradient @ P + result.h_bar == pytest.approx(result.value, abs=1e-7)


def test_a_small_viscosity_needs_no_help():
    """On the flat part, H̄ is the ground state of ν²Δ + V, and ρ is that state's square."""
    nu, k = 0.005, np.arange(-80, 81)
    values, vectors = np.linalg.eigh(np.diag(-((2 * np.pi * nu * k) ** 2)) + (abs(k[:, None] - k) == 1) / 2)
    result = fh.effective_hamiltonian(fh.HamiltonJacobi(nu, 1, h="cos(2*pi*y1)"), 0.5, tol=1e-8)
    assert abs(result.value - values[-1]) <= result.error_estimate + 1e-13
    y, density = nodal(result.measure)
    np.testing.assert_allclose(
        density[0], (np.cos(2 * np.pi * np.outer(y[0], k)) @ vectors[:, -1]) ** 2, atol=1e-3
    )


def test_the_feedback_is_twice_the_momentum():
    """v = sin(2πy)/10 solves the problem that is made for it."""
    slope = "(1 + pi/5*cos(2*pi*y1))"
    F = fh.HamiltonJacobi(0.5, 1, h=f"7 + pi^2/5*sin(2*pi*y1) - {slope}^2")
    result = fh.effective_hamiltonian(F, 1, tol=1e-10)
    assert result.value == pytest.approx(7, abs=1e-9)
    (y, v), (z, feedback) = nodal(result.corrector), nodal(result.policy)
    np.testing.assert_allclose(v[0], np.sin(2 * np.pi * y[0]) / 10, atol=1e-7)
    np.testing.assert_allclose(feedback[0], 2 + 0.4 * np.pi * np.cos(2 * np.pi * z[0]), atol=1e-5)


@pytest.mark.parametrize(
    ("F", "options", "exact", "digits"),
    [
        (fh.Linear(1, drift=cellular(10)), {"tol": 1e-6}, 1.27443611 * np.eye(2), 1e-8),
        (fh.Linear(1, drift=cellular(100)), {"tol": 1e-3}, 4.29673024 * np.eye(2), 1e-8),
        (
            fh.Linear(1, drift=cellular(10)),
            {"petsc_options": {"pc_type": "ilu"}},
            1.27443611 * np.eye(2),
            1e-8,
        ),
        (fh.Linear(1, drift=[0, "1000*sin(2*pi*y1)"]), {}, np.diag([1, 1 + 1e6 / 8 / np.pi**2]), 0),
        (fh.Linear(1, drift=[0, 0, fh.stripes(-10, 10)]), {}, np.diag([1, 1, 1 + 100 / 48]), 0),
        (
            fh.Linear(1, drift={0: [0, -10], 1: [0, 10]}),
            {"image": np.indices((2, 2))[0], "n": 8},
            np.diag([1, 1 + 100 / 48]),
            0,
        ),
        (fh.Linear(1, drift=["16*pi*sin(2*pi*y1)"]), {}, 1 / i0(8) ** 2, 0),
        (fh.Linear(fh.checkerboard(np.eye(2), np.diag([10, 1]))), {}, np.diag([2.611436, 1]), 1e-6),
        (fh.Linear(1, drift=[0, "x1*sin(2*pi*y1)"]), {"x": [4, 0]}, np.diag([1, 1 + 2 / np.pi**2]), 0),
    ],
)
def test_known_diffusivities(F, options, exact, digits):
    result = fh.effective_diffusivity(F, **options)
    assert np.linalg.norm(result.diffusivity - exact) <= result.error_estimate + digits
    assert np.linalg.norm(result.mean_drift) <= result.mean_drift_error
    assert result.linear_iterations < 150 or "petsc_options" in options


def test_the_density_in_a_potential():
    y, density = nodal(fh.effective_diffusivity(fh.Linear(1, drift=["4*pi*sin(2*pi*y1)"]), tol=1e-8).measure)
    np.testing.assert_allclose(density[0], np.exp(-2 * np.cos(2 * np.pi * y[0])) / i0(2), atol=1e-4)


def test_a_barrier_past_round_off_is_not_converged():
    with pytest.raises(fh.ConvergenceError, match="round-off"):
        fh.effective_diffusivity(fh.Linear(1, drift=["40*pi*sin(2*pi*y1)"]), max_dofs=20_000)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), options=st.sampled_from([{"tol": 1e-3}, {"n": 4, "cell_type": "simplex"}]))
def test_estimates_cover_the_errors(seed, options):
    rng, torus = np.random.default_rng(seed), Torus(2, 21)

    def wave(mean, size):
        (k, m), phase = rng.permutation([1, rng.integers(-1, 2)]), rng.uniform(0, 6)
        return f"{mean} + {size * rng.uniform(-1, 1)}*sin(2*pi*({k}*y1 + {m}*y2) + {phase})"

    def at_points(text):
        return (
            np.array([at_points(part) for part in text])
            if isinstance(text, list)
            else Expression("", text, 2)(torus.y)
        )

    off, P = wave(0, 0.3), rng.normal(size=2)
    A, b, kinetic, h = (
        [[wave(1, 0.3), off], [off, wave(2, 1)]],
        [wave(1, 8), wave(0, 8)],
        wave(1, 0.5),
        wave(0, 9),
    )
    D, drift = torus.diffusivity(at_points(A), at_points(b))
    result = fh.effective_diffusivity(fh.Linear(A, drift=b), **options)
    assert np.linalg.norm(result.diffusivity - D) <= result.error_estimate + 1e-10
    assert np.linalg.norm(result.mean_drift - drift) <= result.mean_drift_error + 1e-10
    value, gradient = torus.hamiltonian(*map(at_points, (A, kinetic, b, h)), P)
    result = fh.effective_hamiltonian(fh.HamiltonJacobi(A, kinetic, 0, b, h), P, **options)
    assert abs(result.value - value) <= result.error_estimate + 1e-10
    assert np.linalg.norm(result.gradient - gradient) <= result.gradient_error + 1e-10


def test_against_simulated_paths():
    """Euler and Maruyama's steps of dX = b dt + √(2a) dW. Without the drift, D would be 0.87 I."""
    rng, count, step, time = np.random.default_rng(0), 4000, 5e-4, 1.0
    X = rng.random((2, count))
    start = X.copy()
    for _ in range(round(time / step)):
        s = np.sin(2 * np.pi * X.astype(np.float32))
        noise = np.sqrt(step * (2 + s[0])) * rng.standard_normal(X.shape, np.float32)
        X += step * np.array([2 + 3 * s[1], 15 * s[0]]) + noise
    result = fh.effective_diffusivity(
        fh.Linear("1 + sin(2*pi*y1)/2", drift=["2 + 3*sin(2*pi*y2)", "15*sin(2*pi*y1)"])
    )
    spread = np.sqrt(np.diag(result.diffusivity) * 2 / count)  # three standard errors are allowed
    assert (np.abs((X - start).mean(axis=1) / time - result.mean_drift) < 3 * spread + 0.1).all()
    sizes = np.sqrt(np.outer(*[np.diag(result.diffusivity)] * 2))
    assert (
        np.abs(np.cov(X - start) / (2 * time) - result.diffusivity) < 3 * np.sqrt(2 / count) * sizes
    ).all()


def test_a_game_lies_between_its_players():
    """With the drifts ±1 and ±3 in 1D, min max is the eikonal operator with the speed 1."""
    rows = [[{"A": 0.2, "drift": [sign * size], "h": "cos(2*pi*y1)"} for sign in (1, -1)] for size in (3, 1)]
    game = fh.effective_hamiltonian(fh.Isaacs(rows), 0.3, tol=1e-5)
    eikonal = fh.effective_hamiltonian(fh.HamiltonJacobi(0.2, speed=1, h="cos(2*pi*y1)"), 0.3, tol=1e-5)
    assert game.value == pytest.approx(eikonal.value, abs=game.error_estimate + eikonal.error_estimate)


def test_a_sweep_resumes(tmp_path):
    F, grid = fh.HamiltonJacobi(0.1, 1, h=POTENTIAL), fh.momentum_grid([-1, 0, 1], [0, 0.5])
    first, again = (fh.sweep_hamiltonian(F, grid, out=tmp_path) for _ in range(2))
    exact = [2.0266631294, 1.8214154801, 2.0266631294]
    np.testing.assert_allclose(first.values[[0, 1, 2], [1, 0, 1]], exact, rtol=1e-4)
    np.testing.assert_allclose(first.gradients[0, 1], first.gradients[2, 1] * [-1, 1], atol=1e-2)
    assert (again.solves, again.resumed) == (0, 6)
    np.testing.assert_array_equal(again.P, grid)
    np.testing.assert_array_equal(again.values, first.values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fh.effective_hamiltonian(fh.Linear(discount=1), [1, 0]), "discount"),
        (lambda: fh.effective_hamiltonian(fh.Linear(), [1, 0], method="fd"), "method"),
        (lambda: fh.effective_hamiltonian(fh.Linear(drift=[1, 0]), 1), "drift"),
        (lambda: fh.effective_hamiltonian(fh.Linear(), np.eye(2)), "P: expected"),
        (lambda: fh.effective_hamiltonian(fh.Linear("1 + x1"), 1), "x: needed"),
        (lambda: fh.effective_diffusivity(fh.Linear(discount=1)), "discount"),
        (lambda: fh.effective_diffusivity(fh.Linear(h=1)), "h: "),
        (lambda: fh.effective_diffusivity(fh.Pucci(1, 1)), "linear"),
        (lambda: fh.effective_diffusivity("linear"), "operator"),
        (lambda: fh.sweep_hamiltonian(fh.Linear(), []), "P: expected"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fh.InputError, match=message):
        call()


def test_ranks_agree(python):
    script = f"""
import json, fehomog as fh
results = [
    fh.effective_hamiltonian(fh.HamiltonJacobi(0.3, 1, h={POTENTIAL!r}), [1, 0.5], n=4),
    fh.effective_hamiltonian(fh.HamiltonJacobi(0.02, 1, h="cos(2*pi*y1)"), 0.5, n=16, degree=4),
    fh.effective_diffusivity(fh.Linear(1, drift={cellular(100)!r}), n=6, degree=3),
    fh.solve_cell(fh.Linear(fh.stripes(1, 2), drift=["x1"]), 1, p=2, x=3),
]
numbers = [[r.history[0]["value"], r.error_estimate] for r in results]
if results[0].comm.rank == 0:
    print(json.dumps(numbers))
"""
    serial, parallel = (np.array(json.loads(python("-c", script, ranks=n).stdout)) for n in (1, 2))
    np.testing.assert_allclose(parallel[:, 0], serial[:, 0], atol=1e-9)
    np.testing.assert_allclose(parallel[:, 1], serial[:, 1], rtol=1e-2)  # a check is solved only loosely
