"""Where a surface passes through a mesh: on which side each vertex is, and which edges are crossed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.fitting.roots import sign_changes
from fehomog.geometry.triangulation import Triangulation
from fehomog.support.checks import Array

_ON = 1e-11  # of the coordinates: a vertex as close is on the surface, so that no edge is lost to round-off
# Of a cell, likewise for a vertex that was put on it. If that is on an earlier interface, which the mesh
# follows only nearly, the levels on the two sides differ a little.
_PLACED = 1e-2


@dataclass(frozen=True)
class Crossings:
    """Some `edges`: their `ends`, their nodes `x` (start, end, middle), and the place `t` on each."""

    edges: Array
    ends: Array
    x: Array
    t: Array


def widened(x: Array) -> Array:
    """Each cell's points, moved a little apart. They then see a jump that runs along a facet."""
    return x + 1e-4 * (x - x.mean(axis=1, keepdims=True))


def along(x: Array, t: Array) -> Array:
    """The points at `t` on curved edges."""
    t = t[:, None]
    return x[:, 0] + t * (2 * t - 1) * (x[:, 1] - x[:, 0]) + 4 * t * (1 - t) * (x[:, 2] - x[:, 0])


@dataclass(frozen=True)
class Sides:
    """The `cells` whose `switch` is not -1, against its surface. The vertices `placed` were put on that."""

    mesh: Triangulation
    regions: Regions
    switch: Array
    placed: Array

    @cached_property
    def cells(self) -> Array:
        return np.flatnonzero(self.switch >= 0)

    @cached_property
    def opaque(self) -> Array:
        return self.regions.switches.opaque[self.switch[self.cells]]

    def level(self, x: Array, rows: Array | slice = slice(None)) -> Array:
        """At the points `x[i]`, the level of the cell `cells[rows[i]]`."""
        cells = self.cells[rows]
        return self.regions.level(x, self.mesh.phases[cells], self.switch[cells])

    @cached_property
    def _levels(self) -> Array:
        return self.level(self.mesh.nodes[self.cells, : self.mesh.dim + 1])

    @cached_property
    def target(self) -> Array:
        """The level of the nearest surface."""
        middle = (self._levels.min(axis=1) + self._levels.max(axis=1)) / 2
        return np.round(middle) * self.regions.switches.stepped[self.switch[self.cells]]

    @cached_property
    def offsets(self) -> Array:
        """The level at the vertices less the `target`, and 0 at those on the surface."""
        mesh, dim, opaque = self.mesh, self.mesh.dim, self.opaque
        offsets, close = self._levels - self.target[:, None], _ON * np.abs(mesh.nodes[:, 0]).max()
        shares = close / mesh.lengths[self.cells].max(axis=1, keepdims=True)
        shares = np.where(
            np.isin(mesh.vertices[self.cells], self.placed), np.maximum(shares, _PLACED), shares
        )
        on = np.abs(offsets) <= shares * np.ptp(offsets, axis=1, keepdims=True)
        if opaque.any():
            around = mesh.nodes[self.cells[opaque], : dim + 1, None] + close * np.vstack(
                [np.eye(dim), -np.eye(dim)]
            )
            levels = self.level(around.reshape(len(around), -1, dim), opaque)
            on[opaque] = np.ptp(levels.reshape(-1, dim + 1, 2 * dim), axis=2) > 0
        return np.where(on, 0, offsets)

    def crossings(self) -> Crossings:
        """The edges whose ends are on different sides."""
        mesh = self.mesh
        row, local = np.nonzero(np.sign(self.offsets[:, mesh.edge_ends]).prod(axis=2) < 0)
        edges, first = np.unique(mesh.edges[self.cells[row], local], return_index=True)
        row, local = row[first], local[first]
        cell, ends = self.cells[row, None], mesh.edge_ends[local]
        x = mesh.nodes[cell, np.column_stack([ends, mesh.dim + 1 + local])]

        def offset(t: Array, i: Array) -> Array:
            return self.level(along(x[i], t)[:, None], row[i])[:, 0] - self.target[row[i]]

        start, end = self.offsets[row[:, None], ends].T
        t = sign_changes(offset, start, end, self.opaque[row])
        # However steep the level is, a new vertex keeps its distance from the old ones.
        least = np.minimum(_ON / 4 * np.abs(mesh.nodes[:, 0]).max() / mesh.lengths[cell[:, 0], local], 0.5)
        return Crossings(edges, mesh.vertices[cell, ends], x, t.clip(least, 1 - least))
