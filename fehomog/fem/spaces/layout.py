"""How the vectors and the fields of a space are stored."""

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import Any

import dolfinx
import numpy as np

from fehomog.fem.compiled.library import LANES
from fehomog.fem.spaces.element import element
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.nodes import Ghosts, layered
from fehomog.operators.matrices import Packed
from fehomog.support.checks import Array
from fehomog.support.fenics import index_map, numbered_space
from fehomog.support.parallel import total

PIECE = 8192  # points that are worked on together, so that NumPy's temporaries stay in the cache


class Layout:
    """The nodes and the quadrature points of Lagrange functions of one degree on a mesh.

    A *vector* holds the values at the nodes that this rank owns, with shape (owned, components). On a
    grid that is cut into whole layers, the nodes are in C order, and DOLFINx is not needed.
    A *field* holds values at its N quadrature points, in the order that the kernels want; that order
    pads the cells to whole batches, with copies of weight zero.

    With a `density`, a function of points, all integrals are for the measure density(x) dx. A grid has none.
    """

    def __init__(self, mesh: Mesh, degree: int, density: Callable[[Array], Array] | None = None) -> None:
        assert not (density and mesh.grid)
        self.mesh, self.degree, self.comm, self.dim = mesh, degree, mesh.comm, mesh.dim
        self.element = element(mesh.cell, degree, mesh.order > 1)
        if mesh.layers is None:
            self.native = dolfinx.fem.functionspace(mesh.native, self.element.ufl)
            nodes = self.native.dofmap.index_map
            numbering = self.native.dofmap.list[: mesh.count], nodes.size_local, nodes.ghosts
        else:
            numbering = layered(mesh, self.element)
        self.dofmap: Array = numbering[0]
        self.owned: int = numbering[1]
        self.ghosts = Ghosts(self.comm, *numbering[1:])
        self.dofs: int = self.ghosts.total * self.dim
        self._batches = -(-mesh.count // LANES)
        # Rounding moves the nodes of an even grid by an ulp of the period.
        self.uniform = bool(mesh.grid) and all(
            np.ptp(np.diff(x)) <= 2e-15 * np.abs(x).max() for x in (mesh.grid.nodes if mesh.grid else ())
        )
        self.measure = density
        self.density = density(self.points()) if density else None
        self.geometry = self._geometry()
        volumes = self.geometry[1]
        self.weights = np.empty(self._batches * len(self.element.points) * LANES)
        in_batches = self._in_batches(self.weights)
        factors = self.element.weights[:, None]
        if self.uniform:
            in_batches[:], in_batches[-1:] = volumes[0] * factors, volumes[1] * factors
        else:
            np.multiply(volumes, factors, out=in_batches)
        self.volume: float = total(self.comm, self.weights.sum())

    @cached_property
    def native(self) -> dolfinx.fem.FunctionSpace:
        """The scalar space in DOLFINx, with the same numbering. Its first use is collective."""
        nodes = index_map(self.comm, self.owned, self.ghosts.numbers)
        return numbered_space(self.mesh.native, self.element.ufl, nodes, self.dofmap)

    def _geometry(self) -> tuple[Array, Array]:
        """`inverse` and `volumes` of kernels.c: once for an affine cell, else at each point."""
        mesh = self.mesh
        if mesh.grid:
            if self.uniform:
                axes = zip(mesh.grid.shape, mesh.grid.nodes, strict=True)
                inverse = np.tile([[n / np.ptp(x)] for n, x in axes], (2, 1, LANES))
            else:
                widths = [np.diff(x)[i] for x, i in zip(mesh.grid.nodes, mesh.boxes, strict=True)]
                inverse = 1 / self.batched(np.stack(widths, axis=1))
            volumes = 1 / inverse.prod(axis=1, keepdims=True)
        else:
            J = self.batched(mesh.jacobians(self.element.points[: 1 if mesh.affine else None]))
            inverse, volumes = _inverted(J)
        if self.density is not None:
            volumes = volumes * self._in_batches(self.density)
            inverse = np.ascontiguousarray(np.broadcast_to(inverse, (*volumes.shape[:2], *inverse.shape[2:])))
        volumes[-1:, :, (mesh.count - 1) % LANES + 1 :] = 0
        return inverse, volumes

    def inverse_jacobians(self) -> Array:
        """dX/dx, with shape (cells, points, d, d), or (cells, 1, d, d) if the cells are affine."""
        inverse, count = self.geometry[0], self.mesh.count
        if self.uniform:
            return np.broadcast_to(np.diag(inverse[0, :, 0]), (count, 1, self.dim, self.dim))
        by_cell = np.moveaxis(inverse, -1, 1).reshape(self._batches * LANES, *inverse.shape[1:-1])[:count]
        return by_cell[:, None, None] * np.eye(self.dim) if self.mesh.grid else by_cell

    def _in_batches(self, field: Array) -> Array:
        return field.reshape(self._batches, len(self.element.points), LANES, *field.shape[1:])

    def _padded(self, by_cell: Array) -> Array:
        if extra := -len(by_cell) % LANES:
            by_cell = np.concatenate([by_cell, by_cell[-1:].repeat(extra, axis=0)])
        return by_cell.reshape(self._batches, LANES, *by_cell.shape[1:])

    def batched(self, by_cell: Array) -> Array:
        """An array of shape (cells, …), rearranged to (batches, …, lanes)."""
        return np.ascontiguousarray(np.moveaxis(self._padded(by_cell), 1, -1))

    def to_field(self, by_cell: Array) -> Array:
        """The field of values that have shape (cells, points, …), or (cells, 1, …) if constant on cells."""
        shape = by_cell.shape[2:]
        field = np.empty((self._batches, len(self.element.points), LANES, *shape), dtype=by_cell.dtype)
        field[:] = self._padded(by_cell).swapaxes(1, 2)
        return field.reshape(prod(field.shape[:3]), *shape)

    def by_cell(self, field: Array | Packed) -> Array:
        """A field, rearranged to shape (cells, points, …)."""
        batches = self._in_batches(np.asarray(field)).swapaxes(1, 2)
        return batches.reshape(self._batches * LANES, *batches.shape[2:])[: self.mesh.count]

    def points(self) -> Array:
        """The field of the quadrature points' coordinates."""
        return self.to_field(self.mesh.push(self.element.points))

    def integral(self, field: Array) -> Any:
        """The integral over the whole mesh."""
        weights = self.weights
        return total(self.comm, weights @ field if field.ndim < 3 else np.einsum("n,n...", weights, field))

    def cell_volumes(self) -> Array:
        """The volume of each cell."""
        return np.einsum("bql->bl", self._in_batches(self.weights)).ravel()[: self.mesh.count]

    def pieces(self) -> list[slice]:
        """Slices that cover a field, for work whose temporaries would be large."""
        return [slice(start, start + PIECE) for start in range(0, len(self.weights), PIECE)]

    def square(self, field: Array) -> float:
        """This rank's part of the integral of a scalar field's square."""
        return sum((self.weights[part] @ field[part] ** 2 for part in self.pieces()), 0.0)

    def with_ghosts(self, vector: Array) -> Array:
        """The values at all the nodes of this rank's cells."""
        vector = np.ascontiguousarray(vector, dtype=float)
        return vector if self.comm.size == 1 else np.concatenate([vector, self.ghosts.fetch(vector)])

    def local_zeros(self, components: int) -> Array:
        """Zeros at all the nodes of this rank's cells."""
        return np.zeros((self.owned + len(self.ghosts), components))

    def summed(self, local: Array) -> Array:
        """The vector in which each node has the sum of what the ranks hold for it in `local`."""
        if self.comm.size == 1:
            return local
        return self.ghosts.add(local[: self.owned].copy(), local[self.owned :])


def _inverted(J: Array) -> tuple[Array, Array]:
    """The inverses and the absolute determinants of matrices of shape (batches, points, d, d, lanes)."""
    dim, inverse = J.shape[2], np.empty_like(J)
    for i, j in np.ndindex(dim, dim):  # the cofactors
        if dim < 3:
            inverse[:, :, j, i] = (-1) ** (i + j) * J[:, :, 1 - i, 1 - j] if dim == 2 else 1
        else:
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            inverse[:, :, j, i] = J[:, :, a, c] * J[:, :, b, d] - J[:, :, a, d] * J[:, :, b, c]
    determinant = (J[:, :, 0] * inverse[:, :, :, 0]).sum(axis=2)
    inverse /= determinant[:, :, None, None]
    return inverse, np.abs(determinant)
