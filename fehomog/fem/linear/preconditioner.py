"""What every inverse of the Laplacian is."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog.support.checks import Array
from fehomog.support.parallel import total

SINGLE_FROM = 100_000  # unknowns, from which GMRES gains by single precision
SINGLE_NOISE = 2e-7  # its round-off for each node along an axis, by whose number derivatives magnify it


class Laplacian:
    """An inverse of the Laplacian, in two factors: `right(left(r))` is about L⁻¹r.

    Krylov methods work between the two, on flat arrays. Usually `left` is the transpose of `right`, so
    that the Euclidean norm of such an array is the energy norm. A method that has no such factors keeps
    two `copies`, of L⁻¹r and of r, whose product gives that norm.
    """

    comm: MPI.Intracomm
    size: int
    """The length of one copy on this rank."""
    copies = 1
    exact = True
    reproducible = True
    """Whether it is the same operator on any number of ranks."""
    symmetric = True
    dtype: Any = np.float64
    noise = 0.0
    """The relative residual below which round-off in the factors takes over, if that matters."""

    def left(self, residual: Array) -> Array:
        raise NotImplementedError

    def right(self, y: Array) -> Array:
        raise NotImplementedError

    def length(self, left: Array) -> float:
        """A residual's norm in the dual of H¹, given its `left`."""
        return float(np.sqrt(abs(total(self.comm, left[: self.size] @ left[len(left) - self.size :]))))

    def fastest(self) -> "Laplacian":
        """The same factors, in the least precision that serves a Krylov method."""
        return self

    def between(self, action: Callable[[Array], Array]) -> Callable[[Array, Array], None]:
        """The operator of the Krylov method, which writes into its second argument."""
        return lambda y, out: np.copyto(out, self.left(action(self.right(y))))

    def close(self) -> None:
        """Free what is large, or PETSc's. Collective."""
