"""Meshes one or two cells thick are cut across their thickness only."""

from itertools import product

import numpy as np
import pytest

import fehomog as fh
from fehomog.geometry.meshdata import merged
from fehomog.geometry.shapes import shape
from fehomog.geometry.triangulation import of_grid


def slab(counts, cell_type):
    """Layers across y1, on a box whose last side is thin."""
    axes = [np.linspace(0, n / 6, n + 1) for n in counts]
    if shape(cell_type, 1).simplex:
        nodes = of_grid(axes, False).nodes
    else:
        nodes = (np.array(list(product(*map(range, counts))))[:, None] + shape(cell_type, 1).nodes) / 6
    return merged(cell_type, 1, nodes, nodes.mean(axis=1)[:, 0] > 1 / 3)


@pytest.mark.parametrize(
    ("counts", "cell_type", "factor"),
    [
        ((6, 6, 1), "hexahedron", 3),
        ((6, 6, 2), "hexahedron", 2),
        ((6, 1, 1), "hexahedron", 9),
        ((6, 1), "quadrilateral", 3),
        ((6, 1), "triangle", 9),
        ((6, 4, 1), "tetrahedron", 22),
    ],
)
def test_a_slab(counts, cell_type, factor):
    mesh, dim = slab(counts, cell_type), len(counts)
    cell = fh.MeshCell(mesh)
    assert len(cell.periodic_mesh(dim, 0)[0].cells) <= factor * len(mesh.cells)
    F = fh.Linear({0: np.eye(dim), 1: np.diag([4.0, 2, 3][:dim])}, cell=cell)
    # The measure goes as 1 / A₁₁: two thirds of it lie in the first third.
    expected = np.diag([2, 4 / 3, 5 / 3][:dim])
    np.testing.assert_allclose(fh.solve_cell(F, np.eye(dim), estimate=False).gradient, expected, atol=1e-8)
