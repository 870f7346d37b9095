"""A mesh as plain arrays, whole on every rank."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fehomog.geometry.numbering import coincident, number_entities, number_rows, spacing
from fehomog.geometry.shapes import Shape, shape
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


@dataclass(frozen=True, eq=False)
class MeshData:
    """A conforming mesh of one cell type, with no unused points."""

    cell_type: str  # interval, triangle, quadrilateral, tetrahedron or hexahedron
    order: int  # of the geometry: 1 or 2
    points: Array  # (points, dim)
    cells: Array  # (cells, nodes), in Basix's node order, which has the vertices first
    phases: Array  # (cells,)
    names: Mapping[str, int] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def shape(self) -> Shape:
        """The reference cell."""
        return shape(self.cell_type, self.order)

    @property
    def corners(self) -> Array:
        """The columns of `cells` that hold the vertices."""
        return self.cells[:, : len(self.shape.vertices)]

    @cached_property
    def facets(self) -> Array:
        """The number of each facet of each cell, as (cells, facets per cell)."""
        return number_entities(self.corners, self.shape.facets.tolist())

    def boundary(self) -> tuple[Array, Array]:
        """The facets that belong to one cell only, as that cell and the facet's place in it."""
        cell, local = np.nonzero(np.bincount(self.facets.ravel())[self.facets] == 1)
        return cell, local

    def facet_nodes(self, cell: Array, local: Array) -> Array:
        """The nodes on some facets, vertices first."""
        return self.cells[cell[:, None], self.shape.facet_nodes[local]]

    def normals(self, cell: Array, local: Array) -> Array:
        """The outward unit normals at the centres of some facets."""
        nodes = self.points[self.cells[cell]]
        jacobians = self.shape.gradients(self.shape.facet_centres)[local] @ (nodes - nodes[:, :1])
        normals = np.linalg.solve(jacobians, self.shape.normals[local, :, None])[..., 0]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def rounding(self) -> float:
        """A bound on the rounding error of the coordinates."""
        return 8 * np.finfo(float).eps * np.abs(self.points).max()

    def mapped(self, X: Array, which: Array | slice = slice(None)) -> Array:
        """The images of the reference points `X` in the cells `which`, as (cells, points, dim)."""
        nodes = self.points[self.cells[which]]
        return nodes[:, :1] + self.shape.values(X) @ (nodes - nodes[:, :1])

    def volume(self) -> float:
        """The length, area or volume of all cells."""
        return float(self.volumes().sum())

    def fractions(self) -> Array:
        """The share of the volume that each phase has, in ascending order of the phases."""
        volumes = np.bincount(np.unique(self.phases, return_inverse=True)[1], self.volumes())
        return volumes / volumes.sum()

    def volumes(self) -> Array:
        """The length, area or volume of each cell."""
        nodes = self.points[self.cells]
        nodes = nodes - nodes[:, :1]
        X, weights = self.shape.quadrature(self.dim * (self.order - self.shape.simplex))
        gradients = self.shape.gradients(X)
        return weights @ np.array([np.abs(np.linalg.det(g @ nodes)) for g in gradients])

    def digest(self) -> str:
        """A hash of the content."""
        content = hashlib.sha256(repr((self.cell_type, self.order, sorted(self.names.items()))).encode())
        for array, kind in ((self.points + 0.0, "<f8"), (self.cells, "<i8"), (self.phases, "<i8")):
            content.update(repr(array.shape).encode() + array.astype(kind).tobytes())
        return content.hexdigest()[:32]

    def renumbered(self, cells: Array) -> "MeshData":
        """The mesh with other `cells`, less the points that they leave unused."""
        used, numbers = np.unique(cells, return_inverse=True)
        return replace(self, points=self.points[used], cells=numbers.reshape(cells.shape))

    def second_order(self) -> "MeshData":
        """The same geometry on second-order cells."""
        if self.order == 2:
            return self
        cells = number_entities(self.cells, self.shape.entities)
        points = _gather(cells, self.mapped(shape(self.cell_type, 2).nodes))
        return replace(self, order=2, points=points, cells=cells)

    def refined(self) -> "MeshData":
        """Each cell cut into 2^dim, which follow one another. The geometry stays the same.

        Tetrahedra are cut along their shortest inner diagonal, which keeps them shape-regular.
        """
        full = self.second_order()
        splits = full.shape.children()
        choice = np.zeros(len(self.cells), dtype=int)
        if len(splits) > 1:
            diagonals = full.points[full.cells[:, 4:7]] - full.points[full.cells[:, 9:6:-1]]
            lengths = np.linalg.norm(diagonals, axis=2)
            choice = (lengths <= lengths.min(axis=1, keepdims=True) * (1 + 1e-6)).argmax(axis=1)
        corners = np.take_along_axis(full.cells[:, None], splits[choice], axis=2)
        corners = corners.reshape(-1, splits.shape[2])
        phases = np.repeat(self.phases, splits.shape[1])
        if self.order == 1:
            return replace(self, points=full.points, cells=corners, phases=phases)
        cells = number_entities(corners, self.shape.entities)
        nodes = np.empty((len(self.cells), splits.shape[1] * cells.shape[1], self.dim))
        linear = shape(self.cell_type, 1).values(self.shape.nodes)
        for k, split in enumerate(splits):
            X = (linear @ self.shape.nodes[split]).reshape(-1, self.dim)
            nodes[choice == k] = self.mapped(X, choice == k)
        points = _gather(cells, nodes)
        points[: len(self.points)] = self.points
        return replace(self, points=points, cells=cells, phases=phases)


def _gather(cells: Array, nodes: Array) -> Array:
    """One point for each node number, from the first cell that has it."""
    return nodes.reshape(cells.size, -1)[np.unique(cells, return_index=True)[1]]


def merged(
    cell_type: str, order: int, cell_points: Array, phases: Array, names: Mapping[str, int] | None = None
) -> MeshData:
    """A mesh from each cell's own node coordinates, of shape (cells, nodes, dim)."""
    cell_points = np.asarray(cell_points, dtype=float)
    if not np.isfinite(cell_points).all():
        raise InputError("mesh: the coordinates of its nodes must be finite, not NaN")
    flat = cell_points.reshape(-1, cell_points.shape[2])
    numbers, first = number_rows(flat)
    cells = numbers.reshape(cell_points.shape[:2])
    mesh = MeshData(cell_type, order, flat[first], cells, np.asarray(phases, np.int64), dict(names or {}))
    sizes = spacing(mesh.points[mesh.corners])
    return mesh.renumbered(coincident(mesh.points, cells, sizes)[cells])
