"""The lines that show a mesh: its edges in 2D, and in 3D where its facets meet the planes."""

from itertools import combinations, product

import numpy as np

from fehomog.geometry.piecewise import SIMPLICES, Piecewise, subdivision
from fehomog.plot.surface import on_planes, span
from fehomog.support.checks import Array

_STEPS = 4  # straight pieces along a curved edge; a quarter of a parabola's arc has a sixteenth of its bulge


def edges(geometry: Piecewise, lattice: Array, slices: Array) -> Array:
    """Segments, of shape (count, 2, dim)."""
    dim = geometry.dim
    X, pieces = subdivision(
        "triangle" if dim == 3 else "interval", dim - 1, _STEPS if geometry.degree > 1 else 1
    )
    facets = (np.column_stack([1 - X.sum(axis=1), X]) @ _facets(geometry.cell_type, dim))[:, pieces]
    weights = geometry.weights(facets.reshape(-1, dim))
    if dim == 2:
        return geometry.on_cells(weights).reshape(-1, 2, 2)
    low, widths = span(geometry, lattice)
    levels, segments = low + widths * on_planes(np.zeros((1, 2)), slices)[:, 0].diagonal(), []
    for normal, level in zip(np.linalg.inv(lattice).T, levels, strict=True):
        heights = geometry.values @ normal - level
        near = np.abs(heights).min(axis=1) <= np.ptp(heights, axis=1)
        x = geometry.on_cells(weights, near).reshape(-1, 3, 3)
        # Two sides of each triangle that the plane cuts have their ends on opposite sides of it.
        heights = x @ normal - level
        triangle, first = np.nonzero((heights > 0) != np.roll(heights > 0, -1, axis=1))
        a, b = (triangle, first), (triangle, (first + 1) % 3)
        segments.append(x[a] + (heights[a] / (heights[a] - heights[b]))[:, None] * (x[b] - x[a]))
    return np.concatenate(segments).reshape(-1, 2, 3)


def _facets(cell_type: str, dim: int) -> Array:
    """The boundary of the reference cell as simplices, of shape (count, dim, dim)."""
    if cell_type in SIMPLICES:
        return np.array(list(combinations(np.eye(dim + 1, dim), dim)))
    halves = [[[0], [1]]] if dim == 2 else [[[0, 0], [1, 0], [0, 1]], [[1, 1], [1, 0], [0, 1]]]
    return np.concatenate(
        [np.insert(halves, axis, side, axis=2) for axis, side in product(range(dim), (0, 1))]
    )
