"""Cell problems on meshes and images. For A = a(y) I, F̄(I) is dim times the harmonic mean of a."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fehomog as fh

MESHES = Path(__file__).parents[2] / "meshes"
HEXAGONAL = [[1, 0], [0.5, 0.75**0.5]]


def exact(dim, fraction):
    return dim / (1 - fraction + fraction / 10)


def meshed_fraction(cell):
    return replace(cell.mesh, cells=cell.mesh.cells[cell.mesh.phases == 2]).volume() / cell.mesh.volume()


@pytest.mark.parametrize(("name", "lattice"), [("inclusion", None), ("hexagon", HEXAGONAL), ("ball", None)])
def test_the_example_cells(name, lattice):
    cell = fh.MeshCell(MESHES / f"{name}.msh", lattice)
    F = fh.Linear(A={"matrix": 1, 2: 10}).on(cell)
    # The quadrature of degree 2 is the first that is exact for the cubic Jacobian of a curved tetrahedron.
    result = fh.solve_cell(F, np.eye(cell.dim), degree=2, estimate=False)
    assert result.value == pytest.approx(exact(cell.dim, meshed_fraction(cell)), rel=1e-8)


def test_the_inclusion_pattern():
    result = fh.solve_cell(fh.Linear(A=fh.inclusion(1, 10, radius=0.3)), np.eye(2), tol=1e-6)
    assert result.value == pytest.approx(exact(2, np.pi * 0.09), rel=1e-6)


def test_an_image_with_oblong_pixels():
    cell = fh.ImageCell([[1, 0, 0], [1, 1, 0], [0, 0, 0], [0, 1, 0]], pixel_size=[1e-6, 2e-6])
    result = fh.solve_cell(fh.Linear(A={0: 1, 1: 10}).on(cell), np.eye(2))
    assert result.value == pytest.approx(exact(2, 1 / 3), rel=1e-8)


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_a_hexagonal_script_in_parallel(python, ranks):
    script = f"""
from mpi4py import MPI
import fehomog as fh
cell = fh.MeshCell({str(MESHES / "hexagon.geo")!r}, {HEXAGONAL})
assert len(set(MPI.COMM_WORLD.allgather(cell.periodic_mesh(2, 1)[0].digest()))) == 1
result = fh.solve_cell(fh.Linear(A=dict(matrix=1, fibre=10)).on(cell), [[1, 0], [0, 1]], estimate=False)
if MPI.COMM_WORLD.rank == 0:
    print(result.value)
"""
    expected = exact(2, meshed_fraction(fh.MeshCell(MESHES / "hexagon.geo", HEXAGONAL)))
    assert float(python("-c", script, ranks=ranks).stdout) == pytest.approx(expected, rel=1e-8)
