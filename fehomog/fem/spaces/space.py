"""A Lagrange space with its quadrature points, and the scheme's forms applied without matrices."""

import ctypes
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from fehomog.fem.compiled.kernels import LANES, Layout, library
from fehomog.fem.spaces.element import element, tabulate
from fehomog.fem.spaces.mesh import Mesh
from fehomog.support.checks import Array
from fehomog.support.parallel import together, total


class Space:
    """Lagrange functions of one degree on a mesh.

    A *vector* holds the values at the nodes that this rank owns, with shape (owned, components).
    A *field* holds values at its N quadrature points, in the order that the kernels want; that order
    pads the cells to whole batches, with copies of weight zero.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.degree, self.comm, self.dim = mesh, degree, mesh.comm, mesh.dim
        self.element = element(mesh.cell, degree, mesh.order > 1)
        self.native = dolfinx.fem.functionspace(mesh.native, self.element.ufl)
        self.index_map = self.native.dofmap.index_map
        self.owned: int = self.index_map.size_local
        self.dofs: int = self.index_map.size_global * self.dim
        self.dofmap: Array = self.native.dofmap.list[: mesh.count]
        self._batches = -(-mesh.count // LANES)
        self._padded = np.minimum(np.arange(self._batches * LANES), mesh.count - 1)
        self._ghosted: dict[int, dolfinx.la.Vector] = {}

        self._inverse, volumes = self._geometry()
        volumes[mesh.count :] = 0
        self.weights = (self._batched(volumes) * self.element.weights[:, None]).ravel()
        self.volume: float = total(self.comm, self.weights.sum())

        with together(self.comm):
            self._kernels = library()
        self._dofs = self._batched(self.dofmap.take(self._padded, axis=0))
        sizes = (self.dim, *self.element.values.shape[::-1], self._batches, self._inverse.shape[1] == 1)
        arrays = (self._dofs, self.element.gradients, self._inverse, self.weights)
        self._layout = Layout(*sizes, *map(_address, arrays))

    def _geometry(self) -> tuple[Array, Array]:
        """dX/dx in batches, and |det dx/dX| by cell: once for an affine cell, else at each point."""
        mesh = self.mesh
        if mesh.grid:
            widths = [np.diff(x)[i[self._padded]] for x, i in zip(mesh.grid.nodes, mesh.boxes, strict=True)]
            inverse = np.zeros((self._batches, 1, self.dim, self.dim, LANES))
            for i, width in enumerate(widths):
                inverse[:, 0, i, i] = 1 / width.reshape(-1, LANES)
            return inverse, np.prod(widths, axis=0)[:, None]
        J = mesh.jacobians(self.element.points[: 1 if mesh.affine else None], self._padded)
        return self._batched(np.linalg.inv(J)), np.abs(np.linalg.det(J))

    def _batched(self, by_cell: Array) -> Array:
        return np.ascontiguousarray(
            np.moveaxis(by_cell.reshape(self._batches, LANES, *by_cell.shape[1:]), 1, -1)
        )

    def to_field(self, by_cell: Array) -> Array:
        """The field of values that have shape (cells, points, …), or (cells, 1, …) if constant on cells."""
        shape, count = by_cell.shape[2:], len(self.element.points)
        batches = by_cell.take(self._padded, axis=0).reshape(self._batches, LANES, *by_cell.shape[1:])
        full = np.broadcast_to(batches.swapaxes(1, 2), (self._batches, count, LANES, *shape))
        return full.reshape(len(self.weights), *shape)

    def by_cell(self, field: Array) -> Array:
        """A field, rearranged to shape (cells, points, …)."""
        shape = (len(self.element.points), *field.shape[1:])
        batches = field.reshape(self._batches, shape[0], LANES, *shape[1:]).swapaxes(1, 2)
        return batches.reshape(len(self._padded), *shape)[: self.mesh.count]

    def points(self) -> Array:
        """The field of the quadrature points' coordinates."""
        return self.to_field(self.mesh.push(self.element.points))

    def integral(self, field: Array) -> Any:
        """The integral over the whole mesh."""
        return total(self.comm, np.einsum("n,n...->...", self.weights, field))

    def _buffer(self, components: int) -> tuple[dolfinx.la.Vector, Array]:
        if components not in self._ghosted:
            self._ghosted[components] = dolfinx.la.vector(self.index_map, components)
        vector = self._ghosted[components]
        return vector, vector.array.reshape(-1, components)

    def with_ghosts(self, vector: Array) -> Array:
        """The values at all the nodes of this rank's cells."""
        if self.comm.size == 1:
            return np.ascontiguousarray(vector, dtype=float)
        buffer, values = self._buffer(vector.shape[1])
        values[: self.owned] = vector
        buffer.scatter_forward()
        return values.copy()

    def local_zeros(self, components: int) -> Array:
        """Zeros at all the nodes of this rank's cells."""
        return np.zeros((self.owned + self.index_map.num_ghosts, components))

    def summed(self, local: Array) -> Array:
        """The vector in which each node has the sum of what the ranks hold for it in `local`."""
        if self.comm.size == 1:
            return local
        buffer, values = self._buffer(local.shape[1])
        values[:] = local
        buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        return values[: self.owned].copy()

    def gradient(self, w: Array, out: Array | None = None) -> Array:
        """The field Dw, of shape (N, d, d). `out` is an earlier such field, to be overwritten."""
        out = np.empty((self.dim, self.dim, len(self.weights))).transpose(2, 0, 1) if out is None else out
        local = self.with_ghosts(w)
        self._kernels.gradient(ctypes.addressof(self._layout), _address(local), False, _address(out))
        return out

    def divergence(self, w: Array) -> Array:
        """The field div w."""
        local, out = self.with_ghosts(w), np.empty(len(self.weights))
        self._kernels.gradient(ctypes.addressof(self._layout), _address(local), True, _address(out))
        return out

    def hessian(self, w: Array) -> Array:
        """The field sym Dw."""
        Dw = self.gradient(w)
        return (Dw + Dw.swapaxes(1, 2)) / 2

    def apply(
        self, w: Array | None, B: Array | None, s: Array | None, transpose: bool = False
    ) -> tuple[Array, float]:
        """The vector z ↦ (B:Dw + s, div z) + (rot w, rot z), and this rank's part of ∫ B:Dw + s.

        With `transpose` the first term is (div w + s, B:Dz). None stands for zero. `B` is laid out
        as by `matrices.empty`, and `s` is contiguous.
        """
        local, out = None if w is None else self.with_ghosts(w), self.local_zeros(self.dim)
        part = self._kernels.apply(
            ctypes.addressof(self._layout),
            _address(local),
            _address(B),
            _address(s),
            transpose,
            _address(out),
        )
        return self.summed(out), part

    def _inverse_by_cell(self) -> Array:
        inverse = np.moveaxis(self._inverse, -1, 1)
        return inverse.reshape(len(self._padded), *inverse.shape[2:])[: self.mesh.count]

    def on_cells(self, vector: Array, points: Array) -> Array:
        """The values at the same reference points in every cell, with shape (cells, points, components)."""
        table = tabulate(self.element.ufl.basix_element, points)[0]
        return np.tensordot(self.with_ghosts(vector)[self.dofmap], table, axes=(1, 1)).swapaxes(1, 2)

    def flux_residual(self, flux: Array, u: Array) -> Array:
        """The vector v ↦ (flux - ∇u, ∇v), for a scalar `u` and a flux of shape (cells, points, d)."""
        inverse, gradients = self._inverse_by_cell(), self.element.gradients
        slope = np.tensordot(self.with_ghosts(u)[self.dofmap, 0], gradients, axes=(1, 1))
        flux = (flux - _times(slope, inverse)) * self.by_cell(self.weights)[:, :, None]
        tested = np.tensordot(_times(flux, inverse.swapaxes(2, 3)), gradients, axes=((1, 2), (0, 2)))
        local = self.local_zeros(1)
        local[:, 0] = np.bincount(self.dofmap.ravel(), tested.ravel(), len(local))
        return self.summed(local)

    @cached_property
    def grid_index(self) -> Array:
        """On a grid, the position of each owned node in the C-ordered array of all nodes."""
        assert self.mesh.grid
        flat = np.zeros(self.dofmap.shape, dtype=np.int64)
        for axis, count in enumerate(self.mesh.grid.node_counts(self.degree)):
            along = self.mesh.boxes[axis][:, None] * self.degree + self.element.offsets[:, axis].astype(
                np.int32
            )
            along[along == count] = 0
            flat *= count
            flat += along
        index = np.empty(self.owned + self.index_map.num_ghosts, dtype=np.int64)
        index[self.dofmap] = flat
        return index[: self.owned]


def _times(rows: Array, matrices: Array) -> Array:
    """Row vectors (cells, points, d), each times its cell's or its point's matrix."""
    return rows @ matrices[:, 0] if matrices.shape[1] == 1 else (rows[:, :, None] @ matrices)[:, :, 0]


def _address(array: Array | None) -> int | None:
    return None if array is None else array.ctypes.data
