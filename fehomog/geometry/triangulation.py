"""Meshes of simplices that are refined locally, by bisection, on a torus or a domain.

Each cell has its own coordinates, and only the vertex numbers say how cells are glued. So opposite
faces of a torus stay matched by themselves, which DOLFINx's refinement cannot offer: it takes the
geometry from the topology, and makes curved cells straight.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from math import factorial
from typing import Any

import numpy as np

from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import number_entities
from fehomog.geometry.shapes import Shape, shape
from fehomog.support.checks import Array

SIMPLICES = ("interval", "triangle", "tetrahedron")


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Conforming simplices, whole on every rank. No two edges have the same pair of vertex numbers."""

    vertices: Array  # (cells, dim + 1), numbered from 0; periodic images share a number
    nodes: Array  # (cells, nodes, dim), of first or second order, in Basix's order
    phases: Array  # (cells,), which children inherit

    @classmethod
    def of(cls, mesh: MeshData, vertices: Array | None = None) -> "Triangulation":
        """A mesh, cut into simplices if need be. `vertices` renumbers its vertices, to glue a torus."""
        if vertices is None:
            vertices = np.unique(mesh.corners, return_inverse=True)[1].reshape(mesh.corners.shape)
        return (
            cls(vertices, mesh.points[mesh.cells], mesh.phases)
            if mesh.shape.simplex
            else _cut(mesh, vertices)
        )

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def dim(self) -> int:
        return self.nodes.shape[2]

    @property
    def cell_type(self) -> str:
        return SIMPLICES[self.dim - 1]

    @property
    def order(self) -> int:
        return 1 if self.nodes.shape[1] == self.dim + 1 else 2

    @property
    def shape(self) -> Shape:
        """The reference cell."""
        return shape(self.cell_type, self.order)

    @cached_property
    def edge_ends(self) -> Array:
        """The two local vertices of each edge of a cell, in the order of the second-order nodes."""
        return np.array(self.shape.entities[self.dim + 1 :])

    @cached_property
    def edges(self) -> Array:
        """The number of each edge of each cell."""
        ends = self.vertices[:, self.edge_ends].astype(np.int64)
        codes = ends.min(axis=2) * (self.vertices.max() + 1) + ends.max(axis=2)
        return np.unique(codes, return_inverse=True)[1].reshape(codes.shape)

    @cached_property
    def lengths(self) -> Array:
        """The distance between the ends of each edge of each cell."""
        return np.linalg.norm(np.diff(self.nodes[:, self.edge_ends], axis=2)[:, :, 0], axis=2)

    @cached_property
    def volumes(self) -> Array:
        """Of the cells, as if they were straight."""
        return np.abs(np.linalg.det(self.nodes[:, 1 : self.dim + 1] - self.nodes[:, :1])) / factorial(
            self.dim
        )

    @cached_property
    def digest(self) -> str:
        """A hash of the content."""
        parts = (self.vertices, self.nodes, self.phases)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def second_order(self) -> "Triangulation":
        """The same geometry on second-order cells."""
        if self.order == 2:
            return self
        return replace(self, nodes=np.hstack([self.nodes, self.nodes[:, self.edge_ends].mean(axis=2)]))


def _cut(mesh: MeshData, vertices: Array) -> Triangulation:
    """Each edge of a box, joined to the centres of its face and its cell: 4 triangles, or 24 tetrahedra.

    The faces stay as they are, except that those of second-order hexahedra are interpolated.
    """
    dim, box = mesh.dim, shape(mesh.cell_type, 2)
    chains = [[*entity] for entity in box.entities if len(entity) == 2]
    for size in (4, 8)[: dim - 1]:
        above = [(i, set(entity)) for i, entity in enumerate(box.entities) if len(entity) == size]
        chains = [
            [*chain, i]
            for chain in chains
            for i, held in above
            if {*chain[:2], *box.entities[chain[-1]]} <= held
        ]
    numbers = number_entities(vertices, box.entities)[:, chains].reshape(-1, dim + 1)
    simplex = shape(SIMPLICES[dim - 1], 2)
    X = shape(SIMPLICES[dim - 1], 1).values(simplex.nodes) @ box.nodes[chains]
    nodes = mesh.mapped(X.reshape(-1, dim)).reshape(len(numbers), -1, dim)
    numbers = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    curved = Triangulation(numbers, nodes, mesh.phases.repeat(len(chains)))
    straight = replace(curved, nodes=nodes[:, : dim + 1])
    return straight if np.abs(straight.second_order().nodes - nodes).max() <= mesh.rounding() else curved


def kuhn(dim: int) -> Array:
    """Kuhn's simplices in the unit cube: one for each path along the edges from 0 to the far corner."""
    steps = np.eye(dim, dtype=int)
    return np.array([np.cumsum([0 * steps[0], *steps[list(p)]], axis=0) for p in permutations(range(dim))])


def of_grid(axes: Sequence[Array], periodic: bool) -> Triangulation:
    """The boxes between the nodes on each axis, cut into simplices. A torus needs three along each."""
    dim, counts = len(axes), [len(x) - 1 for x in axes]
    index = (np.indices(counts).reshape(dim, -1).T[:, None, None] + kuhn(dim)).reshape(-1, dim + 1, dim)
    vertices: Any = np.ravel_multi_index(np.moveaxis(index, 2, 0), np.add(counts, not periodic), mode="wrap")
    nodes = np.stack([x[index[..., i]] for i, x in enumerate(axes)], axis=2)
    return Triangulation(vertices, nodes, np.zeros(len(nodes), dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Refinement:
    """A `mesh`, and where each of its cells lies in the `source` that it was refined from."""

    mesh: Triangulation
    source: Triangulation
    parents: Array  # (cells,)
    corners: Array  # (cells, dim + 1, dim), in the reference cell of the parent
    layered: bool = False  # whether it has layers of thin cells

    @classmethod
    def of(cls, mesh: Triangulation) -> "Refinement":
        """The mesh itself, from which `bisected` starts."""
        corners = np.broadcast_to(mesh.shape.vertices, (len(mesh), mesh.dim + 1, mesh.dim))
        return cls(mesh, mesh, np.arange(len(mesh)), corners)

    def bisected(self, marked: Array, every_edge: bool = False) -> "Refinement":
        """The `marked` cells cut at their longest edge, or at every edge, and others as conformity asks.

        A cell that is cut at all is cut at its longest edge first, which keeps the angles bounded.
        All cells take their edges in one order, so neighbours cut a shared face alike.
        """
        mesh = self.mesh
        rank = _ranks(mesh)[mesh.edges]
        cut, longest = np.zeros(rank.max() + 1, dtype=bool), rank.max(axis=1)
        cut[rank[marked] if every_edge else longest[marked]] = True
        while (behind := cut[rank].any(axis=1) & ~cut[longest]).any():
            cut[longest[behind]] = True
        return self.cut(rank, cut)

    def cut(self, rank: Array, cut: Array) -> "Refinement":
        """The edges whose `rank` is marked in `cut`, halved from the highest rank down."""
        mesh = self.mesh
        # Periodic images in a mesh that is not glued share their rank, but not their middle.
        count = mesh.edges.max() + 1
        codes, todo = np.unique(np.where(cut[rank], rank * count + mesh.edges, -1), return_inverse=True)
        todo = todo.reshape(rank.shape) - (codes[0] < 0)
        middles = mesh.vertices.max() + 1 + np.arange(len(codes))
        state = mesh.vertices, mesh.nodes, mesh.phases, self.parents, self.corners
        done = []
        while len(todo):
            edge, open_ = todo.argmax(axis=1), todo.max(axis=1) >= 0
            done.append([part[~open_] for part in state])
            children = [
                _child(mesh, [part[which] for part in (*state, todo)], k, end, middles[todo[which, k]])
                for k in range(todo.shape[1])
                for which in [np.flatnonzero(open_ & (edge == k))]
                for end in mesh.edge_ends[k]
            ]
            *state, todo = map(np.concatenate, zip(*children, strict=True))  # type: ignore[assignment]
        vertices, nodes, phases, parents, corners = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(parents, kind="stable")
        fine = Triangulation(vertices[order], nodes[order], phases[order])
        return Refinement(fine, self.source, parents[order], corners[order])

    def then(self, step: "Refinement") -> "Refinement":
        """This refinement followed by `step`, whose source is this one's mesh."""
        outer = self.corners[step.parents]
        corners = outer[:, :1] + step.corners @ (outer[:, 1:] - outer[:, :1])
        return Refinement(step.mesh, self.source, self.parents[step.parents], corners)


def _ranks(mesh: Triangulation) -> Array:
    """Each edge's place by length. Lengths that differ by round-off go by their numbers."""
    lengths = np.empty(mesh.edges.max() + 1)
    lengths[mesh.edges] = mesh.lengths
    return np.argsort(np.argsort(np.round(np.log(lengths), 4), kind="stable"))


def _child(mesh: Triangulation, cells: list[Array], edge: int, end: int, middle: Array) -> list[Array]:
    """The halves of `cells` in which the vertex `end` has moved to the middle of `edge`."""
    vertices, nodes, phases, parents, corners, todo = cells
    move = np.eye(mesh.dim + 1)
    move[end] = move[mesh.edge_ends[edge]].mean(axis=0)
    X = shape(mesh.cell_type, 1).values(mesh.shape.nodes) @ move @ mesh.shape.vertices
    weights = mesh.shape.values(X).round(12)  # they are multiples of 1/8
    vertices = vertices.copy()
    vertices[:, end] = middle
    todo = np.where((mesh.edge_ends == end).any(axis=1), -1, todo)
    return [vertices, weights @ nodes, phases, parents, move @ corners, todo]
