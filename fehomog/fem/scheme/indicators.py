"""Each cell's share of the errors of the corrector and of the adjoint.

The error of F̄ is the residual of w, tested with the error of ζ. So it is bounded by a sum over the cells
of the defect times the error of Dζ. The defect is known, and the other is told from how fast the
polynomial expansion of Dζ decays in the cell. Neither needs a finer solve.
"""

from functools import cache
from math import comb

import basix
import numpy as np

from fehomog.fem.scheme import quadrature
from fehomog.fem.spaces.element import TENSOR_CELLS, Element
from fehomog.fem.spaces.space import Space
from fehomog.geometry.piecewise import batches
from fehomog.support.checks import Array
from fehomog.support.parallel import total


@cache
def _shells(rule: Element) -> Array:
    """From nodal values to the two highest shells of orthonormal modes of the reference gradient.

    The shape is (shell, mode, derivative, node), with zeros where a derivative lacks a mode.
    """
    dim, p = rule.points.shape[1], rule.degree
    modes = basix.tabulate_polynomials(basix.PolynomialType.legendre, rule.cell_type, p, rule.points)
    table = np.einsum("mq,qna->man", modes * rule.weights, rule.gradients) / np.sqrt(rule.weights.sum())
    if rule.cell in TENSOR_CELLS:  # a derivative has lost one degree along its own axis only
        degrees = np.indices((p + 1,) * dim).reshape(dim, -1).T
        shell = (degrees[:, None] + np.eye(dim, dtype=int)).max(axis=2)
        shell[0] *= p > 1 or dim == 1  # at degree 1 all that varies is the top, and the mean lies below
    else:
        shell = (
            np.searchsorted([comb(k + dim, dim) for k in range(p + 1)], range(len(modes)), "right")[:, None]
            + 1
        )
    masks = [np.broadcast_to(shell == k, table.shape[:2]) for k in (p, p - 1)]
    parts = [(table * mask[:, :, None])[mask.any(axis=1)] for mask in masks]
    return np.stack([np.pad(part, [(0, len(parts[0]) - len(part)), (0, 0), (0, 0)]) for part in parts])


def gradient_errors(space: Space, vector: Array) -> Array:
    """On each cell, the squared L² error of a vector's gradient: the first shell of modes that it lacks."""
    mesh, shells, local = space.mesh, _shells(space.element), space.with_ghosts(vector)
    matrix, centre = shells.reshape(-1, shells.shape[-1]), space.element.points.mean(axis=0, keepdims=True)
    energies = np.empty((mesh.count, 2))
    for part in batches(mesh.count, len(matrix) * vector.shape[1]):
        nodal = local[space.dofmap[part]].swapaxes(1, 2)
        modes = (nodal.reshape(-1, nodal.shape[2]) @ matrix.T).reshape(len(nodal), -1, space.dim)
        if mesh.grid:
            widths = mesh.widths(part)
            modes, volumes = modes / widths[:, None], widths.prod(axis=1)
        else:
            J = mesh.jacobians(centre, part)[:, 0]
            modes, volumes = modes @ np.linalg.inv(J), np.abs(np.linalg.det(J)) * space.element.weights.sum()
        modes = modes.reshape(len(nodal), vector.shape[1], 2, -1)
        energies[part] = np.einsum("cisk,cisk->cs", modes, modes) * volumes[:, None]
    top, below = energies.T
    return top if space.degree == 1 else top * top / np.maximum(np.maximum(top, below), 1e-300)


def defect_shares(space: Space, w: Array, G: Array, whole: float) -> Array:
    """The squared defect on each cell, given the `whole` one. Collective.

    Only meshes that are refined by it need it exactly. On others rot w, which takes nine fields in 3D,
    is taken to be spread as G is.
    """
    if space.mesh.refinement:
        return quadrature.cell_defects(space, w, G)
    squares = quadrature.cell_integrals(space, G**2) + 1e-300
    return squares / total(space.comm, squares.sum()) * whole**2
