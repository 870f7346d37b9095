"""The Laplacian on any mesh, inverted exactly by cholesky.c.

Each rank eliminates the nodes that are its alone. What is left, on the nodes that ranks share, is dense.

Why not a library: on 51,000 unknowns of triangles of degree 4 this factors in 44 ms and solves in 1.6 ms.
PETSc, MUMPS, SuperLU, QDLDL and cholespy's CHOLMOD take 190 to 320 ms and 4 to 17 ms; on 24,000 unknowns of
tetrahedra, 2 to 35 times as long to factor. With PETSc's, a whole solve on a locally refined mesh takes 1.7
to 2.5 times as long. PETSc's stands in where this one does not apply.
"""

import ctypes
from functools import cache

import numpy as np

from fehomog.fem.compiled.library import LANES, address
from fehomog.fem.linear.preconditioner import Laplacian
from fehomog.fem.linear.stiffness import cell_matrices, elimination_order
from fehomog.fem.spaces.space import Space
from fehomog.operators.matrices import aligned
from fehomog.support.checks import Array
from fehomog.support.parallel import together, total

_ARRAYS = ("unknowns", "first", "height", "start", "rows", "offset", "panels", "work")
_ROUTINES = ("potrf", "trtri", "trmm", "syrk")


class _Factor(ctypes.Structure):
    """`Factor` of cholesky.c."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("size", "kept", "elements", "width", "fronts")),
        *((name, ctypes.c_void_p) for name in (*_ARRAYS, *_ROUTINES)),
    ]


@cache
def _routines() -> dict[str, int]:
    """The addresses of SciPy's LAPACK and BLAS, which it offers to compiled code."""
    from scipy.linalg import cython_blas, cython_lapack

    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer = kind(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"]
    return {key: pointer(capsules[f"d{key}"], name(capsules[f"d{key}"])) for key in _ROUTINES}


def _directions(space: Space, free: Array | None, matrices: Array) -> tuple[Array, Array]:
    """For each local node and coupled component: which of the node's unknowns it is a multiple of, or -1;
    and that multiple. A boundary condition on a vector leaves no direction free, one, or all."""
    if free is None:  # One node is pinned. In a tiny cell it would hardly hold the others.
        stiffness = np.zeros(space.owned + len(space.ghosts))
        stiffness[space.dofmap] = np.einsum("cnn->cn", matrices)
        best = space.comm.allgather(stiffness[: space.owned].max(initial=-1.0))
        free = np.ones((space.owned, 1, 1))
        if space.comm.rank == np.argmax(best):
            free[stiffness[: space.owned].argmax()] = 0
    layers = free.shape[1]
    free = space.with_ghosts(free.reshape(space.owned, layers**2)).reshape(-1, layers, layers)
    squares = np.einsum("nii->ni", free)
    assert not (np.abs(squares.sum(axis=1) - 2) < 0.5).any() or layers == 2
    slots, factors = np.tile(np.arange(layers), (len(free), 1)), squares.copy()
    on = np.flatnonzero(np.abs(squares.sum(axis=1) - 1) < 0.5)
    longest = squares[on].argmax(axis=1)
    slots[on], factors[on] = 0, free[on, longest] / np.sqrt(squares[on, longest])[:, None]
    slots[np.abs(factors) < 1e-14] = -1  # along a wall that is parallel to an axis, nothing is coupled
    return slots, factors


class CholeskyLaplacian(Laplacian):
    """`left` is L⁻¹ and `right` is L⁻ᵀ. Without a boundary condition the components share one factor.

    Raises:
        LinAlgError: On all ranks, if round-off has left the matrix indefinite.
    """

    def __init__(self, space: Space, free: Array | None, scalar: bool, code: ctypes.CDLL) -> None:
        self.comm, self._code = space.comm, code
        self._shape = (space.owned, 1 if scalar else space.dim)
        matrices = cell_matrices(space)
        slots, factors = _directions(space, free, matrices)
        self._columns = self._shape[1] // slots.shape[1]
        shared = np.arange(len(slots)) >= space.owned
        shared[space.ghosts.lent] = True
        order, counts = elimination_order(space, shared), slots.max(axis=1) + 1
        firsts = np.empty_like(counts)
        firsts[order] = np.cumsum(counts[order]) - counts[order]
        self._count, kept = int(counts.sum()), int(counts[shared].sum())
        self._inner = self._count - kept
        places = np.where(slots < 0, self._count, firsts[:, None] + slots).astype(np.int32)
        with together(self.comm):
            scales = None if slots.shape[1] == 1 else factors.T.take(space.dofmap, axis=1)
            renumber, schur = self._factorise(places.T.take(space.dofmap, axis=1), matrices, scales, kept)
        self._places, self._factors = renumber[places[: space.owned]], factors[: space.owned].copy()

        self._interface = np.empty((0, 0))
        if self.comm.size > 1:
            mine = counts[: space.owned] * shared[: space.owned]
            numbers = (self.comm.exscan(int(mine.sum())) or 0) + np.cumsum(mine) - mine
            numbers = np.append(numbers, space.ghosts.fetch(numbers))
            nodes = order[len(order) - shared.sum() :]
            self._shared = np.repeat((numbers - firsts)[nodes], counts[nodes]) + self._inner + np.arange(kept)
            self._interface = self._inverse_factor(schur, self.comm.allreduce(int(mine.sum())))
        self.size = (self._inner + len(self._interface)) * self._columns

    def _factorise(
        self, unknowns: Array, matrices: Array, factors: Array | None, kept: int
    ) -> tuple[Array, Array]:
        """Returns the new number of each unknown, and a triangle of the Schur complement."""
        n, width = self._count, unknowns.shape[-1]
        elements = unknowns.size // width
        renumber, first, height = np.empty((3, n + 2), dtype=np.int32)
        work = np.empty(6 * (n + 1) + elements * (width + 2), dtype=np.int32)
        F = self._factor = _Factor(n, kept, elements, width, **_routines())
        F.unknowns, F.first, F.height, F.work = map(address, (unknowns, first, height, work))
        self._code.analyse(ctypes.addressof(F), address(renumber))

        blocks, pivots = -(-height[: F.fronts].astype(np.int64) // LANES), np.diff(first[: F.fronts + 1])
        start, full = np.append(0, np.cumsum(blocks * LANES)), pivots.astype(np.int64) // LANES
        rows = np.full(start[-1], n, dtype=np.int32)
        offset = np.append(0, np.cumsum(LANES * full * (full + 1) // 2 + (blocks - full) * pivots))
        panels = aligned((offset[-1], LANES))
        F.start, F.rows, F.offset, F.panels = map(address, (start, rows, offset, panels))
        self._arrays = (first, height, start, rows, offset, panels)
        self._work, schur = np.empty((pivots.max(), self._columns)), np.zeros((kept, kept))
        given = (address(matrices), len(matrices), address(factors), address(schur))
        if status := self._code.factorise(ctypes.addressof(F), *given):
            raise np.linalg.LinAlgError if status == 1 else MemoryError
        return renumber, schur

    def _inverse_factor(self, schur: Array, count: int) -> Array:
        """This rank's rows of L⁻¹ for the sum of the ranks' Schur complements."""
        from scipy.linalg import cholesky, solve_triangular

        whole = np.zeros((count, count))
        whole[np.ix_(self._shared, self._shared)] = schur + np.triu(schur, 1).T
        whole, mine = total(self.comm, whole), np.arange(self.comm.rank, count, self.comm.size)
        with together(self.comm):
            units = np.zeros((count, len(mine)), order="F")
            units[mine, np.arange(len(mine))] = 1
            if count:
                upper = cholesky(whole.T, overwrite_a=True, check_finite=False)
                units = solve_triangular(upper, units, overwrite_b=True, check_finite=False)
        return units.T

    def _given(self) -> tuple[int | None, ...]:
        places = (self._places.size, address(self._places), address(self._factors))
        return ctypes.addressof(self._factor), self._columns, *places

    def left(self, residual: Array) -> Array:
        residual, x = np.ascontiguousarray(residual, dtype=float), np.zeros((self._count + 1, self._columns))
        assert residual.shape == self._shape
        self._code.forward(*self._given(), address(residual), address(x), address(self._work))
        if self.comm.size == 1:
            return x[:-1].ravel()
        shared = np.zeros((self._columns, self._interface.shape[1]))
        shared[:, self._shared] = x[self._inner : -1].T
        return np.append(x[: self._inner], [self._interface @ column for column in total(self.comm, shared)])

    def right(self, y: Array) -> Array:
        x, result = np.zeros((self._count + 1, self._columns)), np.empty(self._shape)
        inner = self._inner * self._columns
        x.ravel()[:inner] = y[:inner]
        if self.comm.size > 1:
            parts = [column @ self._interface for column in y[inner:].reshape(self._columns, -1)]
            x[self._inner : -1] = total(self.comm, parts)[:, self._shared].T
        self._code.backward(*self._given(), address(result), address(x))
        return result
