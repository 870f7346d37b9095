"""The nodes that a rank's cells touch but other ranks own."""

from mpi4py import MPI

import numpy as np

from fehomog.support.checks import Array
from fehomog.support.parallel import exchange


class Ghosts:
    """Moves values between owners and ghosts. Each rank owns a run of the global `numbers`, from `start`.

    Attributes:
        lent: The owned nodes that are others' ghosts, once for each of those ranks.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, numbers: Array) -> None:
        self.comm, self.numbers = comm, numbers
        ends = np.cumsum(comm.allgather(owned))
        self.start, self.total = int(ends[comm.rank] - owned), int(ends[-1])
        self._order = np.argsort(numbers)
        self._borrowed = np.diff(np.searchsorted(numbers[self._order], ends), prepend=0).tolist()
        self._lent = comm.alltoall(self._borrowed)
        self.lent = exchange(comm, numbers[self._order], self._borrowed, self._lent) - self.start

    def __len__(self) -> int:
        return len(self.numbers)

    def fetch(self, vector: Array) -> Array:
        """The values of a vector at the ghosts."""
        if self.comm.size == 1:
            return vector[:0]
        values = np.empty((len(self), *vector.shape[1:]), dtype=vector.dtype)
        values[self._order] = exchange(self.comm, vector.take(self.lent, axis=0), self._lent, self._borrowed)
        return values

    def add(self, vector: Array, values: Array) -> Array:
        """Add the ghosts' `values` to their owners' `vector`, in place."""
        if self.comm.size > 1:
            arrived = exchange(self.comm, values.take(self._order, axis=0), self._borrowed, self._lent)
            for column, part in zip(vector.T, arrived.T, strict=True):
                np.add.at(column, self.lent, part)
        return vector
