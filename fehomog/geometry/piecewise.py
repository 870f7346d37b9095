"""Fields as polynomials on each cell: what is stored and drawn. NumPy only."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import factorial, prod
from typing import Any

import numpy as np

from fehomog.geometry.shapes import depth
from fehomog.geometry.triangulation import kuhn
from fehomog.support.checks import Array

SIMPLICES = ("triangle", "tetrahedron")
STEPPED = ("phases", "policy", "diffusion", "drift")
"""These jump inside cells, where a polynomial would invent values. They are shown by their nearest node."""


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial on each cell, given by its `values` (cells, nodes, …) at the reference `nodes`."""

    cell_type: str
    degree: int
    variant: str
    discontinuous: bool
    nodes: Array
    values: Array

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(_basis(self.cell_type, self.degree, self.nodes))

    @cached_property
    def _slopes(self) -> Array:
        """From the basis to the weights of the value and of each derivative, as (basis, nodes, 1 + dim)."""
        steps = 1e-30j * np.eye(self.dim)  # a complex step differentiates to round-off
        at_nodes = [self.weights(self.nodes + step).imag / 1e-30 for step in steps]
        return np.stack([self._inverse, *(self._inverse @ slope for slope in at_nodes)], axis=2)

    @property
    def dim(self) -> int:
        return self.nodes.shape[1]

    def depth(self, X: Array) -> Array:
        """How far inside the cell the reference points lie: negative outside."""
        return depth(X, self.cell_type in SIMPLICES)

    def weights(self, X: Array, nearest: bool = False) -> Array:
        """The matrix that takes the values at the nodes to those at reference points."""
        if nearest:
            distance = (self.nodes**2).sum(axis=1) - 2 * X @ self.nodes.T
            return (np.arange(len(self.nodes)) == distance.argmin(axis=1)[:, None]).astype(float)
        return _basis(self.cell_type, self.degree, X) @ self._inverse

    def on_cells(self, weights: Array, cells: Any = slice(None)) -> Array:
        """The values (cells, points, …) at the points that `weights` were made for."""
        return np.moveaxis(np.tensordot(weights, self.values[cells], axes=(1, 1)), 0, 1)

    def at(self, cells: Array, X: Array, nearest: bool = False) -> Array:
        """The value at one reference point in each of `cells`."""
        result = np.empty((len(cells), *self.values.shape[2:]))
        for part in batches(len(cells), prod(self.values.shape[1:])):
            result[part] = np.einsum(
                "pn,pn...->p...", self.weights(X[part], nearest), self.values[cells[part]]
            )
        return result

    def jets(self, cells: Array, X: Array) -> Array:
        """Like `at`, as (points, …, 1 + dim): the rise from the first node, and its derivatives in X."""
        result = np.empty((len(cells), *self.values.shape[2:], 1 + self.dim))
        for part in batches(len(cells), len(self.nodes) * (1 + self.dim)):
            weights = np.tensordot(_basis(self.cell_type, self.degree, X[part]), self._slopes, axes=1)
            nodal = self.values[cells[part]]
            rises = (nodal - nodal[:, :1]).reshape(*weights.shape[:2], -1)  # or tiny cells would lose digits
            result[part] = (rises.swapaxes(1, 2) @ weights).reshape(result[part].shape)
        return result

    def gradients(self, cells: Array, X: Array, geometry: "Piecewise") -> Array:
        """Like `at`, the derivatives in x, as (points, …, dim)."""
        inverses = np.linalg.inv(geometry.jets(cells, X)[..., 1:])
        return np.einsum("p...a,pai->p...i", self.jets(cells, X)[..., 1:], inverses)


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells of a mesh: their `vertices`, which say how they are glued, their `geometry` and `fields`."""

    vertices: Array
    geometry: Piecewise
    fields: dict[str, Piecewise]

    @property
    def dim(self) -> int:
        return self.geometry.dim


def batches(count: int, size: int) -> Iterator[slice]:
    """Runs of `count` items, of `size` numbers each, that are small enough for temporary arrays."""
    step = max(1, 500_000 // max(size, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _basis(cell_type: str, degree: int, X: Array) -> Array:
    """Polynomials that are well conditioned at high degree: Bernstein's on simplices, else Legendre's."""
    dim = X.shape[1]
    powers = np.array(list(product(range(degree + 1), repeat=dim)))
    if cell_type in SIMPLICES:
        powers = powers[powers.sum(axis=1) <= degree]
        powers = np.column_stack([powers, degree - powers.sum(axis=1)])
        scales = np.array([float(factorial(k)) for k in range(degree + 1)])
        table = np.polynomial.polynomial.polyvander(np.vstack([X.T, 1 - X.sum(axis=1)]), degree) / scales
    else:
        table = np.polynomial.legendre.legvander(2 * X.T - 1, degree)
    result = table[0][:, powers[:, 0]]
    for axis in range(1, len(table)):
        result *= table[axis][:, powers[:, axis]]
    return result


def subdivision(cell_type: str, dim: int, steps: int) -> tuple[Array, Array]:
    """The reference cell, cut `steps` times along each edge: points, and pieces in VTK's vertex order."""
    boxes = np.indices((steps,) * dim).reshape(dim, -1).T
    if cell_type in SIMPLICES:
        # Kuhn's simplices fill the region x₁ ≥ x₂ ≥ …, which differences map to the reference cell.
        corners = -np.diff((boxes[:, None, None] + kuhn(dim)).reshape(-1, dim + 1, dim), append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
        flipped = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        corners[flipped, :2] = corners[flipped, 1::-1]
    else:
        ring = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
        corners = boxes[:, None] + np.array(ring)[: 2**dim, :dim]
    shape = (steps + 1,) * dim
    used, pieces = np.unique(
        np.ravel_multi_index(tuple(np.moveaxis(corners, 2, 0)), shape), return_inverse=True
    )
    return np.column_stack(np.unravel_index(used, shape)) / steps, pieces.reshape(corners.shape[:2])
