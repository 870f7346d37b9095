"""Which cell of a mesh holds a point, for many points at once."""

import numpy as np

from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import binned
from fehomog.geometry.shapes import monomials, shape
from fehomog.support.checks import Array

CHUNK = 2**16
ROUNDING = 1e-12


class Locator:
    """A grid of bins, each with the cells whose boxes meet it. The grid is graded as the mesh is."""

    def __init__(self, mesh: MeshData, margin: float = 0.0, bins: int = 1) -> None:
        """Boxes are widened by `margin`. There are about as many bins as cells, or `bins` if more."""
        self._mesh = mesh
        nodes = mesh.points[mesh.cells]
        self._base, reference = nodes[:, 0].copy(), mesh.shape
        nodes = nodes - nodes[:, :1]
        corners = nodes[:, : len(reference.vertices)]
        # No Lebesgue constant of these elements is above 2, which bounds how far a curved cell bulges.
        bulge = 2 * np.abs(nodes - shape(mesh.cell_type, 1).values(reference.nodes) @ corners).max(axis=1)
        self._low = self._base + corners.min(axis=1) - bulge - margin
        self._high = self._base + corners.max(axis=1) + bulge + margin
        centre = reference.centre[None]
        self._centre = (reference.values(centre) @ nodes)[:, 0]
        self._inverse = np.linalg.inv(reference.gradients(centre)[0] @ nodes)
        affine = (nodes - self._centre[:, None]) @ self._inverse + centre
        self._warp = np.abs(affine - reference.nodes).max(axis=(1, 2))
        self._fill(max(bins, len(nodes)))

    def _fill(self, bins: int) -> None:
        ends = np.concatenate([self._low, self._high])
        side = int(bins ** (1 / self._mesh.dim)) + 1
        while True:
            ranks = np.linspace(0, 1, side // 2 + 2)[1:-1]
            self._cuts = [np.union1d(np.quantile(x, ranks), x.min() + np.ptp(x) * ranks) for x in ends.T]
            first = self._index(self._low)
            spans = self._index(self._high) - first + 1
            if spans.prod(axis=0).sum() <= 16 * bins + 2**20 or side == 1:
                break
            side = side * 3 // 4
        self._grid = tuple(len(cuts) + 1 for cuts in self._cuts)
        cell, where = binned(first, spans, self._grid)
        self._members = cell[np.argsort(where, kind="stable")]
        self._counts = np.bincount(where, minlength=np.prod(self._grid))
        self._starts = np.cumsum(self._counts) - self._counts
        phases = self._mesh.phases[self._members]
        changes = np.concatenate([[0], np.cumsum(phases[1:] != phases[:-1])])
        starts, ends = (np.clip(i, 0, len(cell) - 1) for i in (self._starts, self._starts + self._counts - 1))
        self._pure = (self._counts > 0) & (changes[starts] == changes[ends])

    def _index(self, points: Array) -> Array:
        return np.array([np.searchsorted(cuts, x) for cuts, x in zip(self._cuts, points.T, strict=True)])

    def _bins(self, points: Array) -> Array:
        return np.ravel_multi_index(tuple(self._index(points)), self._grid)

    def find(self, points: Array) -> tuple[Array, Array]:
        """The cell that each point is in or nearest to, and its depth there in reference coordinates.

        The depth is negative outside the mesh, and -inf far from it, where the cell means nothing.
        """
        cells, depths = np.zeros(len(points), dtype=np.int64), np.full(len(points), -np.inf)
        for start in range(0, len(points), CHUNK):
            x, cell, depth = (array[start : start + CHUNK] for array in (points, cells, depths))
            bins = self._bins(x)
            todo, turn = np.flatnonzero(self._counts[bins]), 0
            while len(todo):
                trial = self._members[self._starts[bins[todo]] + turn]
                boxed = ((x[todo] >= self._low[trial]) & (x[todo] <= self._high[trial])).all(axis=1)
                which, trial = todo[boxed], trial[boxed]
                found = self._depth(x[which], trial)
                better = found > depth[which]
                cell[which[better]], depth[which[better]] = trial[better], found[better]
                turn += 1
                todo = todo[(depth[todo] < -ROUNDING) & (self._counts[bins[todo]] > turn)]
        return cells, depths

    def phase_at(self, points: Array) -> Array:
        """The phases at points that lie in the mesh. A bin with one phase needs no search."""
        bins = self._bins(points)
        pure = self._pure[bins]
        cells = np.empty(len(points), dtype=np.int64)
        cells[pure] = self._members[self._starts[bins[pure]]]
        cells[~pure] = self.find(points[~pure])[0]
        return self._mesh.phases[cells]

    def _depth(self, x: Array, cell: Array) -> Array:
        reference = self._mesh.shape
        x = x - self._base[cell]
        X = reference.centre + np.einsum("pi,pij->pj", x - self._centre[cell], self._inverse[cell])
        depth = reference.depth(X)
        # The affine guess settles the matter, unless the point is within the cell's warp of a facet.
        warp = self._warp[cell]
        unsure = np.flatnonzero((warp > ROUNDING) & (np.abs(depth) < 2 * self._mesh.dim * warp))
        depth[unsure] = self._newton(x[unsure], cell[unsure], X[unsure])
        return depth

    def _newton(self, x: Array, cell: Array, X: Array) -> Array:
        """The depth of `x`, by inverting the geometry map from the guess `X`."""
        reference = self._mesh.shape
        nodes = self._mesh.points[self._mesh.cells[cell]] - self._base[cell, None]
        terms = reference.to_monomials @ nodes
        depth, todo = np.full(len(x), -1.0), np.arange(len(x))
        X = np.clip(X, 0, 1)
        for _ in range(20):
            if not len(todo):
                break
            rows = [monomials(X, reference.powers, k) for k in (None, *range(reference.dim))]
            values = np.stack(rows, axis=1) @ terms[todo]
            jacobian = values[:, 1:].swapaxes(1, 2)
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(reference.dim)
            step = np.linalg.solve(jacobian, (x[todo] - values[:, 0])[..., None])[..., 0]
            X = X + step
            done = np.abs(step).max(axis=1) < 1e-7
            depth[todo[done]] = reference.depth(X[done])
            going = ~done & (np.abs(X - reference.centre).max(axis=1) < 3)
            todo, X = todo[going], X[going]
        return depth
