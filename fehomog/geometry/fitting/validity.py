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
_RINGS = 4  # times that the cells which are carried along may spread
_SWEEPS = 20  # of nudges for those that are still tight; more hardly help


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

    def sound(self, wanted: Array, freedom: Array) -> Array:
        """Shifts that spoil no cell, as `wanted` if they can be. `freedom` projects on other moves."""
        shifts = self._with_room(wanted, freedom)
        return self._shares(shifts)[:, None] * shifts

    def _with_room(self, shifts: Array, freedom: Array) -> Array:
        """The `shifts`, and others that make room for them."""
        shifts, dim = shifts.copy(), shifts.shape[1]
        gradients, to_coefficients = _tables(dim)
        cells, tight = self.touching(shifts.any(axis=1)), np.empty(0, dtype=int)
        for _ in range(_RINGS):
            if not len(more := np.setdiff1d(self.spoilt(shifts, cells, _AIM), tight)):
                break
            shifts = self._extended(shifts, tight := np.union1d(tight, more), freedom)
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

    def _extended(self, shifts: Array, cells: Array, freedom: Array) -> Array:
        """With the free nodes of the `cells` carried along, so that the shift's gradient is least.

        That takes a thin layer along as a whole, even if it moves by much more than its thickness.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import spsolve

        chosen = np.zeros(len(shifts), dtype=bool)
        chosen[self.numbers[cells]] = True
        cells = self.touching(chosen := chosen & freedom.any(axis=(1, 2)))
        numbers, nodes, dim = self.numbers[cells], self._nodes[cells], shifts.shape[1]
        reference = shape(SIMPLICES[dim - 1], 2)
        table = reference.gradients(reference.quadrature(2)[0])
        gradients = np.linalg.solve(table @ (nodes - nodes[:, :1])[:, None], table)
        local = np.einsum("cqia,cqib->cab", gradients, gradients) * (1 + 1e-12 * np.eye(numbers.shape[1]))
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        matrix = coo_array((local.ravel(), (rows.ravel(), columns.ravel())), (len(shifts),) * 2).tocsr()
        for axis in range(dim):
            if len(free := np.flatnonzero(chosen & (freedom[:, axis, axis] == 1))):
                shifts[free, axis] -= spsolve(matrix[free][:, free], matrix[free] @ shifts[:, axis])
        return shifts

    def _shares(self, shifts: Array) -> Array:
        """How much of its shift each node can make. Those of a spoilt cell first agree, and then give way."""
        shares = np.ones(len(shifts))
        moving = changed = shifts.any(axis=1)
        while changed.any():
            numbers = self.numbers[self.spoilt(shares[:, None] * shifts, self.touching(changed))]
            own = np.where(moving[numbers], shares[numbers], np.nan)
            least, most = np.nanmin(own, axis=1), np.nanmax(own, axis=1)
            fewer = shares.copy()
            np.minimum.at(fewer, numbers, np.maximum(least - (least == most) / 8, 0)[:, None])
            shares, changed = fewer, moving & (fewer < shares)
        return shares
