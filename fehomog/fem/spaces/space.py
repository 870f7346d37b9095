"""A Lagrange space, with the scheme's forms on it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from fehomog.fem.spaces.element import tabulate
from fehomog.fem.spaces.kernel import JACOBIAN, LAPLACIAN, TRANSPOSED, Action, Kernel, Symmetric
from fehomog.fem.spaces.layout import PIECE, Layout
from fehomog.operators import matrices
from fehomog.support.checks import Array
from fehomog.support.running import by_ufl


class Space(Layout):
    """Lagrange functions of one degree on a mesh. `Layout` says what vectors and fields are."""

    @cached_property
    def _evaluators(self) -> dict[bool, Any]:
        return {}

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
        flux = (flux - rows_times(slope, inverse)) * self.by_cell(self.weights)[:, :, None]
        tested = np.tensordot(rows_times(flux, inverse.swapaxes(2, 3)), gradients, axes=((1, 2), (0, 2)))
        local = self.local_zeros(1)
        local[:, 0] = np.bincount(self.dofmap.ravel(), tested.ravel(), len(local))
        return self.summed(local)


def rows_times(rows: Array, matrices: Array) -> Array:
    """Row vectors (cells, points, d), each times its cell's or its point's matrix."""
    return rows @ matrices[:, 0] if matrices.shape[1] == 1 else (rows[:, :, None] @ matrices)[:, :, 0]
