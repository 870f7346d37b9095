"""Gluing the faces of a periodic cell: which boundary nodes are images of one another."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import lowest_linked, number_rows, spacing
from fehomog.support.checks import Array

TOLERANCE = 1e-6
"""How far a node may be from the image of its partner, relative to the size of the cell."""


@dataclass(frozen=True)
class Gluing:
    """Node i is node `source[i]`, moved by `shift[i]` periods."""

    source: Array
    shift: Array
    loose: Array  # for each boundary facet, whether it found no partner


def tolerance(mesh: MeshData) -> float:
    return TOLERANCE * np.ptp(mesh.points, axis=0).max() + mesh.rounding()


def extent(mesh: MeshData, lattice: Array) -> Array:
    """How many periods the mesh spans along each of them."""
    return np.ptp(mesh.points @ np.linalg.inv(lattice), axis=0)


def shifts(mesh: MeshData, lattice: Array) -> Array:
    """The moves by whole periods after which the mesh may touch itself, shortest first, from zero."""
    reach = np.floor(extent(mesh, lattice) + 0.01).astype(int)
    moves = np.array(list(product(*(range(n, -n - 1, -1) for n in reach))))
    return moves[np.argsort(np.abs(moves).sum(axis=1), kind="stable")]


def glue(mesh: MeshData, lattice: Array) -> Gluing:
    """Pair each boundary facet with the one that it faces, node for node, after a move by periods."""
    from scipy.spatial import KDTree

    boundary = mesh.boundary()
    nodes, normals = mesh.facet_nodes(*boundary), mesh.normals(*boundary)
    x = mesh.points[nodes]
    reach = np.minimum(tolerance(mesh), 0.25 * spacing(x))
    centres = x.mean(axis=1)
    tree = KDTree(centres)
    loose = np.ones(len(nodes), dtype=bool)
    links = [np.empty((2, 0), dtype=int)]
    for move in shifts(mesh, lattice)[1:] @ lattice:
        mine = np.flatnonzero(loose)
        distance, other = tree.query(centres[mine] + move, distance_upper_bound=2 * reach.max())
        mine, other = mine[np.isfinite(distance)], other[np.isfinite(distance)]
        gaps = np.linalg.norm(x[mine, :, None] + move - x[other, None], axis=3)
        fits = gaps.min(axis=2).max(axis=1) <= reach[mine]
        fits &= (normals[mine] * normals[other]).sum(axis=1) < 0
        partners = np.take_along_axis(nodes[other], gaps.argmin(axis=2), axis=1)
        links.append(np.array([nodes[mine][fits].ravel(), partners[fits].ravel()]))
        loose[mine[fits]] = loose[other[fits]] = False
    source = lowest_linked(len(mesh.points), *np.concatenate(links, axis=1))
    shift = np.rint((mesh.points - mesh.points[source]) @ np.linalg.inv(lattice)).astype(np.int64)
    return Gluing(source, shift, loose)


def torus_vertices(mesh: MeshData, gluing: Gluing) -> Array:
    """Each cell's vertices, numbered from 0 so that periodic images share a number."""
    return np.unique(gluing.source[mesh.corners], return_inverse=True)[1].reshape(mesh.corners.shape)


def tells_apart(mesh: MeshData, gluing: Gluing) -> bool:
    """Whether, on the torus, two vertices of a cell always differ and are joined in one way only."""
    pairs = mesh.corners[:, list(combinations(range(mesh.corners.shape[1]), 2))].reshape(-1, 2)
    glued = np.zeros(len(mesh.points), dtype=bool)
    glued[gluing.source[gluing.shift.any(axis=1)]] = True
    pairs = pairs[glued[gluing.source[pairs]].any(axis=1)]
    ends = gluing.source[pairs]
    way = np.sign(ends[:, :1] - ends[:, 1:])
    numbers, first = number_rows(np.sort(ends, axis=1))
    steps = way * (gluing.shift[pairs[:, 0]] - gluing.shift[pairs[:, 1]])
    return bool(way.all() and (steps == steps[first][numbers]).all())
