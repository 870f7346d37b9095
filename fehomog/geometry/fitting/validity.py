"""Moving the nodes of second-order simplices without tangling them.

A cell's Jacobian is a polynomial, and lies between its least and greatest Bernstein coefficients.
"""

from functools import cache

import numpy as np

from fehomog.geometry.shapes import shape
from fehomog.geometry.triangulation import SIMPLICES, Triangulation
from fehomog.support.checks import Array

# Least coefficients, relative to the cell's mean Jacobian before the move.
_AIM = 0.25  # below it, the free nodes make room
_FLOOR = 0.08  # below it, the move is cut short
_SWEEPS = 30


@cache
def _tables(dim: int) -> tuple[Array, Array]:
    """The shape functions' gradients at points, and the matrix from values there to coefficients."""
    reference = shape(SIMPLICES[dim - 1], 2)
    X = reference.grid(dim)
    weights = np.column_stack([1 - X.sum(axis=1), X])
    products = (weights[:, None] ** np.rint(dim * weights)).prod(axis=2)
    inverse = np.linalg.inv(products)
    return reference.gradients(X), inverse / inverse.sum(axis=1, keepdims=True)


def _cross(a: Array, b: Array) -> Array:
    """Much faster than NumPy's on few vectors."""
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


def _cofactors(J: Array) -> Array:
    if J.shape[-1] == 3:
        return _cross(J[..., [1, 2, 0], :], J[..., [2, 0, 1], :])
    return J[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]]) if J.shape[-1] == 2 else np.ones_like(J)


def _gradients(nodes: Array) -> Array:
    count, size, dim = nodes.shape
    table = _tables(dim)[0]
    return (table.reshape(-1, size) @ (nodes - nodes[:, :1])).reshape(count, len(table), dim, dim)


def jacobians(nodes: Array) -> Array:
    """The Bernstein coefficients of each cell's Jacobian."""
    J = _gradients(nodes)
    first = _cross(J[..., 1, :], J[..., 2, :]) if J.shape[-1] == 3 else _cofactors(J)[..., 0, :]
    return np.einsum("cqi,cqi->cq", J[..., 0, :], first) @ _tables(nodes.shape[2])[1].T


def node_numbers(mesh: Triangulation) -> Array:
    """A number for each node of each cell. Vertices keep theirs."""
    return np.hstack([mesh.vertices, mesh.vertices.max() + 1 + mesh.edges])


def summed(numbers: Array, values: Array, count: int) -> Array:
    """The sum of the `values` that have each number."""
    columns = values.reshape(len(numbers), int(np.prod(values.shape[1:]))).T
    sums = np.stack([np.bincount(numbers, column, count) for column in columns], axis=1)
    return sums.reshape(count, *values.shape[1:]).astype(float)


class Move:
    """Judges shifts of the nodes, given by node number, against the mesh as it stands."""

    def __init__(self, mesh: Triangulation) -> None:
        self.numbers, self._nodes = node_numbers(mesh), mesh.nodes
        self._mean, self._least = np.full((2, len(mesh)), np.nan)

    def touching(self, marked: Array) -> Array:
        """The cells that have a `marked` node."""
        return np.flatnonzero(marked[self.numbers].any(axis=1))

    def ratios(self, shifts: Array, cells: Array) -> Array:
        """The coefficients after the move, over the mean before it."""
        if len(new := cells[np.isnan(self._mean[cells])]):
            before = jacobians(self._nodes[new])
            self._mean[new] = before.mean(axis=1)
            self._least[new] = (before / self._mean[new, None]).min(axis=1)
        return jacobians(self._nodes[cells] + shifts[self.numbers[cells]]) / self._mean[cells, None]

    def spoilt(self, shifts: Array, cells: Array, floor: float = _FLOOR) -> Array:
        """Those of the `cells` that fall below the `floor`. One that is near it already may lose a little."""
        least, before = self.ratios(shifts, cells).min(axis=1), self._least[cells]
        allowed = np.where(before > _FLOOR / 4, 0.8 * before, before - 1e-9)
        return cells[~(least >= np.minimum(floor, allowed))]

    def with_room(self, shifts: Array, freedom: Array) -> Array:
        """The `shifts`, and others that keep the cells sound. `freedom` projects on what a node may do."""
        shifts, dim = shifts.copy(), shifts.shape[1]
        gradients, to_coefficients = _tables(dim)
        cells = self.touching(shifts.any(axis=1))
        for _ in range(_SWEEPS):
            if not len(cells := self.spoilt(shifts, cells, _AIM)):
                break
            numbers = self.numbers[cells]
            lack = np.maximum(1.2 * _AIM - self.ratios(shifts, cells), 0)
            cofactors = _cofactors(_gradients(self._nodes[cells] + shifts[numbers]))
            cofactors /= self._mean[cells, None, None, None]
            weighted = (lack @ to_coefficients)[..., None, None] * cofactors
            slope = gradients.reshape(-1, numbers.shape[1]).T @ weighted.reshape(len(cells), -1, dim)
            step = np.einsum("cnij,cnj->cni", freedom[numbers], slope)
            step *= ((lack**2).sum(axis=1) / ((step * slope).sum(axis=(1, 2)) + 1e-300))[:, None, None]
            reach = np.abs(step @ cofactors.mean(axis=1).swapaxes(1, 2)).max(axis=(1, 2))  # in cell widths
            step *= (0.05 / np.maximum(reach, 0.05))[:, None, None]
            counts = np.bincount(numbers.ravel(), minlength=len(shifts))
            steps = summed(numbers.ravel(), step.reshape(-1, dim), len(shifts))
            shifts += steps / np.sqrt(np.maximum(counts, 1))[:, None]
            cells = self.touching(steps.any(axis=1))
        return shifts

    def shares(self, shifts: Array) -> Array:
        """How much of its shift each node can make."""
        shares = np.ones(len(shifts))
        changed = moving = shifts.any(axis=1)
        while changed.any():
            changed = np.zeros(len(shifts), dtype=bool)
            changed[self.numbers[self.spoilt(shares[:, None] * shifts, self.touching(moving))]] = True
            moving = changed = changed & (shares > 0) & shifts.any(axis=1)
            shares[changed] -= 1 / 8
        return shares
