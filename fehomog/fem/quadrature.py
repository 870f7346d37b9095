"""How much a solution owes to where the quadrature points happen to fall.

This is what catches jumps inside cells, narrow features and aliasing, which two meshes may agree on.
"""

from collections.abc import Callable
from math import ceil

import basix
import numpy as np

from fehomog.checks import Array
from fehomog.fem.space import Space
from fehomog.parallel import together, total

_FINE_POINTS = {1: 4096, 2: 256, 3: 40}  # across the mesh, at least


def cell_means(space: Space, field: Array) -> Array:
    """The mean of a field over each cell."""
    weights = space.by_cell(space.weights)
    return np.einsum("cq,cq...->c...", weights / weights.sum(axis=1, keepdims=True), space.by_cell(field))


def quadrature_errors(
    space: Space, integrand: Callable[[Array, Array], Array], weight: Array | float = 1.0
) -> tuple[float, float]:
    """Integrate on each cell by the scheme's rule and by a much finer one.

    `integrand(x, cells)` gives values at points that lie in these cells, and `weight` is a factor for
    each cell. Returns the size of the sum of the differences, and the root of their sum of squares.
    """
    mesh, rule = space.mesh, space.element
    side = total(space.comm, float(mesh.count)) ** (1 / space.dim)
    count = max(2 * space.degree + 3, min(ceil(_FINE_POINTS[space.dim] / side), 200))
    count += (count - space.degree) % 2  # not the parity of the scheme's rule, which has degree + 1 points
    fine = basix.make_quadrature(rule.cell_type, 2 * count - 1, basix.QuadratureType.gauss_jacobi)
    errors = np.zeros(mesh.count)
    with together(space.comm):
        for sign, (points, weights) in ((1, fine), (-1, (rule.points, rule.weights))):
            step = max(1, 16384 // len(weights))
            for start in range(0, mesh.count, step):
                cells = np.arange(start, min(start + step, mesh.count))
                values = integrand(
                    mesh.push(points, cells).reshape(-1, space.dim), cells.repeat(len(weights))
                )
                errors[cells] += sign * (values.reshape(len(cells), -1) @ weights) / weights.sum()
    errors *= weight * space.by_cell(space.weights).sum(axis=1)
    coherent, squares = total(space.comm, np.array([errors.sum(), errors @ errors]))
    return float(abs(coherent)), float(np.sqrt(squares))
