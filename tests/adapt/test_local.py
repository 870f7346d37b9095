"""Local refinement on users' meshes and fitted ones, and estimates that need no finer solve."""

import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import BENCHMARK, I2, SHEARED
from scipy.spatial import Voronoi

import fehomog as fh
from fehomog.geometry.meshdata import merged


def voronoi(grains, seed):
    """A periodic polycrystal, each grain a fan of triangles."""
    seeds = np.random.default_rng(seed).random((grains, 2))
    diagram = Voronoi(np.concatenate([seeds + shift for shift in product((0, -1, 1), repeat=2)]))
    fans = [
        (np.vstack([diagram.points[grain], diagram.vertices[ends]]), grain)
        for pair, ends in zip(diagram.ridge_points, diagram.ridge_vertices, strict=True)
        for grain in pair[pair < grains]
    ]
    return fh.MeshCell(merged("triangle", 1, *map(np.array, zip(*fans, strict=True))), lattice=I2)


def tensors(grains, seed, anisotropy=5):
    random = np.random.default_rng(seed)
    R = np.linalg.qr(random.normal(size=(grains, 2, 2)))[0]
    return dict(enumerate(R * anisotropy ** random.random((grains, 1, 2)) @ R.swapaxes(1, 2)))


def test_a_polycrystal_obeys_its_exact_law():
    """Multiples of one matrix homogenize to their harmonic mean."""
    cell, deviator = voronoi(12, 0), np.array([[0.5, 0.3], [0.3, -0.5]])
    a = np.random.default_rng(1).uniform(1, 9, 12)
    result = fh.solve_cell(
        fh.Linear(dict(enumerate(a[:, None, None] * (I2 + deviator))), cell=cell), SHEARED, tol=1e-8
    )
    exact = (I2 + deviator) / (cell.fractions(2) @ (1 / a))
    assert np.linalg.norm(result.gradient - exact) <= result.gradient_error + 1e-12


def test_triple_junctions_are_refined_locally():
    F = fh.Linear(tensors(12, 0), cell=voronoi(12, 0))
    local = fh.solve_cell(F, SHEARED, tol=1e-5)
    uniform = fh.solve_cell(F, SHEARED, n=48, degree=3)
    assert abs(local.value - uniform.value) <= local.error_estimate + uniform.error_estimate
    assert local.dofs < uniform.dofs and local.error_estimate < uniform.error_estimate / 3


@pytest.mark.parametrize(
    ("inside", "value", "uncertainty"),
    [
        ("hypot(y1 - 0.5, y2 - 0.5) < 0.25", 0.2434480, 2e-7),
        ("(y1 + y2 - 1)^2/0.25 + (y1 - y2)^2/0.04 < 1", 0.216090, 2e-6),
    ],
)
@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_curved_interfaces(inside, value, uncertainty, tol):
    cell = fh.solve_cell(fh.Pucci(1, f"2*({inside})"), SHEARED, tol=tol)
    assert abs(cell.value - value) <= cell.error_estimate + uncertainty
    assert cell.error_parts["geometry"] > 0 and cell.dofs < 20_000


@pytest.mark.parametrize(("b", "value"), [(2, 0.8009553), (20, 4.15327)])
@pytest.mark.parametrize("side", [64, 192])
def test_an_image_has_an_estimate_from_one_solve(b, value, side):
    image = np.kron([[0, 1], [1, 0]], np.ones((side // 2, side // 2), dtype=int))
    cell = fh.solve_cell(fh.Pucci(1, {0: 0, 1: b}), SHEARED, image=image)
    assert len(cell.history) == 1
    assert abs(cell.value - value) <= cell.error_estimate <= 30 * abs(cell.value - value)


@given(st.floats(-5, -2), st.floats(0, 1), st.sampled_from([0, 1, 2]))
def test_a_looser_tolerance_never_costs_more(exponent, step, kind):
    F = [BENCHMARK, fh.Linear(tensors(2, 3), cell=fh.Checkerboard()), fh.Pucci(1, fh.inclusion(0, 2))][kind]
    tight, loose = (fh.solve_cell(F, SHEARED, tol=10 ** (exponent + more)) for more in (0, step))
    sizes = [[entry["dofs"] for entry in cell.history] for cell in (tight, loose)]
    assert sizes[1] == sizes[0][: len(sizes[1])]


def test_ranks_agree_within_the_estimate(python):
    script = """
import json, fehomog as fh
Q = [[1, 0.5], [0.5, -1]]
problems = fh.Pucci(1, fh.checkerboard(0, 20)), fh.Pucci("1 + y1", "2*(hypot(y1 - 0.9, y2 - 0.4) < 0.3)")
cells = [fh.solve_cell(F, Q, tol=tol) for F, tol in zip(problems, (1e-2, 1e-4))]
if cells[0].comm.rank == 0:
    print(json.dumps([[cell.value, cell.error_estimate] for cell in cells]))
"""
    one, three = (np.array(json.loads(python("-c", script, ranks=ranks).stdout)) for ranks in (1, 3))
    assert (np.abs(one - three)[:, 0] <= one[:, 1] / 10).all()
