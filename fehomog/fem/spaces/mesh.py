"""Distributed DOLFINx meshes of boxes, tori and users' domains."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial, prod
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np

from fehomog.fem.spaces.element import SIMPLICES, TENSOR_CELLS, corners, tabulate
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.triangulation import Refinement, kuhn
from fehomog.support.checks import Array
from fehomog.support.fenics import from_cells
from fehomog.support.parallel import share, total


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
    """A DOLFINx mesh, with the grid or the phases that it was made from."""

    def __init__(self, native: dolfinx.mesh.Mesh, grid: Grid | None = None, phases: Array | None = None):
        self.native, self.phases = native, phases
        self.refinement: Refinement | None = None
        """Set if the mesh can be refined locally. `index` then holds the number there of each local cell."""
        self.index = np.empty(0, dtype=int)
        self.grid = grid if grid and not grid.simplices else None
        """Set if the cells are the boxes of a grid."""
        widths = np.concatenate([np.diff(x) for x in grid.nodes]) if grid else np.ones(1)
        self.stretched = bool(widths.max() > 20 * widths.min())
        self.comm: MPI.Intracomm = native.comm
        self.dim: int = native.topology.dim
        self.cell: str = native.topology.cell_name()
        self.count: int = native.topology.index_map(self.dim).size_local
        self.geometry = native.ufl_domain().ufl_coordinate_element().basix_element
        self.order: int = self.geometry.degree
        self.affine = bool(self.grid) or (self.order == 1 and self.cell in SIMPLICES)

    @cached_property
    def boxes(self) -> Array:
        """On a grid, each cell's index along each axis, with shape (dim, cells)."""
        assert self.grid
        index = self.native.topology.original_cell_index[: self.count]
        return np.array(np.unravel_index(index, self.grid.shape), dtype=np.int32)

    def nodes(self, cells: Any = slice(None)) -> Array:
        """The coordinates of the geometry nodes of cells, with shape (cells, nodes, dim)."""
        geometry = self.native.geometry
        return geometry.x[:, : self.dim][geometry.dofmaps[0][: self.count][cells]]

    def push(self, points: Array, cells: Any = slice(None)) -> Array:
        """The images of reference points in each of the cells, with shape (cells, points, dim)."""
        return tabulate(self.geometry, points)[0] @ self.nodes(cells)

    def jacobians(self, points: Array, cells: Any = slice(None)) -> Array:
        """dx/dX at reference points, with shape (cells, points, dim, dim)."""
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
                [(x[i] + x[i + 1]) / 2 for x, i in zip(self.grid.nodes, self.boxes, strict=True)], 1
            )
        return self.push(basix.geometry(basix.CellType[self.cell]).mean(axis=0, keepdims=True))[:, 0]


def grid_mesh(comm: MPI.Intracomm, grid: Grid) -> Mesh:
    """The mesh of a grid. Each rank makes only its own slab. A torus needs three boxes along each axis."""
    dim = len(grid.nodes)
    mine = share(prod(grid.shape), comm.rank, comm.size)
    boxes = np.unravel_index(np.arange(mine.start, mine.stop), grid.shape)
    offsets, cell = corners(dim), TENSOR_CELLS[dim - 1]
    if grid.simplices:
        offsets, cell = kuhn(dim).reshape(-1, dim), SIMPLICES[dim - 1]
    size = len(offsets) // (factorial(dim) if grid.simplices else 1)
    index = [(boxes[i][:, None] + offsets[:, i]).reshape(-1, size) for i in range(dim)]
    counts = grid.node_counts(1)
    vertices = np.ravel_multi_index(index, counts, mode="wrap")
    x = np.stack([nodes[i] for nodes, i in zip(grid.nodes, index, strict=True)], axis=2)
    return Mesh(from_cells(comm, cell, 1, vertices, prod(counts), x)[0], grid)


def data_mesh(comm: MPI.Intracomm, data: MeshData, vertices: Array | None = None) -> Mesh:
    """The mesh of arrays that every rank holds. `vertices` renumbers its vertices, to glue a torus."""
    torus = vertices is not None
    if vertices is None:
        vertices = np.unique(data.corners, return_inverse=True)[1].reshape(data.corners.shape)
    mine = _bisect(data.points[data.corners].mean(axis=1), comm.rank, comm.size)
    x = data.points[data.cells[mine]]
    native, position = from_cells(
        comm, data.cell_type, data.order, vertices[mine], int(vertices.max()) + 1, x
    )
    return Mesh(native, phases=data.phases[mine][position] if torus else None)


def triangulation_mesh(comm: MPI.Intracomm, refinement: Refinement) -> Mesh:
    """The mesh of a triangulation that every rank holds."""
    whole = refinement.mesh
    mine = _bisect(whole.nodes.mean(axis=1), comm.rank, comm.size)
    count = int(whole.vertices.max()) + 1
    native, position = from_cells(
        comm, whole.cell_type, whole.order, whole.vertices[mine], count, whole.nodes[mine]
    )
    mesh = Mesh(native, phases=whole.phases[mine[position]])
    mesh.refinement, mesh.index = refinement, mine[position]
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
    native, position = from_cells(comm, data.cell_type, data.order, numbers, count, x)
    return Mesh(native, phases=data.phases[cells][position])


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
