"""An operator of your own.

Any convex, uniformly elliptic F is a supremum of linear operators A:M + h. A subclass of `fh.Operator`
needs one method, which returns that supremum and the A and h that attain it. This one is

    F(M, y) = a(y) tr M + b |M|,    where |M| = sup { P:M : |P| ≤ 1 } is the Frobenius norm.

It is elliptic if a > b. For a few controls use `fh.Bellman`; where the maximiser has no formula,
`fh.ContinuousBellman` searches for it.
"""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

import fehomog as fh
from fehomog.reference import laminate

type Array = NDArray[np.float64]


class Frobenius(fh.Operator):
    def evaluate(self, M: Array, p: Mapping[str, Array]) -> tuple[Array, Array, Array, Array]:
        """At N points: M has shape (N, d, d), and `p` holds each coefficient with shape (N,)."""
        norm = np.linalg.norm(M, axis=(1, 2))
        P = M / np.where(norm > 0, norm, 1)[:, None, None]
        A = p["a"][:, None, None] * np.eye(M.shape[1]) + p["b"][:, None, None] * P
        value = p["a"] * np.trace(M, axis1=1, axis2=2) + p["b"] * norm
        return value, A, np.zeros(len(M)), P


# The keywords become coefficients: numbers, expressions, or one value for each phase.
F = Frobenius(a="2 + sin(2*pi*y1)", b=0.5)
Q = [[1, 0.5], [0.5, -2]]
cell = fh.solve_cell(F, Q, tol=1e-6)

# These coefficients depend on y1 alone, and such a laminate has an exact solution for any operator.
exact = laminate(F, Q)

if MPI.COMM_WORLD.rank == 0:
    print(f"F̄(Q) = {cell.value:.9f} ± {cell.error_estimate:.1e}; exactly {exact.value:.9f}")

assert abs(cell.value - exact.value) < cell.error_estimate + 1e-11
