"""Ever thinner layers of tetrahedra along the edges of a polyhedron.

Across an obtuse edge a solution is rough, and along it smooth. Bisection needs twice the cells each time
that it halves them there, but a layer always costs the same.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from fehomog.geometry.numbering import number_entities, number_rows
from fehomog.geometry.shapes import shape
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.support.checks import Array

THINNING = 0.25  # each layer's distance from the edge, over that of the one before


@dataclass(frozen=True, eq=False)
class Ridged:
    """A mesh in which no cell has more than one edge on the ridges, nor touches two of them apart."""

    mesh: Triangulation
    on: Array  # (cells, 4): which vertices lie on a ridge

    @classmethod
    def of(cls, mesh: Triangulation, ends: Array) -> "Ridged":
        """`mesh`, cut where need be. The ridges are its edges with the `ends` (ridges, 2, 3)."""
        from scipy.spatial import KDTree

        nearest = KDTree(mesh.nodes[:, :4].reshape(-1, 3)).query(ends)[1]
        pairs, count = mesh.vertices.ravel()[nearest], mesh.vertices.max() + 1
        codes = np.sort(mesh.vertices[:, mesh.edge_ends], axis=2) @ [count, 1]
        chords = np.isin(mesh.vertices, pairs)[:, mesh.edge_ends].all(axis=2)
        chords &= ~np.isin(codes, np.sort(pairs, axis=1) @ [count, 1])
        mesh = Refinement.of(mesh).cut(mesh.edges, np.bincount(mesh.edges.ravel(), chords.ravel()) > 0).mesh
        while ((on := np.isin(mesh.vertices, pairs)).sum(axis=1) > 2).any():
            mesh = _without_triangles(mesh, on)
        return cls(mesh, on)

    def after(self, refinement: Refinement) -> "Ridged":
        """The same ridges in a refinement of the mesh."""
        weights = np.concatenate([1 - refinement.corners.sum(axis=2, keepdims=True), refinement.corners], 2)
        away = (weights * ~self.on[refinement.parents, None]).sum(axis=2)
        return Ridged(refinement.mesh, away < 1e-14)

    def layered(self, count: int) -> tuple[Triangulation, Array, Array]:
        """Each cell at a ridge, cut into `count` layers. Also the new cells' parents, and their layers.

        Layer 0 is at the ridge. Cells that do not touch one have the layer -1.
        """
        mesh, total = self.mesh, self.mesh.vertices.max() + 1
        heights = np.append(0.0, THINNING ** np.arange(count)[::-1])
        order, touching = np.argsort(mesh.vertices + total * ~self.on, axis=1), self.on.sum(axis=1)
        apart = np.flatnonzero(touching == 0)
        labels = [np.stack([mesh.vertices[apart], 0 * order[apart], 0 * order[apart]], axis=2)]
        nodes, parents, layers = [mesh.nodes[apart]], [apart], [np.full(len(apart), -1)]
        for near, layer in product((1, 2), range(count)):
            cells = np.flatnonzero(touching == near)
            for start, end, level in _simplices(near, layer, count):
                first, second, t = order[cells][:, start], order[cells][:, end], heights[level, None]
                nodes.append(_placed(mesh, cells, (1 - t) * np.eye(4)[first] + t * np.eye(4)[second]))
                a, b = (mesh.vertices[cells[:, None], local] for local in (first, second))
                inner = level % count > 0
                labels.append(np.stack([a, b * inner, np.broadcast_to(level * inner, a.shape)], axis=2))
                parents.append(cells)
                layers.append(np.full(len(cells), layer))
        by_parent = np.argsort(parent := np.concatenate(parents), kind="stable")
        vertices = number_rows(np.concatenate(labels).reshape(-1, 3))[0].reshape(-1, 4)
        parts = (vertices, np.concatenate(nodes), mesh.phases[parent], parent, np.concatenate(layers))
        *fine, parent, layer_of = (part[by_parent] for part in parts)
        return Triangulation(*fine), parent, layer_of


def _simplices(near: int, layer: int, count: int) -> list[Array]:
    """The tetrahedra of one layer of a cell whose first `near` vertices are on the ridge.

    Each of their vertices is at some level on the edge from a near vertex to a far one, so the layer is a
    product of three simplices, and is cut along its rising paths. Neighbours then cut their faces alike.
    """
    found = []
    for steps in sorted(set(permutations([0] * (near - 1) + [1] * (3 - near) + [2]))):
        start, end, level = np.cumsum([[0, near, layer], *np.eye(3, dtype=int)[list(steps)]], axis=0).T
        start, end = np.where(level == count, end, start), np.where(level == 0, start, end)
        points = np.array([start, end, level])
        if np.unique(points, axis=1).shape[1] == 4:  # at the first and the last level some points coincide
            found.append(points)
    return found


def _placed(mesh: Triangulation, cells: Array, weights: Array) -> Array:
    """The nodes of the tetrahedra that have these barycentric coordinates, (cells, 4, 4), in `cells`."""
    X = shape(mesh.cell_type, 1).values(mesh.shape.nodes) @ weights @ mesh.shape.vertices
    size = mesh.nodes.shape[1]
    return mesh.shape.values(X.reshape(-1, 3)).reshape(len(cells), size, size) @ mesh.nodes[cells]


def _without_triangles(mesh: Triangulation, on: Array) -> Triangulation:
    """Facets that have only ridges for edges, cut at their centres: at most one of each cell."""
    numbers = number_entities(mesh.vertices, mesh.shape.facets.tolist())
    ranks = np.where(on[:, mesh.shape.facets].all(axis=2), numbers, -1)
    first = ranks.max(axis=1)
    crowded = (first >= 0) & ~np.isin(first, ranks[ranks < first[:, None]])  # no neighbour has another first
    cells, centres = np.flatnonzero(crowded), np.unique(first[crowded], return_inverse=True)[1]
    facet, rows = mesh.shape.facets[ranks[cells].argmax(axis=1)], np.arange(len(cells))
    parts = [(mesh.vertices[~crowded], mesh.nodes[~crowded], mesh.phases[~crowded])]
    for moved in facet.T:
        vertices, weights = mesh.vertices[cells], np.tile(np.eye(4), (len(cells), 1, 1))
        vertices[rows, moved] = mesh.vertices.max() + 1 + centres
        weights[rows, moved] = np.eye(4)[facet].mean(axis=1)
        parts.append((vertices, _placed(mesh, cells, weights), mesh.phases[cells]))
    return Triangulation(*map(np.concatenate, zip(*parts, strict=True)))
