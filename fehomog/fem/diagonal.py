"""The Laplacian on a grid, inverted exactly by fast diagonalisation.

It is a sum of tensor products of 1D stiffness and mass matrices, so their generalised eigenvectors
V diagonalise it: L⁻¹ = S Sᵀ with S = V Λ^(-1/2).
"""

from functools import cache, reduce
from math import prod

import numpy as np

from fehomog.checks import Array
from fehomog.fem.element import element
from fehomog.fem.slabs import along, slabs_of, turn
from fehomog.fem.space import Space
from fehomog.parallel import share, total

_DENSE_LIMIT = 3000  # nodes along an axis, past which the eigenproblem costs more than multigrid
_FOURIER_FROM = 200  # nodes along an axis, from which the FFT beats a matrix product


class _Dense:
    """The eigenvectors of one axis, whose `ends` are periodic, free or fixed."""

    def __init__(self, nodes: Array, degree: int, ends: str) -> None:
        basis, widths = element("interval", degree), np.diff(nodes)
        count = len(widths) * degree + (ends != "periodic")
        dofs = (degree * np.arange(len(widths))[:, None] + basis.offsets[:, 0]) % count
        places = (dofs[:, :, None] * count + dofs[:, None, :]).ravel()
        inner = slice(1, -1) if ends == "fixed" else slice(None)

        def matrix(table: Array, factors: Array) -> Array:
            entries = np.multiply.outer(factors, (table.T * basis.weights) @ table)
            return np.bincount(places, entries.ravel(), count**2).reshape(count, count)[inner, inner]

        K, M = matrix(basis.gradients[..., 0], 1 / widths), matrix(basis.values, widths)
        # On a graded axis the eigenvalues span more than 1e16. A shift to their geometric mean keeps
        # half the digits at both ends of the spectrum.
        shift = degree**2 / (widths.min() * widths.sum())
        whiten = np.linalg.inv(np.linalg.cholesky(K + shift * M))
        V = whiten.T @ np.linalg.eigh(whiten @ M @ whiten.T)[1][:, ::-1]
        V /= np.sqrt((V * (M @ V)).sum(axis=0))
        self._V, self.eigenvalues = np.zeros((count, count)), np.full(count, np.inf)
        self._V[inner, inner], self.eigenvalues[inner] = V, (V * (K @ V)).sum(axis=0)
        if ends != "fixed":
            self.eigenvalues[0] = 0.0
        self.before = self.after = np.ones(count)

    def forward(self, values: Array, axis: int) -> Array:
        return along(self._V.T, values, axis)

    def backward(self, values: Array, axis: int) -> Array:
        return along(self._V, values, axis)


class _Fourier:
    """The same for a uniform, periodic axis at degree 1, where the eigenvectors are sines and cosines."""

    def __init__(self, nodes: Array) -> None:
        from scipy import fftpack  # unlike scipy.fft, it maps n real numbers to n real numbers

        self._fft = fftpack
        count, width = len(nodes) - 1, nodes[1] - nodes[0]
        wave = (np.arange(count) + 1) // 2
        cosine = np.cos(2 * np.pi * wave / count)
        mass = width * (2 + cosine) / 3
        self.eigenvalues = (2 - 2 * cosine) / (width * mass)
        norm = np.where((wave == 0) | (2 * wave == count), count, count / 2)
        self.after, self.before = 1 / np.sqrt(norm * mass), np.sqrt(norm / mass)

    def forward(self, values: Array, axis: int) -> Array:
        return self._fft.rfft(values, axis=axis, overwrite_x=True) if values.size else values

    def backward(self, values: Array, axis: int) -> Array:
        return self._fft.irfft(values, axis=axis, overwrite_x=True) if values.size else values


def _is_fourier(nodes: Array, degree: int, periodic: bool) -> bool:
    widths = np.diff(nodes)
    return periodic and degree == 1 and len(widths) >= _FOURIER_FROM and np.ptp(widths) < 1e-9 * widths[0]


def diagonalisable(space: Space) -> bool:
    """Whether `DiagonalLaplacian` suits the space. With more ranks than slabs, it would leave most idle."""
    grid = space.mesh.grid
    if grid is None or space.dim == 1:
        return False
    counts = grid.node_counts(space.degree)
    if space.comm.size > min(counts[:2]) and space.dofs > 10**6:
        return False
    axes = zip(grid.nodes, counts, strict=True)
    return all(n <= _DENSE_LIMIT or _is_fourier(x, space.degree, grid.periodic) for x, n in axes)


class DiagonalLaplacian:
    """`left` is Sᵀ and `right` is S, so Krylov vectors have the energy norm as their Euclidean norm.

    On a box, a scalar is fixed on the whole boundary, and a vector in its tangential part.
    """

    exact = True

    def __init__(self, space: Space, scalar: bool) -> None:
        self.slabs = slabs_of(space)
        self._comm, grid = space.comm, self.slabs.grid

        @cache
        def basis(nodes: bytes, ends: str) -> _Dense | _Fourier:
            x = np.frombuffer(nodes)
            return (
                _Fourier(x) if _is_fourier(x, space.degree, grid.periodic) else _Dense(x, space.degree, ends)
            )

        columns = share(self.slabs.shape[1], self._comm.rank, self._comm.size)
        self._shape = (self.slabs.shape[0], len(columns), *self.slabs.shape[2:])

        def outer(combine: np.ufunc, factors: list[Array]) -> Array:
            return reduce(combine.outer, [factors[0], factors[1][columns], *factors[2:]])

        @cache
        def component(normal: int | None) -> tuple[list[_Dense | _Fourier], Array, Array]:
            ends = [
                "periodic" if grid.periodic else "free" if i == normal else "fixed" for i in range(space.dim)
            ]
            axes = [basis(x.tobytes(), end) for x, end in zip(grid.nodes, ends, strict=True)]
            eigenvalues = outer(np.add, [axis.eigenvalues for axis in axes])
            root = np.sqrt(np.where(eigenvalues > 0, eigenvalues, np.inf))
            if all(isinstance(axis, _Dense) for axis in axes):
                return axes, (scale := 1 / root), scale
            after, before = (
                outer(np.multiply, [getattr(a, end) for a in axes]) for end in ("after", "before")
            )
            return axes, after / root, before / root

        self._components = [
            component(None if scalar or grid.periodic else i) for i in range(1 if scalar else space.dim)
        ]
        self.size = len(self._components) * prod(self._shape)

    def left(self, residual: Array) -> Array:
        result = np.empty((len(self._components), *self._shape))
        for values, (axes, scale, _), out in zip(residual.T, self._components, result, strict=True):
            slab = self.slabs.collect(values)
            for i in range(1, len(axes)):
                slab = axes[i].forward(slab, i)
            np.multiply(axes[0].forward(turn(self._comm, slab, 0, self.slabs.shape[0]), 0), scale, out=out)
        return result.ravel()

    def right(self, y: Array) -> Array:
        columns = []
        parts = y.reshape(len(self._components), *self._shape)
        for values, (axes, _, scale) in zip(parts, self._components, strict=True):
            slab = turn(self._comm, axes[0].backward(values * scale, 0), 1, self.slabs.shape[1])
            for i in range(1, len(axes)):
                slab = axes[i].backward(slab, i)
            columns.append(self.slabs.distribute(slab))
        return np.stack(columns, axis=1)

    def norm(self, residual: Array, left: Array) -> float:
        return float(np.sqrt(total(self._comm, left @ left)))

    def close(self) -> None:
        pass
