"""The linear cell problem of one policy, Lu + f = c, and its invariant measure, Lᵀρ = 0."""

from typing import Any

import numpy as np

from fehomog.differences.grid import Grid, Stencil
from fehomog.support.checks import Array

_DIRECT_3D = 12**3  # past this many points, the fill of a 3D factorisation costs more than GMRES


class Direct:
    """By SuperLU.

    L is singular, and bordering it would add a dense row and column. Instead one diagonal entry is
    changed. For that matrix K, ρ is a multiple of K⁻ᵀe, and u = K⁻¹(c - f) with c = ρ·f.
    """

    def __init__(self, grid: Grid, stencil: Stencil) -> None:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        self._scale = 1 / stencil.weights.sum(axis=1)
        pin = np.zeros(grid.size)
        pin[0] = 1.0
        K = diags_array(self._scale) @ stencil.matrix(grid) - diags_array(pin)
        options = {"SymmetricMode": True}
        self._lu = splu(K.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)
        mass = self._scale * self._lu.solve(pin, "T")
        self._mass = mass / mass.sum()

    def mass(self) -> Array:
        """The invariant measure, with sum 1."""
        return self._mass

    def solve(self, f: Array) -> Array:
        """A solution u."""
        return self._lu.solve(self._scale * (self._mass @ f - f))


class Krylov:
    """By GMRES, preconditioned with a constant-coefficient Laplacian that the FFT inverts.

    The unknown is z, with u = Δ⁻¹z and c in proportion to its mean.
    """

    def __init__(self, grid: Grid, stencil: Stencil) -> None:
        self._grid, self._scale = grid, 1 / stencil.weights.sum(axis=1)
        self._L = stencil.matrix(grid)
        self._level = self._scale / self._scale.mean()
        weights = np.einsum("nii,n->i", grid.in_index_space(stencil.A), self._scale) / grid.size
        waves = [*map(np.fft.fftfreq, grid.shape[:-1]), np.fft.rfftfreq(grid.shape[-1])]
        symbol = np.tensordot(
            -4 * weights, np.sin(np.pi * np.array(np.meshgrid(*waves, indexing="ij"))) ** 2, 1
        )
        self._inverse = np.divide(1.0, symbol, out=np.zeros_like(symbol), where=symbol != 0)

    def _potential(self, z: Array) -> Array:
        from scipy.fft import irfftn, rfftn

        return irfftn(self._inverse * rfftn(z.reshape(self._grid.shape)), self._grid.shape).ravel()

    def _gmres(self, apply: Any, right: Array, tolerance: float) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        system = LinearOperator((len(right),) * 2, apply, dtype=float)
        solution, failed = gmres(system, right, rtol=tolerance, restart=60, maxiter=20)
        if failed:
            raise RuntimeError("GMRES did not converge")
        return solution

    def mass(self) -> Array:
        """The invariant measure, with sum 1."""

        def adjoint(x: Array) -> Array:
            return self._potential(self._L.T @ (self._scale * x)) + np.mean(self._level * x)

        mass = self._scale * self._gmres(adjoint, np.ones(self._grid.size), 1e-12)
        return mass / mass.sum()

    def solve(self, f: Array) -> Array:
        """A solution u, to the accuracy that a step of Howard's iteration needs."""

        def forward(z: Array) -> Array:
            return self._scale * (self._L @ self._potential(z)) + self._level * z.mean()

        return self._potential(self._gmres(forward, self._scale * (f.mean() - f), 1e-6))


def solver(grid: Grid, stencil: Stencil) -> Direct | Krylov:
    """The faster of the two. Either raises RuntimeError if the scheme is singular."""
    return (Krylov if grid.dim == 3 and grid.size > _DIRECT_3D else Direct)(grid, stencil)
