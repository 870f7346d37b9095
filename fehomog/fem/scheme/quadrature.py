"""How much a solution owes to where the quadrature points happen to fall.

This is what catches what two meshes may agree on: jumps and switches of the policy inside cells,
narrow features, and aliasing.
"""

from collections.abc import Callable
from itertools import combinations
from math import ceil

import basix
import numpy as np

from fehomog.fem.spaces.element import tabulate
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.parallel import together, total

_FINE_POINTS = {1: 4096, 2: 256, 3: 40}  # across the mesh, at least


def cell_means(space: Space, field: Array) -> Array:
    """The mean of a field over each cell."""
    weights = space.by_cell(space.weights)
    return np.einsum("cq,cq...->c...", weights / weights.sum(axis=1, keepdims=True), space.by_cell(field))


def cell_integrals(space: Space, field: Array) -> Array:
    """The integral of a scalar field over each cell."""
    return space.by_cell(space.weights * field).sum(axis=1)


def cell_defects(space: Space, w: Array, G: Array) -> Array:
    """‖G‖² + ‖rot w‖² on each cell."""
    Dw, pairs = space.gradient(w), combinations(range(space.dim), 2)
    return cell_integrals(space, sum(((Dw[:, i, j] - Dw[:, j, i]) ** 2 for i, j in pairs), G**2))


def quadrature_errors(
    space: Space, w: Array, integrand: Callable[..., Array], with_values: bool = False
) -> tuple[float, float]:
    """The size of the sum of `cell_quadrature_errors`, and their Euclidean norm."""
    errors = cell_quadrature_errors(space, w, integrand, 1, with_values)[:, 0]
    coherent, squares = total(space.comm, np.array([errors.sum(), errors @ errors]))
    return float(abs(coherent)), float(np.sqrt(squares))


def cell_quadrature_errors(
    space: Space, w: Array, integrand: Callable[..., Array], columns: int = 1, with_values: bool = False
) -> Array:
    """Integrate on each cell by the scheme's rule and by a much finer one.

    `integrand(x, cells, M)` gives values at points that lie in these cells, where sym Dw is M, in
    so many `columns`. Returns the differences, with shape (cells, columns). `with_values`
    hands it w too. If that is several vectors side by side, M has their rows for each point in turn.
    """
    mesh, rule = space.mesh, space.element
    side = total(space.comm, float(mesh.count)) ** (1 / space.dim)
    count = max(2 * space.degree + 3, min(ceil(_FINE_POINTS[space.dim] / side), 200))
    count += (count - space.degree) % 2  # not the parity of the scheme's rule, which has degree + 1 points
    fine = basix.make_quadrature(rule.cell_type, 2 * count - 1, basix.QuadratureType.gauss_jacobi)
    errors, local = np.zeros((mesh.count, columns)), space.with_ghosts(w)
    with together(space.comm):
        for sign, (points, weights) in ((1, fine), (-1, (rule.points, rule.weights))):
            step, (basis, gradients) = max(1, 16384 // len(weights)), tabulate(rule.ufl.basix_element, points)
            for start in range(0, mesh.count, step):
                cells = np.arange(start, min(start + step, mesh.count))
                inverse = np.linalg.inv(mesh.jacobians(points[: 1 if mesh.affine else None], cells))
                Dw = np.tensordot(local[space.dofmap[cells]], gradients, axes=(1, 1)).swapaxes(1, 2) @ inverse
                Dw, x = Dw.reshape(-1, space.dim, space.dim), mesh.push(points, cells).reshape(-1, space.dim)
                more = [(basis @ local[space.dofmap[cells]]).reshape(len(x), -1)] if with_values else []
                values = integrand(x, cells.repeat(len(weights)), (Dw + Dw.swapaxes(1, 2)) / 2, *more)
                errors[cells] += sign * (weights @ values.reshape(len(cells), -1, columns)) / weights.sum()
    return errors * space.by_cell(space.weights).sum(axis=1)[:, None]
