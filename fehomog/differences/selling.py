"""Selling's decomposition of a positive definite matrix, B = Σ w e⊗e with w ≥ 0 and integer e."""

from itertools import combinations

import numpy as np

from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_MAX_STEPS = 2000  # they grow as the square root of the anisotropy


def decompose(B: Array) -> tuple[Array, Array]:
    """The weights, of shape (N, J), and offsets, (N, J, d), for a stack of matrices. J = d(d + 1)/2.

    A superbase is d + 1 vectors that span the integer lattice and sum to zero. Selling's step lowers
    its energy until all its pairs are obtuse in the product B; each pair then gives one term.
    """
    count, dim = B.shape[:2]
    if dim == 1:
        return B[:, 0], np.ones((count, 1, 1), dtype=np.intp)
    first, second = np.array(list(combinations(range(dim + 1), 2))).T
    others = np.array([sorted({*range(dim + 1)} - {i, j}) for i, j in zip(first, second, strict=True)])
    moves = np.tile(np.eye(dim + 1), (len(first), 1, 1))
    for move, i, rest in zip(moves, first, others, strict=True):
        move[i, i], move[rest, i] = -1, 2 // (dim - 1)
    base = np.tile(np.vstack([np.eye(dim), -np.ones(dim)]), (count, 1, 1))
    weights, active = np.empty((count, len(first))), np.arange(count)
    for _ in range(_MAX_STEPS):
        vectors = base[active]
        products = (vectors @ B[active] @ vectors.swapaxes(1, 2))[:, first, second]
        weights[active] = np.maximum(-products, 0.0)
        acute = products.max(axis=1) > -1e-15 * products.min(axis=1)
        active = active[acute]
        if not len(active):
            break
        base[active] = moves[products[acute].argmax(axis=1)] @ vectors[acute]
    else:
        raise InputError("scheme: the monotone stencil needs a positive definite A of bounded anisotropy")
    whole = base.astype(np.intp)
    if dim == 2:
        return weights, whole[:, others[:, 0], ::-1] * [1, -1]
    return weights, np.cross(whole[:, others[:, 0]], whole[:, others[:, 1]])
