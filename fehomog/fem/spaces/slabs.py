"""Vectors on a grid as dense arrays, cut into slabs over the ranks, and transforms along their axes."""

from itertools import pairwise, starmap
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from fehomog.fem.spaces.element import element, tabulate
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.parallel import exchange, share


def along(matrix: Array, values: Array, axis: int) -> Array:
    """`matrix` applied along one axis."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if after:
        result = matrix @ values.reshape(prod(before), matrix.shape[1], prod(after))
    else:
        result = values.reshape(prod(before), matrix.shape[1]) @ matrix.T
    return result.reshape(*before, len(matrix), *after)


def turn(comm: MPI.Intracomm, values: Array, split: int, spans: list[range], cuts: list[range]) -> Array:
    """An array in `spans` along axis `split` (0 or 1), in `cuts` along the other instead."""
    if comm.size == 1:
        return values
    other, mine = 1 - split, comm.rank
    shape = list(values.shape)
    shape[other], shape[split] = len(cuts[mine]), spans[-1].stop
    result = np.empty(shape, values.dtype)

    def part(array: Array, axis: int, span: range) -> Array:
        return array[(slice(None),) * axis + (slice(span.start, span.stop),)]

    sent = [part(values, other, cut) for cut in cuts]
    places = [part(result, split, span) for span in spans]
    places.pop(mine)[...] = sent.pop(mine)  # the diagonal block stays on this rank
    sizes = [[block.size for block in blocks] for blocks in (sent, places)]
    outgoing = np.concatenate([block.ravel() for block in sent]) if len(sent) > 1 else sent[0].ravel()
    arrived = exchange(comm, outgoing, *([*size[:mine], 0, *size[mine:]] for size in sizes))
    for place, block in zip(places, np.split(arrived, np.cumsum(sizes[1])[:-1]), strict=True):
        place[...] = block.reshape(place.shape)
    return result


class Slabs:
    """Moves one component of a vector between the space's order and this rank's slab along axis 0.

    Attributes:
        rows: Each rank's slab.
        columns: Each rank's part of axis 1, when the array has been turned.
    """

    def __init__(self, space: Space) -> None:
        assert space.mesh.grid
        self.comm = comm = space.comm
        self.grid, self.degree = space.mesh.grid, space.degree
        self.shape = self.grid.node_counts(space.degree)
        self.rows, self.columns = (
            [share(count, rank, comm.size) for rank in range(comm.size)] for count in self.shape[:2]
        )
        self._from: WeakKeyDictionary[Slabs, list[Array]] = WeakKeyDictionary()
        self._ordered = space.mesh.layers is not None  # the vector is then the slab
        if layers := space.mesh.layers:
            self.rows = list(
                starmap(range, pairwise([*np.multiply(layers[:-1], self.degree), self.shape[0]]))
            )
        self.local_shape = (len(self.rows[comm.rank]), *self.shape[1:])
        if self._ordered:
            return
        index, starts = _grid_index(space, self.shape), np.array([span.start for span in self.rows])
        starts *= prod(self.shape[1:])
        self._place = index - starts[comm.rank]  # in the slab; only a few owned nodes lie outside it
        away = np.flatnonzero((self._place < 0) | (self._place >= prod(self.local_shape)))
        self._away = away[np.argsort(index[away])]
        self._sent = np.diff([*np.searchsorted(index[self._away], starts), len(away)]).tolist()
        self._received = comm.alltoall(self._sent)
        self._guests = exchange(comm, index[self._away], self._sent, self._received) - starts[comm.rank]
        self._place[away] = prod(self.local_shape)
        source = np.zeros(prod(self.local_shape) + 1, dtype=np.intp)
        source[self._place] = np.arange(len(self._place))
        self._source = source[:-1]

    def collect(self, values: Array, dtype: Any = float) -> Array:
        """The slab of the nodal `values`, as a new array."""
        if self._ordered:
            return values.reshape(self.local_shape).astype(dtype)
        slab = _take(values, self._source)
        slab[self._guests] = exchange(self.comm, values[self._away], self._sent, self._received)
        return slab.reshape(self.local_shape).astype(dtype, copy=False)

    def distribute(self, slab: Array) -> Array:
        """The nodal values of a slab."""
        slab = slab.ravel()
        if self._ordered:
            return slab
        values = _take(slab, self._place)
        values[self._away] = exchange(self.comm, slab[self._guests], self._received, self._sent)
        return values

    def interpolate(self, coarse: "Slabs", vector: Array) -> Array:
        """A vector on another grid of the same box, interpolated to this one."""
        if coarse not in self._from:
            self._from[coarse] = [_interpolation(coarse, self, axis) for axis in range(len(self.shape))]
        matrices = self._from[coarse]
        columns = []
        for values in vector.T:
            slab = coarse.collect(values)
            for axis in range(1, len(self.shape)):
                slab = along(matrices[axis], slab, axis)
            slab = along(matrices[0], turn(self.comm, slab, 0, coarse.rows, self.columns), 0)
            columns.append(self.distribute(turn(self.comm, slab, 1, self.columns, self.rows)))
        return np.stack(columns, axis=1)


def _grid_index(space: Space, shape: tuple[int, ...]) -> Array:
    """The position of each owned node in the C-ordered array of all nodes."""
    along = space.mesh.boxes[:, :, None] * space.degree + space.element.offsets.T[:, None]
    index = np.empty(space.owned + len(space.ghosts), dtype=np.int64)
    index[space.dofmap] = np.ravel_multi_index(tuple(along), shape, mode="wrap")
    return index[: space.owned]


def _take(values: Array, index: Array) -> Array:
    """Indices out of range, whose entries are filled in later, are harmless."""
    return values.take(index, mode="clip") if len(values) else np.zeros(len(index), values.dtype)


def _interpolation(coarse: Slabs, fine: Slabs, axis: int) -> Array:
    old, new = coarse.grid.nodes[axis], fine.grid.nodes[axis]
    inner = new[:-1, None] + np.diff(new)[:, None] * element("interval", fine.degree).line[:-1]
    x = np.append(inner, new[-1])[: fine.shape[axis]]
    cell = np.clip(np.searchsorted(old, x, side="right") - 1, 0, len(old) - 2)
    basis = element("interval", coarse.degree)
    values = tabulate(basis.ufl.basix_element, ((x - old[cell]) / np.diff(old)[cell])[:, None])[0]
    matrix = np.zeros((len(x), coarse.shape[axis]))
    columns = (cell[:, None] * coarse.degree + basis.offsets[:, 0]) % coarse.shape[axis]
    matrix[np.arange(len(x))[:, None], columns] = values
    return matrix


_known: WeakKeyDictionary[Space, Slabs] = WeakKeyDictionary()


def slabs_of(space: Space) -> Slabs:
    """The one `Slabs` of a space."""
    if space not in _known:
        _known[space] = Slabs(space)
    return _known[space]
