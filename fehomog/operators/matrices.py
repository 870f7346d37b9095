"""Algebra on stacks of small symmetric matrices, of shape (N, d, d).

Sums run over the entries and are vectorised over N, which is fastest when each entry is contiguous.
"""

from math import prod
from typing import Any

import numpy as np

from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_TIE = 1e-8  # eigenvalues closer than this, relative to the matrix, count as equal
SKEW = 584  # between the entries of a matrix, or a power of two would put all in one set of the cache


def aligned(shape: tuple[int, ...]) -> Array:
    """An uninitialised array that starts a line of the cache, so that no SIMD register straddles two."""
    room = np.empty(prod(shape) + 8)
    return room[-room.ctypes.data // 8 % 8 :][: prod(shape)].reshape(shape)


def empty(count: int, dim: int) -> Array:
    """An uninitialised stack whose entries are each contiguous."""
    return np.empty((dim, dim, count)).transpose(2, 0, 1)


class Packed:
    """A stack that stores only the `entries` on and above the diagonal, row by row.

    It is indexed like an array, by points or as `[points, i, j]`. `np.asarray` unpacks all of it.
    """

    def __init__(self, count: int, dim: int) -> None:
        self.shape = (count, dim, dim)
        self.pairs = [(i, j) for i in range(dim) for j in range(i, dim)]
        self.entries = aligned((len(self.pairs), count + SKEW))[:, :count]
        self._slots = np.empty((dim, dim), dtype=np.intp)
        for k, (i, j) in enumerate(self.pairs):
            self._slots[i, j] = self._slots[j, i] = k

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        points, *entry = index if isinstance(index, tuple) else (index,)
        values, slots = self.entries[:, points], self._slots[tuple(entry)]
        return values[slots] if values.ndim == 1 or not slots.ndim else np.moveaxis(values[slots], -1, 0)

    def __setitem__(self, points: Any, A: Array) -> None:
        for row, (i, j) in zip(self.entries, self.pairs, strict=True):
            row[points] = A[..., i, j]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype=dtype)

    def weighted_sum(self, weights: Array) -> Array:
        """Σ weights · A."""
        return (self.entries @ weights)[self._slots]

    def largest_square(self) -> float:
        """The largest |A|²."""
        counts = np.bincount(self._slots.ravel()).astype(float)
        pieces = np.array_split(self.entries, 1 + len(self) // 8192, axis=1)  # that stay in the cache
        return max((counts @ piece**2).max(initial=0.0) for piece in pieces)


def trace(A: Array) -> Array:
    """tr A."""
    return sum((A[:, i, i] for i in range(1, A.shape[-1])), A[:, 0, 0])


def contract(A: Array, B: Array) -> Array:
    """A:B."""
    return np.einsum("nij,nij->n", A, B)


def shifted(a: Array, b: Array, P: Array) -> Array:
    """aI + bP."""
    result = np.multiply(b[:, None, None], P, out=empty(*P.shape[:2]))
    for i in range(P.shape[-1]):
        result[:, i, i] += a
    return result


def flat(A: Array) -> Array:
    """The entries as rows of length d²."""
    return A.reshape(len(A), A.shape[-1] ** 2)


def positive_definite(A: Array) -> Array:
    """Sylvester's criterion, after scaling to unit trace."""
    size = trace(A)
    ok = (A[:, 0, 0] > 0) & (size > 0)
    if A.shape[-1] == 1:
        return ok
    B = A / np.where(ok, size, 1.0)[:, None, None]
    minor = B[:, 0, 0] * B[:, 1, 1] - B[:, 0, 1] ** 2
    ok &= minor > 1e-14 * B[:, 0, 0] * B[:, 1, 1]
    return ok if A.shape[-1] == 2 else ok & (_determinant(B) > 1e-14 * minor * B[:, 2, 2])


def _determinant(A: Array) -> Array:
    a, b, c, d, e, f = A[:, 0, 0], A[:, 1, 1], A[:, 2, 2], A[:, 1, 2], A[:, 0, 2], A[:, 0, 1]
    return a * (b * c - d * d) + f * (2 * d * e - c * f) - b * e * e


def top_eigenpair(M: Array) -> tuple[Array, Array]:
    """λmax and its derivative, the projector v⊗v.

    A repeated eigenvalue gets the mean of its projectors, so that round-off does not pick one.
    """
    count, dim = M.shape[:2]
    if dim == 1:
        return M[:, 0, 0], np.ones_like(M)
    mean = trace(M) / dim
    P = empty(count, dim)
    if dim == 2:
        half = M[:, 0, 0] - mean
        radius = np.sqrt(half * half + M[:, 0, 1] ** 2)
        inverse = np.divide(0.5, radius, out=np.zeros(count), where=radius > _TIE * np.abs(mean))
        half *= inverse
        P[:, 0, 0], P[:, 1, 1] = 0.5 + half, 0.5 - half
        P[:, 0, 1] = P[:, 1, 0] = M[:, 0, 1] * inverse
        return mean + radius, P

    # The deviator, scaled to |D|² = 6, has the characteristic polynomial x³ - 3x - det D.
    D = shifted(-mean, np.ones(count), M)
    D[:, 2, 2] = -D[:, 0, 0] - D[:, 1, 1]  # a trace left by round-off would grow with the scaling
    radius = np.sqrt(contract(D, D) / 6)
    isotropic = radius <= _TIE * np.abs(mean)
    D *= np.divide(1.0, radius, out=np.zeros(count), where=radius > 0)[:, None, None]
    x = 2 * np.cos(np.arccos(np.clip(_determinant(D) / 2, -1, 1)) / 3)
    close = (x < 1.01) & ~isotropic  # the two largest nearly meet, and the formula loses digits
    inverse = 1 / (3 * np.maximum(x, 1.01) ** 2 - 3)
    for i in range(3):
        for j in range(i + 1):
            square = D[:, i, 0] * D[:, j, 0] + D[:, i, 1] * D[:, j, 1] + D[:, i, 2] * D[:, j, 2]
            P[:, i, j] = P[:, j, i] = (square + x * D[:, i, j] + (x * x - 3 if i == j else 0)) * inverse
    top = mean + radius * x
    P[isotropic] = np.eye(3) / 3
    if close.any():
        values, vectors = np.linalg.eigh(M[close])
        tied = values >= values[:, -1:] - _TIE * np.abs(values).max(axis=1, keepdims=True)
        top[close] = values[:, -1]
        P[close] = (vectors * (tied / tied.sum(axis=1, keepdims=True))[:, None, :]) @ vectors.swapaxes(1, 2)
    return top, P


def directions(dim: int, count: int) -> Array:
    """Unit vectors, one of each pair ±v, about π / count apart. They include the coordinate axes."""
    if dim == 1:
        return np.ones((1, 1))
    count += count % 2
    if dim == 2:
        angle = np.pi * np.arange(count) / count
        return np.stack([np.cos(angle), np.sin(angle)], axis=1)
    rings = [np.array([[0.0, 0.0, 1.0]]), np.pad(directions(2, count), ((0, 0), (0, 1)))]
    for polar in np.pi * np.arange(1, count // 2) / count:
        half = directions(2, max(2, round(count * np.sin(polar))))
        circle = np.sin(polar) * np.vstack([half, -half])
        rings.append(np.column_stack([circle, np.full(len(circle), np.cos(polar))]))
    return np.vstack(rings)


def as_stack(key: str, value: Any, count: int, dim: int) -> Array:
    """What a user's function returned for `count` points, as a stack of matrices.

    It may be multiples of I, one matrix, nested lists of numbers and arrays, or an array with the
    points on its last or its first axis.
    """
    try:
        if isinstance(value, list | tuple) and len(value) == dim and not np.isscalar(value[0]):
            value = [[np.broadcast_to(entry, count) for entry in row] for row in value]
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key}: the function did not return numbers of one shape: {error}") from error
    if array.shape in ((), (count,)):
        return np.broadcast_to(array, count)[:, None, None] * np.eye(dim)
    if array.shape == (dim, dim, count):
        return array.transpose(2, 0, 1)
    if array.shape in ((dim, dim), (count, dim, dim)):
        return np.broadcast_to(array, (count, dim, dim))
    raise InputError(
        f"{key}: for N = {count} points the function returned shape {array.shape};"
        f" expected (N,), ({dim}, {dim}, N) or (N, {dim}, {dim})"
    )


def symmetrised(A: Array) -> Array:
    """The matrices, made symmetric where only rounding to single precision keeps them from it."""
    if all((A[:, i, j] == A[:, j, i]).all() for i in range(A.shape[1]) for j in range(i)):
        return A
    with np.errstate(invalid="ignore"):
        skew = A / 2 - A.swapaxes(1, 2) / 2
        near = np.abs(skew).max(axis=(1, 2)) <= checks.SKEW * np.abs(A).max(axis=(1, 2))
        return np.where(near[:, None, None], A / 2 + A.swapaxes(1, 2) / 2, A)
