"""Points in stored cells of any degree, without DOLFINx or Basix."""

from dataclasses import dataclass

import numpy as np

from fehomog.geometry.numbering import binned, ragged
from fehomog.geometry.piecewise import SIMPLICES, Piecewise, batches
from fehomog.support.checks import Array


@dataclass(frozen=True, eq=False)
class Places:
    """Points, as a cell and reference coordinates in it. The cell is -1 for one outside the mesh."""

    cells: Array
    X: Array

    @property
    def found(self) -> Array:
        return self.cells >= 0

    def values(self, field: Piecewise, nearest: bool = False) -> Array:
        """The field at the points; NaN outside the mesh."""
        values = field.at(self.cells, self.X, nearest)
        values[~self.found] = np.nan
        return values


class Locator:
    """Sorts the cells into boxes, whose edges follow the grading of the mesh.

    A point within `slack` of a cell, in reference coordinates, counts as in the mesh.
    """

    def __init__(self, geometry: Piecewise, slack: float = 1e-6) -> None:
        self._geometry, self._slack = geometry, slack
        count, _, dim = geometry.values.shape
        low, high = geometry.values.min(axis=1), geometry.values.max(axis=1)
        margin = (slack + 0.15 * (geometry.degree > 1)) * (high - low)  # a curved side bulges past its nodes
        self._low, self._high = low - margin, high + margin
        levels = np.linspace(0, 1, int(count ** (1 / dim)) + 2)[1:-1]
        self._edges = [np.unique(np.quantile(middles, levels)) for middles in (low + high).T / 2]
        self._shape = tuple(len(edges) + 1 for edges in self._edges)
        first = self._box(self._low)
        spans = self._box(self._high) - first + 1
        cells, boxes = binned(first, spans, self._shape)
        order = boxes.argsort()
        self._cells = cells[order]
        self._starts = np.searchsorted(boxes[order], np.arange(np.prod(self._shape) + 1))
        # The affine map that fits each cell best, and how far it misses, in reference coordinates.
        self._middle, self._centres = geometry.nodes.mean(axis=0), geometry.values.mean(axis=1)
        arms = geometry.values - self._centres[:, None]
        self._inverses = np.linalg.inv(np.linalg.pinv(geometry.nodes - self._middle) @ arms)
        self._misfits = np.abs(arms @ self._inverses - (geometry.nodes - self._middle)).max(axis=(1, 2))

    def _box(self, x: Array) -> Array:
        return np.array([np.searchsorted(edges, x[:, axis]) for axis, edges in enumerate(self._edges)])

    def __call__(self, x: Array) -> Places:
        places = Places(np.full(len(x), -1), np.zeros_like(x))
        for part in batches(len(x), 25):
            boxes = np.ravel_multi_index(tuple(self._box(x[part])), self._shape)
            point, step = ragged(self._starts[boxes + 1] - self._starts[boxes])
            cells, point = self._cells[self._starts[boxes][point] + step], point + part.start
            near = ((self._low[cells] <= x[point]) & (x[point] <= self._high[cells])).all(axis=1)
            point, cells = point[near], cells[near]
            X = self._middle + np.einsum("pi,pia->pa", x[point] - self._centres[cells], self._inverses[cells])
            misfits = self._misfits[cells]
            bent = (misfits > 1e-12) & (self._outside(X) <= self._slack + 4 * misfits)
            X[bent] = self._pull_back(cells[bent], x[point[bent]], X[bent])
            distance = self._outside(X)
            best = np.lexsort((distance, point))
            best = best[(np.diff(point[best], prepend=-1) > 0) & (distance[best] <= self._slack)]
            places.cells[point[best]], places.X[point[best]] = cells[best], X[best]
        return places

    def _outside(self, X: Array) -> Array:
        far = X.sum(axis=1) if self._geometry.cell_type in SIMPLICES else X.max(axis=1)
        return np.maximum(-X.min(axis=1), far - 1)

    def _pull_back(self, cells: Array, x: Array, X: Array) -> Array:
        """Newton's method from `X`. The points on which it fails are put far outside the reference cell."""
        geometry, dim = self._geometry, x.shape[1]
        slopes = [
            geometry.weights(geometry.nodes + step) - geometry.weights(geometry.nodes - step)
            for step in 1e-4 * np.eye(dim)
        ]
        maps = np.stack([np.eye(len(geometry.nodes)), *np.divide(slopes, 2e-4)], axis=2)
        nodes = geometry.values[cells] - x[:, None]
        active = np.arange(len(x))
        for _ in range(12):
            if not len(active):
                break
            rows = np.tensordot(geometry.weights(X[active]), maps, axes=1)
            both = nodes[active].swapaxes(1, 2) @ rows
            residual, J = both[:, :, :1], both[:, :, 1:]
            J[np.linalg.det(J) == 0] = np.eye(dim)
            step = np.linalg.solve(J, residual)[:, :, 0]
            X[active] -= step
            active = active[np.abs(step).max(axis=1) > 1e-7]
            active = active[self._outside(X[active]) < 1]
        X[active] = 9.0
        return X
