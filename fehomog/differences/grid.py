"""A uniform, periodic grid of cell-centred points, and difference operators on it."""

from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import Any

import numpy as np

from fehomog.media.base import Tiled
from fehomog.media.medium import Medium
from fehomog.support.checks import Array

type Shape = tuple[int, ...]


def tiles_of(medium: Medium) -> Shape:
    """The numbers that a grid's sides must be multiples of, for it to follow the tiles."""
    if isinstance(medium.cell, Tiled) and not medium.constant:
        return medium.cell.tile_counts(medium.dim)
    return (1,) * medium.dim


def follows_tiles(medium: Medium, shape: Shape) -> bool:
    """Whether no cell of the grid straddles two tiles."""
    return not (np.array(shape) % tiles_of(medium)).any()


class Grid:
    """The points of a medium's cell, in C order, with the coefficients there.

    Differences are taken in index space, where the steps are 1. That one change of variables
    covers the mesh size, cells that are not square, and oblique lattices.
    """

    def __init__(self, medium: Medium, shape: Shape) -> None:
        self.medium, self.operator, self.shape = medium, medium.operator, shape
        self.dim, self.size = len(shape), prod(shape)
        self.steps = medium.cell.lattice(self.dim) / np.array(shape)[:, None]
        self._inverse = np.linalg.inv(self.steps)
        self.index = np.indices(shape).reshape(self.dim, -1).T
        self.points = medium.cell.origin(self.dim) + (self.index + 0.5) @ self.steps
        self.phases = medium.cell.phase_at(self.points)
        self.p = medium.sample(self.points, self.phases)
        unit = np.eye(self.dim, dtype=np.intp)
        self._pairs = list(combinations(range(self.dim), 2))
        diagonals = [unit[i] + sign * unit[j] for i, j in self._pairs for sign in (1, -1)]
        self.standard_offsets = np.array([*unit, *diagonals])

    def differences(self, u: Array, offsets: Array) -> Array:
        """u(x + e) - 2u(x) + u(x - e) for each of the offsets e, with shape (N, E)."""
        field, axes = u.reshape(self.shape), tuple(range(self.dim))
        result = np.empty((len(offsets), *self.shape))
        for row, e in zip(result, offsets, strict=True):
            forward = np.roll(field, -e, axes) - field
            np.subtract(forward, np.roll(forward, e, axes), out=row)
        return result.reshape(len(offsets), -1).T

    def hessian(self, u: Array) -> Array:
        """D²u by the standard second-order differences."""
        second = self.differences(u, self.standard_offsets)
        return (second @ self._to_hessian()).reshape(-1, self.dim, self.dim)

    def standard_weights(self, A: Array) -> Array:
        """The weights of the differences along `standard_offsets` whose sum is A:D²u."""
        return A.reshape(len(A), -1) @ self._to_hessian().T

    def _to_hessian(self) -> Array:
        """Each standard difference's share of the Hessian, as a row."""
        v = self._inverse.T
        mixed = [np.outer(v[i], v[j]) + np.outer(v[j], v[i]) for i, j in self._pairs]
        parts = [np.outer(row, row) for row in v] + [sign * part / 4 for part in mixed for sign in (1, -1)]
        return np.reshape(parts, (len(parts), -1))

    def in_index_space(self, A: Array) -> Array:
        """The matrices B for which A:D²u is B contracted with the Hessian in index space."""
        return self._inverse.T @ A @ self._inverse

    def inject(self, values: Array, shape: Shape) -> Array:
        """Values on a grid of another `shape`, at the points nearest to this grid's."""
        nearest = ((self.index + 0.5) * shape / self.shape).astype(np.intp)
        return values[np.ravel_multi_index(tuple(nearest.T), shape)]


@dataclass
class Stencil:
    """The linear scheme of one policy: u ↦ Σ_j weights_j δ²(offsets_j) u + A:Q + h at each point."""

    weights: Array  # (N, J)
    offsets: Array  # (N, J, d)
    A: Array  # (N, d, d)
    h: Array  # (N,)
    control: Array  # (N, m)

    def load(self, Q: Array) -> Array:
        """The scheme's value at u = 0."""
        return np.einsum("nij,ij->n", self.A, Q) + self.h

    def gross(self, Q: Array) -> Array:
        """A:Q with no cancellation among its terms, which sets its round-off."""
        return np.einsum("nij,ij->n", np.abs(self.A), np.abs(Q))

    def matrix(self, grid: Grid) -> Any:
        """The sparse matrix of the part that depends on u."""
        from scipy.sparse import csr_array, diags_array

        rows, slots = np.nonzero(self.weights)
        weights, offsets, start = self.weights[rows, slots], self.offsets[rows, slots], grid.index[rows]
        ends = [np.ravel_multi_index(tuple((start + e).T), grid.shape, "wrap") for e in (offsets, -offsets)]
        entries = np.tile(weights, 2), (np.tile(rows, 2), np.concatenate(ends))
        return csr_array(entries, shape=(grid.size, grid.size)) - diags_array(2 * self.weights.sum(axis=1))
