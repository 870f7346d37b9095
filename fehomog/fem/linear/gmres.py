"""Restarted GMRES in the Laplacian's inner product.

PETSc's has neither that inner product nor single precision. With it a whole solve on a large grid takes 1.3
to 1.8 times as long, and each vector of the basis twice the memory. It serves users' `petsc_options`.
"""

from collections.abc import Callable
from math import isfinite, sqrt

from mpi4py import MPI

import numpy as np

from fehomog.support.checks import Array
from fehomog.support.parallel import checkpoint, total

_CANCELLED = 1e-2  # of a new vector's squared length; if less is left, it is orthogonalised again
_PIECE = 16384  # rows; a temporary of that size stays in the cache


def subtract(vector: Array, factor: float, other: Array) -> None:
    """vector -= factor · other, with no large temporary."""
    for start in range(0, len(vector), _PIECE):
        vector[start : start + _PIECE] -= factor * other[start : start + _PIECE]


def gmres(
    comm: MPI.Intracomm,
    operator: Callable[[Array, Array], None],
    basis: Array,
    size: int,
    rtol: float,
    most: int,
) -> tuple[Array, float, int]:
    """Solve Ax = basis[0], a unit vector, for an A near the identity. Returns x, its residual and the steps.

    `operator(y, out)` sets `out` to Ay. The inner product of two vectors pairs the first `size` entries
    of one with the last `size` of the other. The rows of `basis` are the room for one cycle.
    """
    x, length, steps, tail = np.zeros(basis.shape[1]), 1.0, 0, slice(basis.shape[1] - size, None)
    while True:
        H, null = np.eye(len(basis), len(basis) - 1), np.ones(len(basis))  # null·H = 0 gives the residual
        for k in range(1, len(basis)):
            checkpoint(comm)
            new = basis[k]
            operator(basis[k - 1], new)
            new -= basis[k - 1]  # the identity's part is known, so Gram and Schmidt need not cancel it
            for _ in range(2):
                products = total(comm, basis[: k + 1, :size] @ new[tail])
                h = products[:k].astype(float)
                new -= h.astype(basis.dtype) @ basis[:k]
                H[:k, k - 1] += h
                if (square := float(products[k]) - h @ h) > _CANCELLED * products[k]:
                    break
            steps += 1
            if not isfinite(square):
                return x, np.nan, steps
            H[k, k - 1] = norm = sqrt(max(square, 0.0))
            null[k] = -(null[:k] @ H[:k, k - 1]) / max(norm, 1e-100)
            if (
                (residual := length / sqrt(null[: k + 1] @ null[: k + 1])) <= rtol
                or steps >= most
                or not norm
            ):
                break
            new *= 1 / norm
        H, side = H[: k + 1, :k], length * np.eye(1, k + 1)[0]
        coefficients = np.linalg.lstsq(H, side)[0]
        x += coefficients.astype(basis.dtype) @ basis[:k]
        side -= H @ coefficients
        if not norm:  # the space holds the solution, unless A is singular
            residual = float(np.linalg.norm(side))
        if residual <= rtol or steps >= most or not norm:
            return x, residual, steps
        length = float(np.linalg.norm(side))
        basis[0] = (side / length).astype(basis.dtype) @ basis[: k + 1]
