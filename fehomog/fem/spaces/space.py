"""A Lagrange space with its quadrature points, and the scheme's forms on it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from math import prod
from typing import Any

import dolfinx
import numpy as np

from fehomog.fem.compiled.library import LANES
from fehomog.fem.spaces.element import element, tabulate
from fehomog.fem.spaces.kernel import JACOBIAN, LAPLACIAN, TRANSPOSED, Action, Kernel, Symmetric
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.nodes import Ghosts, layered
from fehomog.operators import matrices
from fehomog.support.checks import Array
from fehomog.support.fenics import index_map, numbered_space
from fehomog.support.parallel import total
from fehomog.support.running import by_ufl

PIECE = 8192  # points that are worked on together, so that NumPy's temporaries stay in the cache


class Space:
    """Lagrange functions of one degree on a mesh.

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
        self._evaluators: dict[bool, Any] = {}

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

    def by_cell(self, field: Symmetric) -> Array:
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

    @property
    def evaluator(self) -> Kernel:
        """What evaluates the forms: the C kernel, or else DOLFINx. Collective."""
        if (key := by_ufl()) not in self._evaluators:
            self._evaluators[key] = Kernel.of(self)
            if self._evaluators[key] is None:
                from fehomog.fem.spaces.assembly import Assembled  # FFCx is slow to import

                self._evaluators[key] = Assembled(self)
        return self._evaluators[key]

    def gradients(self, w: Array, size: int = PIECE) -> Iterator[tuple[slice, Array]]:
        """The field Dw, piece by piece, each in the place of the last. Only this call is collective."""
        return self.evaluator.gradients(w, size)

    def gradient(self, w: Array, out: Any = None) -> Array:
        """The field Dw, of shape (N, d, d). `out` is an earlier such field, to be overwritten."""
        out = matrices.empty(len(self.weights), self.dim) if out is None else out
        for part, Dw in self.gradients(w):
            out[part] = Dw
        return out

    def divergence(self, w: Array) -> Array:
        """The field div w."""
        return self.evaluator.divergence(w)

    def hessian(self, w: Array) -> Array:
        """The field sym Dw."""
        Dw = self.gradient(w)
        return (Dw + Dw.swapaxes(1, 2)) / 2

    def values(self, w: Array) -> Array:
        """The field w, of shape (N, d)."""
        return self.evaluator.values(w)

    def load(self, field: Array) -> Array:
        """The vector z ↦ (field, z), for a field of shape (N, d)."""
        return self.evaluator.load(field)

    def apply(
        self, w: Array | None, B: Symmetric | None, s: Array | float | None, transpose: bool = False
    ) -> tuple[Array, float]:
        """The vector z ↦ (B:Dw + s, div z) + (rot w, rot z), and this rank's part of ∫ B:Dw + s.

        With `transpose` the first term is (div w + s, B:Dz). None stands for zero. `B` is symmetric, and
        is copied unless it is `Packed`, or laid out as by `matrices.empty`.
        """
        assert B is not None or not transpose
        return self.evaluator.apply(TRANSPOSED if transpose else JACOBIAN, w, B, 0.0 if s is None else s)

    def jacobian(self, B: Symmetric, transpose: bool = False) -> AbstractContextManager[Action]:
        """w ↦ `apply(w, B, None, transpose)`, for many w. Each result may take the place of the last."""
        return self.evaluator.jacobian(TRANSPOSED if transpose else JACOBIAN, B)

    def laplacian(self, w: Array) -> Array:
        """The vector z ↦ (Dw, Dz)."""
        return self.evaluator.apply(LAPLACIAN, w, None, 0.0)[0]

    def on_cells(self, vector: Array, points: Array) -> Array:
        """The values at the same reference points in every cell, with shape (cells, points, components)."""
        table = tabulate(self.element.ufl.basix_element, points)[0]
        return np.tensordot(self.with_ghosts(vector)[self.dofmap], table, axes=(1, 1)).swapaxes(1, 2)

    def flux_residual(self, flux: Array, u: Array) -> Array:
        """The vector v ↦ (flux - ∇u, ∇v), for a scalar `u` and a flux of shape (cells, points, d)."""
        inverse, gradients = self.inverse_jacobians(), self.element.gradients
        slope = np.tensordot(self.with_ghosts(u)[self.dofmap, 0], gradients, axes=(1, 1))
        flux = (flux - _times(slope, inverse)) * self.by_cell(self.weights)[:, :, None]
        tested = np.tensordot(_times(flux, inverse.swapaxes(2, 3)), gradients, axes=((1, 2), (0, 2)))
        local = self.local_zeros(1)
        local[:, 0] = np.bincount(self.dofmap.ravel(), tested.ravel(), len(local))
        return self.summed(local)


def _times(rows: Array, matrices: Array) -> Array:
    """Row vectors (cells, points, d), each times its cell's or its point's matrix."""
    return rows @ matrices[:, 0] if matrices.shape[1] == 1 else (rows[:, :, None] @ matrices)[:, :, 0]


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
