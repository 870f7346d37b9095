"""Narrow sources, jumps and kinks in Dirichlet problems, against series and manufactured solutions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from scipy.special import exp1

import fehomog as fh

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
POINTS = np.random.default_rng(0).uniform(size=(400, 2))
PATCH = "1 + 1000*(abs(x1-0.3)<0.0025 and abs(x2-0.7)<0.0025)"


@pytest.mark.parametrize(("domain", "options"), [("box", {}), ("box", {"n": 8}), (SQUARE, {"tol": 1e-3})])
def test_a_tiny_patch_in_f(domain, options):
    u = fh.solve_dirichlet(fh.Linear(), domain, f=PATCH, probes=[0.3, 0.7], **options)
    assert abs(u.probes[0] + 0.07658) <= u.error_estimate + 5e-6 < 0.01


def test_a_patch_that_the_users_mesh_misses_is_in_the_estimate():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    u = fh.solve_dirichlet(fh.Linear(), mesh, f=PATCH, probes=[0.3, 0.7])
    assert u.u.function_space.mesh is mesh
    assert 0.02 < abs(u.probes[0] + 0.07658) <= u.error_estimate
    assert any("give a finer one" in line for line in u.warnings)


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"n": 8}])
def test_a_narrow_gaussian(options):
    def exact(x):
        squares = (x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2 + 1e-30
        return (np.log(squares) + exp1(squares / (2 * 5e-4**2))) / (4 * np.pi)

    f = "exp(-((x1-0.3)^2 + (x2-0.7)^2)/(2*5e-4^2))/(2*pi*5e-4^2)"
    u = fh.solve_dirichlet(fh.Linear(), f=f, g="log((x1-0.3)^2 + (x2-0.7)^2)/(4*pi)", **options)
    x = np.vstack([POINTS, (0.3, 0.7) + 4e-3 * (POINTS - 0.5)])
    assert np.abs(u(x) - exact(x.T)).max() <= u.error_estimate < 0.05


@pytest.mark.parametrize(
    ("domain", "radius", "options"),
    [("box", 0.05, {}), ("box", 0.002, {"n": 16}), ("disc", 0.002, {"tol": 1e-3})],
)
def test_a_disc_in_f(domain, radius, options):
    def exact(x):
        squares = ((x[0] - 0.37) ** 2 + (x[1] - 0.61) ** 2) / radius**2
        return radius**2 / 4 * np.where(squares < 1, squares - 1, np.log(squares + 1e-300))

    g = f"{radius}^2/2 * log(hypot(x1-0.37, x2-0.61)/{radius})"
    u = fh.solve_dirichlet(fh.Linear(), domain, f=f"hypot(x1-0.37, x2-0.61) < {radius}", g=g, **options)
    x = np.vstack([0.7 * POINTS, (0.37, 0.61) + 4 * radius * (POINTS - 0.5)])
    assert np.abs(u(x) - exact(x.T)).max() <= u.error_estimate
    assert "n" in options or (u.error_parts["geometry"] > 0 and not u.warnings)


@pytest.mark.parametrize("options", [{}, {"n": 16}])
@pytest.mark.parametrize("place", [0.5, 0.37])
def test_a_kink_in_g(place, options):
    """u is the linear function with g's values at the corners, plus a sine series."""
    k, x = np.pi * np.arange(1, 4000), np.vstack([POINTS, (place, 0.05) + 0.04 * (POINTS - 0.5)])
    x = x[np.abs(x[:, 1] - 0.5) < 0.495]
    decay = (np.exp(-np.outer(x[:, 1], k)) + np.exp(-np.outer(1 - x[:, 1], k))) / (1 + np.exp(-k))
    exact = (
        place
        + (1 - 2 * place) * x[:, 0]
        - np.sin(np.outer(x[:, 0], k)) * decay @ (4 * np.sin(k * place) / k**2)
    )
    u = fh.solve_dirichlet(fh.Linear(), g=f"abs(x1 - {place})", **options)
    assert np.abs(u(x) - exact).max() <= u.error_estimate < (0.02 if options else 1e-4)


def test_a_jump_in_g_is_named():
    with pytest.raises(fh.ConvergenceError, match=r"at \(0.37, [01]\), where u is too steep or g jumps"):
        fh.solve_dirichlet(fh.Linear(), g="x1 < 0.37")


@pytest.mark.parametrize("domain", ["box", "disc", [[0, 0], [1, 0.1], [0.6, 0.5], [0.7, 1], [0, 0.8]]])
def test_the_eps_problem_is_fitted_in_any_domain(domain):
    """With a scalar A the solution is smooth if f jumps as A does."""
    a = "(1 + 9*(hypot({} % 1 - 0.5, {} % 1 - 0.5) < 0.3))"
    F, f = fh.Linear(a.format("y1", "y2")), a.format("(x1/0.7)", "(x2/0.7)") + " * -2*sin(x1 + x2)"
    u = fh.solve_dirichlet(F, domain, f=f, g="sin(x1 + x2)", eps=0.7, tol=1e-4)
    x = (0.05, 0.1) + POINTS / 2
    assert np.abs(u(x) - np.sin(x.sum(axis=1))).max() <= u.error_estimate
    assert not any("jump inside" in line for line in u.warnings)


def test_fitted_layers_in_a_polygon():
    """Across layers, u'' is 1/a; and with that u as g, nothing depends on x2."""

    def exact(x):
        ramps = np.maximum(x[0][:, None] - 0.15 * np.arange(1, 8), 0) ** 2
        return x[0] ** 2 / 2 + 0.375 * ramps @ (-1.0) ** np.arange(1, 8)

    F = fh.Pucci(fh.stripes(0.5, 2), fh.stripes(0.5, 2))
    u = fh.solve_dirichlet(
        F, [[0, 0], [1, 0.1], [0.6, 0.5], [0.7, 1], [0, 0.8]], f=1, g=exact, eps=0.3, tol=1e-5
    )
    x = (0.05, 0.1) + POINTS / 2
    assert np.abs(u(x) - exact(x.T)).max() <= u.error_estimate


def test_the_period_of_a_large_cell_is_reported():
    cell = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [16, 16]], [4, 4])
    F = fh.Linear("2 + sin(pi*y1/8)")
    u = fh.solve_dirichlet(F, f=1, eps=1 / 8, mesh=cell, n=8)
    assert u.period == pytest.approx(2) and any("have the period 2" in line for line in u.warnings)
    u = fh.solve_dirichlet(F, f=1, eps=1 / 128, mesh=cell, n=4, estimate=False)
    assert u.period == pytest.approx(1 / 8) and not u.warnings


def test_a_feature_that_no_mesh_can_follow_is_not_converged():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    with pytest.raises(fh.ConvergenceError, match="too narrow for the mesh"):
        fh.solve_dirichlet(fh.Linear(), mesh, f="1 + 1e7*(abs(x1 - 0.3) < 1e-7)")
