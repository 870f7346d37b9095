"""The facets that hold a mesh's nodes: interfaces between regions, and walls."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.fitting.validity import node_numbers, summed
from fehomog.geometry.numbering import number_rows
from fehomog.geometry.triangulation import Triangulation
from fehomog.support.checks import Array


@dataclass(frozen=True)
class Facets:
    """Some facets, each as a cell and its place in that cell."""

    mesh: Triangulation
    cells: Array
    local: Array

    @cached_property
    def numbers(self) -> Array:
        """Their nodes."""
        return node_numbers(self.mesh)[self.cells[:, None], self.mesh.shape.facet_nodes[self.local]]

    def at(self, X: Array | None = None) -> tuple[Array, Array, Array]:
        """Points, outward unit normals, and areas over that of the reference facet.

        `X[k]` are reference points on facet k, by default its nodes.
        """
        reference, dim = self.mesh.shape, self.mesh.dim
        X = reference.nodes[reference.facet_nodes] if X is None else X
        x, normals = np.empty((2, len(self.cells), *X.shape[1:]))
        volumes = np.empty(x.shape[:2])
        for k in range(dim + 1):
            mine = self.local == k
            nodes = self.mesh.nodes[self.cells[mine]]
            J = reference.gradients(X[k]) @ (nodes - nodes[:, :1])[:, None]
            x[mine], volumes[mine] = reference.values(X[k]).round(15) @ nodes, np.abs(np.linalg.det(J))
            normals[mine] = np.linalg.inv(J) @ (
                np.ones(dim) if reference.normals[k].sum() > 0 else reference.normals[k]
            )
        lengths = np.linalg.norm(normals, axis=2)
        return x, normals / lengths[..., None], volumes * lengths


class Frame:
    """A mesh's `walls`, which stay where they are, and its `interfaces`.

    Walls are the boundary, the faces along which a torus is glued, and facets between two bases. The
    other side of an interface is the cell `beyond`, and it belongs where `switch` has the level `target`.
    """

    def __init__(self, mesh: Triangulation, regions: Regions) -> None:
        self.mesh, self.count = mesh, mesh.vertices.max() + mesh.edges.max() + 2
        facets, sides = mesh.shape.facets, mesh.dim + 1
        corners = np.sort(mesh.vertices[:, facets].reshape(-1, mesh.dim), axis=1)
        codes = corners @ (int(mesh.vertices.max()) + 1) ** np.arange(mesh.dim)
        order = np.argsort(codes, kind="stable")
        paired = np.flatnonzero(np.diff(codes[order]) == 0)
        a, b = order[paired], order[paired + 1]
        first, second = mesh.phases[a // sides], mesh.phases[b // sides]
        # A facet's centre, times dim, is the sum of the cell's vertices but the opposite one.
        x, opposite = mesh.nodes[:, :sides], sum(range(sides)) - facets.sum(axis=1)
        centres = (x.sum(axis=1, keepdims=True) - x[:, opposite]).reshape(-1, mesh.dim)
        apart = np.abs(centres[a] - centres[b]).max(axis=1) > 1e-9 * np.abs(x).max()
        inner = ~apart & (regions.bases[first] == regions.bases[second])
        wall = np.ones(len(codes), dtype=bool)
        wall[b], wall[a[inner]] = False, False
        self.walls = Facets(mesh, *np.divmod(np.flatnonzero(wall), sides))
        differ = np.flatnonzero(inner & (first != second))
        switch, target = regions.between(first[differ], second[differ]) if len(differ) else (differ, differ)
        real = switch >= 0
        self.interfaces = Facets(mesh, *np.divmod(a[differ[real]], sides))
        self.beyond, self.switch, self.target = b[differ[real]] // sides, switch[real], target[real]

    @cached_property
    def surfaces(self) -> Array:
        """For each node, the number of different surfaces that it is on."""
        numbers = self.interfaces.numbers
        rows = np.column_stack([numbers.ravel(), *np.repeat([self.switch, self.target], numbers.shape[1], 1)])
        return np.bincount(numbers.ravel()[number_rows(rows)[1]], minlength=self.count)

    @cached_property
    def curved(self) -> Array:
        """The nodes of curved walls. Sliding along one would change its shape."""
        return self.walls.numbers[np.ptp(self.walls.at()[1], axis=1).max(axis=1) > 1e-6].ravel()

    @cached_property
    def freedom(self) -> Array:
        """For each node, the projection on the directions in which it stays on its walls."""
        dim = self.mesh.dim
        normals = self.walls.at()[1].reshape(-1, dim)
        held, numbers = np.unique(self.walls.numbers.ravel(), return_inverse=True)
        spread, axes = np.linalg.eigh(summed(numbers, normals[:, :, None] * normals[:, None], len(held)))
        projections = np.tile(np.eye(dim), (self.count, 1, 1))
        projections[held] = ((axes * (spread < 1e-8)[:, None]) @ axes.swapaxes(1, 2)).round(13)
        return projections
