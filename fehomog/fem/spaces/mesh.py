"""Distributed DOLFINx meshes of boxes, tori and users' domains."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial, prod
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np

from fehomog.fem.spaces.element import SIMPLICES, TENSOR_CELLS, corners, tabulate
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import number_entities
from fehomog.geometry.triangulation import Refinement, kuhn
from fehomog.support.checks import Array
from fehomog.support.fenics import coordinate_element, from_cells, partition
from fehomog.support.parallel import duplicate, on_root, share, total

_FEW = 20  # cells for each rank, up to which a graph partitioner has nothing to gain
_UNEVEN = 1.4  # the load of a rank against the mean, which the faster kernels on whole layers make up for


@dataclass(frozen=True, eq=False)
class Grid:
    """A tensor-product mesh, given by its ascending nodes along each axis."""

    nodes: tuple[Array, ...]
    periodic: bool
    simplices: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of boxes along each axis."""
        return tuple(len(x) - 1 for x in self.nodes)

    def node_counts(self, degree: int) -> tuple[int, ...]:
        """The number of Lagrange nodes along each axis."""
        return tuple(n * degree + (not self.periodic) for n in self.shape)


class Mesh:
    """A DOLFINx mesh, with the grid or the phases that it was made from.

    A grid of boxes comes with a communicator instead. A solve there needs no DOLFINx mesh, so that waits.
    """

    def __init__(self, source: Any, grid: Grid | None = None, phases: Array | None = None):
        self.phases = phases
        self.refinement: Refinement | None = None
        """Set if the mesh can be refined locally. `index` then holds the number there of each local cell."""
        self.index = np.empty(0, dtype=int)
        self.grid = grid if grid and not grid.simplices else None
        """Set if the cells are the boxes of a grid."""
        widths = np.concatenate([np.diff(x) for x in grid.nodes]) if grid else np.ones(1)
        self.stretched = bool(widths.max() > 20 * widths.min())
        self.layers: list[int] | None = None
        """On a grid whose ranks hold whole layers of boxes along axis 0: where those begin, and their end."""
        self.comm: MPI.Intracomm = duplicate(source, self) if self.grid else source.comm
        if self.grid:
            self.layers, self.run = _parts(self.comm, self.grid)
            self.dim, self.count = len(self.grid.nodes), len(self.run)
            self.cell = TENSOR_CELLS[self.dim - 1]
            self.geometry = coordinate_element(self.cell, 1, self.dim)[0].basix_element
        else:
            self.native, self.dim, self.cell = source, source.topology.dim, source.topology.cell_name()
            self.count = source.topology.index_map(self.dim).size_local
            self.geometry = source.ufl_domain().ufl_coordinate_element().basix_element
        self.order: int = self.geometry.degree
        self.affine = bool(self.grid) or (self.order == 1 and self.cell in SIMPLICES)

    @cached_property
    def native(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh. On a grid its first use is collective."""
        assert self.grid
        return _native_grid(self.comm, self.grid, self.boxes)

    @cached_property
    def boxes(self) -> Array:
        """On a grid, each cell's index along each axis, with shape (dim, cells): a `run` in C order."""
        assert self.grid
        plane = prod(self.grid.shape[1:])
        first, skipped = divmod(self.run.start, plane)
        boxes = np.indices((-(-self.run.stop // plane) - first, *self.grid.shape[1:]), dtype=np.int32)
        boxes[0] += first
        return boxes.reshape(self.dim, -1)[:, skipped : skipped + self.count]

    def nodes(self, cells: Any = slice(None)) -> Array:
        """The coordinates of the geometry nodes of cells, with shape (cells, nodes, dim)."""
        if self.grid and "native" not in vars(self):
            axes = zip(self.grid.nodes, self.boxes[:, cells], corners(self.dim).T, strict=True)
            return np.stack([x[index[..., None] + offsets] for x, index, offsets in axes], axis=-1)
        geometry = self.native.geometry
        return geometry.x[:, : self.dim][geometry.dofmaps[0][: self.count][cells]]

    def push(self, points: Array, cells: Any = slice(None)) -> Array:
        """The images of reference points in each of the cells, with shape (cells, points, dim)."""
        return tabulate(self.geometry, points)[0] @ self.nodes(cells)

    def widths(self, cells: Any) -> Array:
        """On a grid: the sides of the cells, with shape (cells, dim)."""
        assert self.grid
        axes = zip(self.grid.nodes, self.boxes[:, cells], strict=True)
        return np.stack([np.diff(x)[index] for x, index in axes], axis=-1)

    def jacobians(self, points: Array, cells: Any = slice(None)) -> Array:
        """dx/dX at reference points, with shape (cells, points, dim, dim)."""
        if self.grid:
            return (self.widths(cells)[:, None, :, None] * np.eye(self.dim)).repeat(len(points), axis=1)
        nodes = self.nodes(cells)
        nodes -= nodes[:, :1].copy()  # or tiny cells would lose their digits
        gradients = tabulate(self.geometry, points)[1]
        return np.tensordot(nodes, gradients, axes=(1, 1)).transpose(0, 2, 1, 3)

    def gathered(self, values: Array) -> Array:
        """On a triangulation: `values` on this rank's cells, for all its cells on every rank. Collective."""
        assert self.refinement
        whole = np.zeros((len(self.refinement.mesh), *values.shape[1:]))
        whole[self.index] = values
        return total(self.comm, whole)

    def centres(self) -> Array:
        """A point in the middle of each cell."""
        if self.grid:
            return np.stack(
                [((x[:-1] + x[1:]) / 2)[i] for x, i in zip(self.grid.nodes, self.boxes, strict=True)], 1
            )
        return self.push(basix.geometry(basix.CellType[self.cell]).mean(axis=0, keepdims=True))[:, 0]


def grid_mesh(comm: MPI.Intracomm, grid: Grid) -> Mesh:
    """The mesh of a grid. Each rank makes only its own slab. A torus needs three boxes along each axis."""
    if not grid.simplices:
        return Mesh(comm, grid)
    boxes = np.unravel_index(np.array(_parts(comm, grid)[1], dtype=int), grid.shape)
    return Mesh(_native_grid(comm, grid, boxes), grid)


def _parts(comm: MPI.Intracomm, grid: Grid) -> tuple[list[int] | None, range]:
    """The ranks' layers, unless those would be too uneven, and this rank's boxes in C order."""
    count, plane = grid.shape[0], prod(grid.shape[1:])
    if -(-count // comm.size) * comm.size > _UNEVEN * count or count < comm.size:
        return None, share(count * plane, comm.rank, comm.size)
    layers = [count * rank // comm.size for rank in range(comm.size + 1)]
    return layers, range(layers[comm.rank] * plane, layers[comm.rank + 1] * plane)


def _native_grid(comm: MPI.Intracomm, grid: Grid, boxes: Any) -> dolfinx.mesh.Mesh:
    dim = len(grid.nodes)
    offsets, cell = corners(dim), TENSOR_CELLS[dim - 1]
    if grid.simplices:
        offsets, cell = kuhn(dim).reshape(-1, dim), SIMPLICES[dim - 1]
    size = len(offsets) // (factorial(dim) if grid.simplices else 1)
    index = [(boxes[i][:, None] + offsets[:, i]).reshape(-1, size) for i in range(dim)]
    counts = grid.node_counts(1)
    vertices = np.ravel_multi_index(index, counts, mode="wrap")
    x = np.stack([nodes[i] for nodes, i in zip(grid.nodes, index, strict=True)], axis=2)
    return from_cells(comm, cell, 1, vertices, prod(counts), x)


def data_mesh(comm: MPI.Intracomm, data: MeshData, vertices: Array | None = None) -> Mesh:
    """The mesh of arrays that every rank holds. `vertices` renumbers its vertices, to glue a torus."""
    torus = vertices is not None
    if vertices is None:
        vertices = np.unique(data.corners, return_inverse=True)[1].reshape(data.corners.shape)
    mine = _bisect(data.points[data.corners].mean(axis=1), comm.rank, comm.size)
    x = data.points[data.cells[mine]]
    native = from_cells(comm, data.cell_type, data.order, vertices[mine], int(vertices.max()) + 1, x)
    return Mesh(native, phases=data.phases[mine] if torus else None)


def triangulation_mesh(comm: MPI.Intracomm, refinement: Refinement) -> Mesh:
    """The mesh of a triangulation that every rank holds."""
    whole = refinement.mesh
    parts = None
    # A cut by coordinates runs through the points of refinement, and is several times as long.
    if whole.dim > 1 and len(whole) > _FEW * comm.size > _FEW:
        facets = [list(facet) for facet in combinations(range(whole.dim + 1), whole.dim)]
        parts = on_root(comm, lambda: partition(number_entities(whole.vertices, facets), comm.size))
    if parts is None:
        mine = _bisect(whole.nodes.mean(axis=1), comm.rank, comm.size)
    else:
        mine = np.flatnonzero(parts == comm.rank)
    count = int(whole.vertices.max()) + 1
    native = from_cells(comm, whole.cell_type, whole.order, whole.vertices[mine], count, whole.nodes[mine])
    mesh = Mesh(native, phases=whole.phases[mine])
    mesh.refinement, mesh.index = refinement, mine
    mesh.stretched = bool(whole.lengths.max() > 20 * whole.lengths.min())
    return mesh


def tiled_mesh(
    comm: MPI.Intracomm, data: MeshData, vertices: Array, eps: float, first: Array, counts: Array
) -> Mesh:
    """Copies of a box-shaped periodic mesh, scaled by `eps`: `counts` along each axis, from copy `first` on.

    `vertices` numbers the mesh's vertices on the torus. Each rank makes only its own cells.
    """
    periods = np.ptp(data.points, axis=0)
    mine = share(prod(counts.tolist()) * len(data.cells), comm.rank, comm.size)
    flat, cells = np.divmod(np.arange(mine.start, mine.stop), len(data.cells))
    copy = np.stack(np.unravel_index(flat, counts), axis=1)[:, None]
    # A vertex on an upper face belongs to the next copy.
    upper = data.points[data.corners] > data.points.max(axis=0) - 1e-10 * periods
    home = np.ravel_multi_index(np.moveaxis(copy + upper[cells], 2, 0), counts + 1)
    x = eps * (data.points[data.cells[cells]] + (copy + first) * periods)
    size = int(vertices.max()) + 1
    numbers, count = home * size + vertices[cells], prod((counts + 1).tolist()) * size
    native = from_cells(comm, data.cell_type, data.order, numbers, count, x)
    return Mesh(native, phases=data.phases[cells])


def _bisect(centres: Array, rank: int, size: int) -> Array:
    """This rank's cells, by recursive coordinate bisection, which also copes with very few cells."""
    cells = np.arange(len(centres))
    while size > 1:
        half = size // 2
        if len(cells):
            axis = np.ptp(centres[cells], axis=0).argmax()
            cells = cells[np.argsort(centres[cells, axis], kind="stable")]
        cut = len(cells) * half // size
        cells, rank, size = (
            (cells[:cut], rank, half) if rank < half else (cells[cut:], rank - half, size - half)
        )
    return cells
