"""Which rank has which nodes: the ghosts, which other ranks own, and the numbering of a grid."""

from functools import reduce
from math import prod

from mpi4py import MPI

import numpy as np

from fehomog.fem.spaces.element import Element
from fehomog.fem.spaces.mesh import Mesh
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


def layered(mesh: Mesh, rule: Element) -> tuple[Array, int, Array]:
    """The dofmap, the number of owned nodes and the ghosts. A rank owns its planes of nodes but the last."""
    assert mesh.grid and mesh.layers is not None
    comm, counts = mesh.comm, mesh.grid.node_counts(rule.degree)
    first, last = mesh.layers[comm.rank : comm.rank + 2]
    alone = comm.size == 1 or (comm.rank == comm.size - 1 and not mesh.grid.periodic)
    planes, plane = (
        counts[0] - first * rule.degree if alone else (last - first) * rule.degree,
        prod(counts[1:]),
    )
    terms = []
    for axis, boxes in enumerate((last - first, *mesh.grid.shape[1:])):
        along = np.arange(boxes)[:, None] * rule.degree + rule.offsets[:, axis]
        wrapped = along % counts[axis] if axis or alone else along
        terms.append((wrapped * prod(counts[axis + 1 :])).astype(np.int32))
    dofmap = reduce(lambda rest, term: (term[:, None] + rest).reshape(-1, len(rule.nodes)), terms[::-1])
    ghosts = np.arange(0 if alone else plane) + last * rule.degree % counts[0] * plane
    return dofmap, int(planes * plane), ghosts
