"""The generalised eigenvectors of the stiffness and mass matrices along one axis of a grid.

`forward` applies Vᵀ along an axis of an array and `backward` applies V, both up to the diagonal
factors `after` and `before`, which the caller merges with its own.
"""

import copy

import numpy as np

from fehomog.fem.spaces.element import element
from fehomog.fem.spaces.slabs import along
from fehomog.support.checks import Array

_FOURIER_FROM = 200  # nodes, from which the FFT beats a matrix product
_MIRROR_FROM = 150  # nodes, from which two products of half the size beat one


def _matrices(nodes: Array, degree: int, periodic: bool) -> tuple[Array, Array]:
    basis, widths = element("interval", degree), np.diff(nodes)
    count = len(widths) * degree + (not periodic)
    dofs = (degree * np.arange(len(widths))[:, None] + basis.offsets[:, 0]) % count
    places = (dofs[:, :, None] * count + dofs[:, None, :]).ravel()

    def matrix(table: Array, factors: Array) -> Array:
        entries = np.multiply.outer(factors, (table.T * basis.weights) @ table)
        return np.bincount(places, entries.ravel(), count**2).reshape(count, count)

    return matrix(basis.gradients[..., 0], 1 / widths), matrix(basis.values, widths)


def _eigenpairs(K: Array, M: Array, free: Array, shift: float) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors. Nodes that are not `free` get infinity and zeros."""
    inner = np.ix_(free, free)
    K, M = K[inner], M[inner]
    # On a graded axis the eigenvalues span more than 1e16. A shift to their geometric mean keeps
    # half the digits at both ends of the spectrum.
    whiten = np.linalg.inv(np.linalg.cholesky(K + shift * M))
    V = whiten.T @ np.linalg.eigh(whiten @ M @ whiten.T)[1][:, ::-1]
    V /= np.sqrt((V * (M @ V)).sum(axis=0))
    values, vectors = np.full(len(free), np.inf), np.zeros((len(free), len(free)))
    values[free], vectors[inner] = (V * (K @ V)).sum(axis=0), V
    return values, vectors


class Dense:
    """Any axis, whose `ends` are periodic, free or fixed.

    If it is its own mirror image, even and odd functions do not mix, which halves the work.
    """

    def __init__(self, nodes: Array, degree: int, ends: str) -> None:
        K, M = _matrices(nodes, degree, ends == "periodic")
        count, widths = len(K), np.diff(nodes)
        free = np.ones(count, dtype=bool)
        free[[0, -1]] = ends != "fixed"
        shift = degree**2 / (widths.min() * widths.sum())
        if count >= _MIRROR_FROM and np.allclose(widths, widths[::-1], rtol=1e-11, atol=0):
            first = int(ends == "periodic")  # node 0 is then its own image
            self._half = (count + first + 1) // 2
            self._pairs = slice(first, count + first - self._half)
            self._images = slice(count - 1, self._half - 1, -1)
            even, odd = ([self._fold(self._fold(A, 0)[i], 1)[i] for A in (K, M)] for i in (0, 1))
            blocks = [(even[0], even[1], free[: self._half]), (odd[0], odd[1], free[self._pairs])]
        else:
            blocks = [(K, M, free)]
        values, self._vectors = zip(*(_eigenpairs(*block, shift) for block in blocks), strict=True)
        self.eigenvalues = np.concatenate(values)
        if ends != "fixed":
            self.eigenvalues[0] = 0.0
        self.before = self.after = np.ones(count)

    def single(self) -> "Dense":
        """The same in single precision."""
        other = copy.copy(self)
        other._vectors = tuple(V.astype(np.float32) for V in self._vectors)
        return other

    def _fold(self, values: Array, axis: int) -> tuple[Array, Array]:
        """The sums and the differences of mirror images."""
        lead = (slice(None),) * axis
        even = values[*lead, : self._half].copy()
        even[*lead, self._pairs] += values[*lead, self._images]
        return even, values[*lead, self._pairs] - values[*lead, self._images]

    def forward(self, values: Array, axis: int) -> Array:
        if len(self._vectors) == 1:
            return along(self._vectors[0].T, values, axis)
        parts = zip(self._vectors, self._fold(values, axis), strict=True)
        return np.concatenate([along(V.T, part, axis) for V, part in parts], axis)

    def backward(self, values: Array, axis: int) -> Array:
        if len(self._vectors) == 1:
            return along(self._vectors[0], values, axis)
        lead, result = (slice(None),) * axis, np.empty_like(values)
        parts = zip(self._vectors, np.split(values, [self._half], axis), strict=True)
        even, odd = (along(V, part, axis) for V, part in parts)
        np.subtract(even[*lead, self._pairs], odd, out=result[*lead, self._images])
        even[*lead, self._pairs] += odd
        result[*lead, : self._half] = even
        return result


class Fourier:
    """A uniform, periodic axis at degree 1, where the eigenvectors are sines and cosines."""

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

    def single(self) -> "Fourier":
        """An FFT keeps the precision of its input."""
        return self

    def forward(self, values: Array, axis: int) -> Array:
        return self._fft.rfft(values, axis=axis, overwrite_x=True) if values.size else values

    def backward(self, values: Array, axis: int) -> Array:
        return self._fft.irfft(values, axis=axis, overwrite_x=True) if values.size else values


def is_fourier(nodes: Array, degree: int, periodic: bool) -> bool:
    """Whether an axis is one for `Fourier`."""
    widths = np.diff(nodes)
    return periodic and degree == 1 and len(widths) >= _FOURIER_FROM and np.ptp(widths) < 1e-9 * widths[0]
