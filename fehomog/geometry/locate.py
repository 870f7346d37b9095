"""Which cell of a mesh holds a point, for many points at once. NumPy only."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import binned
from fehomog.geometry.piecewise import Piecewise, batches
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.parallel import total

ROUNDING = 1e-12
SLACK = 1e-8  # cell widths by which a point may miss a mesh that fills its domain exactly
# A point on a facet goes to the cell that lies in this direction, whatever the order of the cells and
# the number of ranks. The step, in reference coordinates, is well between ROUNDING and SLACK.
_LEAN, _STEP = np.array([1.0, 0.7548776662, 0.5698402910]), 1e-10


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
    """A grid of bins, each with the cells whose boxes meet it. The grid is graded as the mesh is.

    A point within `slack` of a cell, in reference coordinates, counts as in the mesh. The boxes are also
    widened by the length `margin`. There are about as many bins as cells, or `bins` if more.
    """

    def __init__(self, mesh: MeshData | Piecewise, slack: float = SLACK, margin: float = 0.0, bins: int = 1):
        if isinstance(mesh, MeshData):
            self._phases, nodes = mesh.phases, mesh.points[mesh.cells]
            mesh = Piecewise(mesh.cell_type, mesh.order, "equispaced", False, mesh.shape.nodes, nodes)
        self._geometry, self._slack, nodes = mesh, slack, mesh.values
        # The affine map that fits each cell best. Differences come first, or tiny cells would lose digits.
        self._middle = mesh.nodes.mean(axis=0)
        arms, reference = nodes - nodes[:, :1], mesh.nodes - self._middle
        self._centres = arms.mean(axis=1)
        arms -= self._centres[:, None]
        maps = np.linalg.pinv(reference) @ arms
        fitted, flat = reference @ maps, np.linalg.det(maps) == 0
        maps[flat] = np.eye(mesh.dim)
        self._inverses = np.linalg.inv(maps)
        self._warp = np.abs((arms - fitted) @ self._inverses).max(axis=(1, 2))
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        pad = margin + slack * (high - low)
        if mesh.degree > 1:  # it bulges by at most the misfit times 1 + Lebesgue's constant, about the degree
            pad += (1 + mesh.degree) * np.abs(arms - fitted).max(axis=1)
        self._low, self._high = low - pad, high + pad
        self._live = np.flatnonzero(~flat)  # a cell below the spacing of doubles holds no point
        if len(self._live):
            self._fill(max(bins, len(nodes)))

    def _fill(self, bins: int) -> None:
        low, high = self._low[self._live], self._high[self._live]
        ends, side = np.concatenate([low, high]), int(bins ** (1 / self._geometry.dim)) + 1
        while True:
            ranks = np.linspace(0, 1, side // 2 + 2)[1:-1]
            self._cuts = [np.union1d(np.quantile(x, ranks), x.min() + np.ptp(x) * ranks) for x in ends.T]
            first = self._index(low)
            spans = self._index(high) - first + 1
            if spans.prod(axis=0).sum() <= 16 * bins + 2**20 or side == 1:
                break
            side = side * 3 // 4
        self._grid = tuple(len(cuts) + 1 for cuts in self._cuts)
        cell, where = binned(first, spans, self._grid)
        self._members = self._live[cell[np.argsort(where, kind="stable")]]
        self._counts = np.bincount(where, minlength=np.prod(self._grid))
        self._starts = np.cumsum(self._counts) - self._counts

    def _index(self, points: Array) -> Array:
        return np.array([np.searchsorted(cuts, x) for cuts, x in zip(self._cuts, points.T, strict=True)])

    def _bins(self, points: Array) -> Array:
        return np.ravel_multi_index(tuple(self._index(points)), self._grid)

    def find(self, points: Array, lean: bool = False) -> tuple[Array, Array]:
        """The cell that each point is in or nearest to, and its depth there in reference coordinates.

        The depth is negative outside the mesh, and -inf far from it, where the cell means nothing.
        """
        cells, depths = np.zeros(len(points), dtype=np.int64), np.full(len(points), -np.inf)
        for part in batches(len(points) if len(self._live) else 0, 8):
            x, cell, depth = points[part], cells[part], depths[part]
            bins = self._bins(x)
            todo, turn = np.flatnonzero(self._counts[bins]), 0
            while len(todo):
                trial = self._members[self._starts[bins[todo]] + turn]
                boxed = ((x[todo] >= self._low[trial]) & (x[todo] <= self._high[trial])).all(axis=1)
                which, trial = todo[boxed], trial[boxed]
                X = self._pull_back(x[which], trial, exact=False)
                if lean:
                    direction = _LEAN[: x.shape[1]] @ self._inverses[trial]
                    X += _STEP * direction / np.abs(direction).max(axis=1, keepdims=True)
                found = self._geometry.depth(X)
                better = found > depth[which]
                cell[which[better]], depth[which[better]] = trial[better], found[better]
                turn += 1
                todo = todo[(depth[todo] < -ROUNDING) & (self._counts[bins[todo]] > turn)]
        return cells, depths

    def place(self, points: Array) -> tuple[Places, Array]:
        """The places of the points, and their depths."""
        if len(self._live):  # a point of the boundary that was rounded may miss a thin cell by many widths
            inside = points.clip(*self._box)
            points = np.where(np.abs(inside - points) <= ROUNDING * np.ptp(self._box, axis=0), inside, points)
        (cells, depths), X = self.find(points, lean=True), np.zeros(points.shape)
        cells[depths < -self._slack] = -1
        for part in batches(len(found := np.flatnonzero(cells >= 0)), 8):
            X[found[part]] = self._pull_back(points[found[part]], cells[found[part]], exact=True)
        return Places(cells, X), depths

    def __call__(self, points: Array) -> Places:
        return self.place(points)[0]

    @cached_property
    def _box(self) -> Array:
        return np.array([[x.min(), x.max()] for x in self._geometry.values.T]).T

    @cached_property
    def _pure(self) -> Array:
        """Which bins have one phase."""
        phases, last = self._phases[self._members], self._starts + self._counts - 1
        changes = np.concatenate([[0], np.cumsum(phases[1:] != phases[:-1])])
        return (self._counts > 0) & (
            changes.take(self._starts, mode="clip") == changes.take(last, mode="clip")
        )

    def phase_at(self, points: Array) -> Array:
        """The phases at points that lie in a `MeshData`. A bin with one phase needs no search."""
        bins = self._bins(points)
        pure = self._pure[bins]
        cells = np.empty(len(points), dtype=np.int64)
        cells[pure] = self._members[self._starts[bins[pure]]]
        cells[~pure] = self.find(points[~pure])[0]
        return self._phases[cells]

    def _pull_back(self, x: Array, cell: Array, exact: bool) -> Array:
        """Reference coordinates: unless `exact`, only good enough to tell inside from outside."""
        geometry, dim = self._geometry, x.shape[1]
        x = x - geometry.values[cell, 0]
        X = self._middle + np.einsum("pi,pij->pj", x - self._centres[cell], self._inverses[cell])
        # The affine guess settles the matter, unless the point is within the cell's warp of a facet.
        warp = self._warp[cell]
        near = exact or np.abs(geometry.depth(X)) < self._slack + 2 * dim * warp
        todo = np.flatnonzero((warp > ROUNDING) & near)
        X[todo] = X[todo].clip(0, 1)
        for _ in range(20):  # Newton's method
            if not len(todo):
                break
            both = geometry.jets(cell[todo], X[todo])
            J = both[..., 1:]
            J[np.linalg.det(J) == 0] = np.eye(dim)
            step = np.linalg.solve(J, x[todo, :, None] - both[..., :1])[..., 0]
            X[todo] += step
            todo = todo[(np.abs(step).max(axis=1) > 1e-7) & (geometry.depth(X[todo]) > -2)]
        X[todo] = -1.0  # it may fail far outside a curved cell
        return X


class Probes:
    """Points that every rank knows, each in one cell of one rank. `found` marks those in the mesh."""

    def __init__(self, comm: Any, places: Places, depths: Array) -> None:
        everyone = np.array(comm.allgather(np.where(places.found, depths, -np.inf)))
        self.found: Array = everyone.max(axis=0) > -np.inf
        self._comm, self._mine = comm, self.found & (everyone.argmax(axis=0) == comm.rank)
        self._cells, self._X = places.cells[self._mine], places.X[self._mine]

    def require(self, key: str, x: Array, allowed: Array | bool) -> None:
        """Refuse those of the points `x` that were not found, or are not `allowed`."""
        if not (inside := self.found & allowed).all():
            raise InputError(f"{key}: the point {checks.point_text(x[~inside][0])} is outside the domain")

    def of(self, field: Piecewise, geometry: Piecewise | None = None) -> Array:
        """A field's values; with the `geometry`, its gradients. Zero where not found. Collective."""
        at = self._cells, self._X
        mine = field.at(*at) if geometry is None else field.gradients(*at, geometry)
        values = np.zeros((len(self.found), *mine.shape[1:]))
        values[self._mine] = mine
        return total(self._comm, values)


def read_points(key: str, points: Any, dim: int) -> Array:
    """A user's points, with shape (N, dim). One point, or in 1D a list of numbers, will also do."""
    x = checks.numbers(key, points)
    if x.ndim < 2 and (dim == 1 or x.size in (0, dim)):
        return x.reshape(-1, dim)
    if x.ndim == 2 and x.shape[1] == 3 and not x[:, dim:].any():  # as DOLFINx has them
        return x[:, :dim]
    if x.ndim != 2 or x.shape[1] != dim:
        raise InputError(f"{key}: expected a list of points with {dim} coordinates each, got shape {x.shape}")
    return x
