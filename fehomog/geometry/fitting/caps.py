"""Caps that a surface pushes through a wall or an earlier interface, between that one's vertices.

Elsewhere bending takes a cap in. Here the facet cannot give way, so the cap needs a vertex of its own.
So does the neck where a surface comes close, since a cell across it could not be bent.
"""

from itertools import combinations, permutations

import numpy as np

from fehomog.geometry.fitting.crossings import Sides
from fehomog.geometry.fitting.facets import Frame
from fehomog.support.checks import Array

_RIM = 1e-3  # of an edge: a cap whose top is closer to an end has no volume to speak of
_SHALLOW = 1e-5  # a cap that is less deep has none either, relative to the level in the cell
_NECK = 0.5  # of the gap at the vertices; a neck that is wider needs no vertex


def caps(sides: Sides, size: int) -> tuple[Array, Array, Array, Array]:
    """Edges to split, their starts and places: in caps on edges (`size` 2), or toward those on faces (3).

    Last comes whether the surface just touches that place.
    """
    mesh, cells, offsets = sides.mesh, sides.cells, sides.offsets
    middles = sides.level(mesh.nodes[cells, mesh.dim + 1 :]) - sides.target[:, None]
    # The level as a quadratic form in the barycentric coordinates, and the edge between each two vertices.
    forms = offsets[:, :, None] * np.eye(mesh.dim + 1)
    edges = np.zeros(forms.shape, dtype=int)
    for i, j in (mesh.edge_ends.T, mesh.edge_ends.T[::-1]):
        forms[:, i, j], edges[:, i, j] = 2 * middles - (offsets[:, i] + offsets[:, j]) / 2, mesh.edges[cells]
    parts = np.array(list(combinations(range(mesh.dim + 1), size)))
    signs, held = np.sign(offsets[:, parts]), _held(sides, edges)
    row, part = np.nonzero(
        (np.ptp(signs, axis=2) < 2) & held[edges[:, parts, np.roll(parts, 1, 1)]].all(axis=2)
    )
    corners, side = parts[part], np.sign(signs[row, part].sum(axis=1))
    scale = np.abs(forms[row]).max(axis=(1, 2)) + 1e-300
    forms = forms[row[:, None, None], corners[:, :, None], corners[:, None]] / scale[:, None, None]
    tops = np.linalg.pinv(forms, _SHALLOW, hermitian=True).sum(axis=2)  # where the form is stationary
    tops /= tops.sum(axis=1, keepdims=True) + 1e-300
    inside = (tops > _RIM).all(axis=1) & (np.abs(forms).max(axis=(1, 2)) > _SHALLOW)
    row, corners, side, scale, tops = (a[inside] for a in (row, corners, side, scale, tops))
    X = np.einsum("pk,pkd->pd", tops, mesh.shape.vertices[corners])
    depth = sides.level(mesh.shape.values(X)[:, None] @ mesh.nodes[cells[row]], row)[:, 0] - sides.target[row]
    chord = (side == 0) & (size == 2) & ~sides.opaque[row]
    room = np.abs(offsets[row[:, None], corners]).min(axis=1)
    poked = np.flatnonzero(chord | (side * depth < _NECK * room - _SHALLOW * scale))
    touching = np.abs(depth) < _SHALLOW * scale
    found, first = np.unique(edges[row, corners[:, 0], corners[:, 1]][poked], return_index=True)
    row, corners, tops, touching = (a[poked[first]] for a in (row, corners, tops, touching))
    return (
        found,
        mesh.vertices[cells[row], corners[:, 0]],
        tops[:, 1] / tops[:, :2].sum(axis=1),
        touching & (size == 2),
    )


def _held(sides: Sides, edges: Array) -> Array:
    """The edges of walls and interfaces, but for those that can give way to the surface within one."""
    frame, offsets = Frame(sides.mesh, sides.regions), sides.offsets
    holds = (frame.surfaces + sides.mesh.dim - np.einsum("nii->n", frame.freedom).round())[
        sides.mesh.vertices.max() + 1 :
    ]
    beside = np.zeros((len(holds), 3), dtype=bool)  # the sides that its held faces reach
    for i, j, k in permutations(range(4), 3) if sides.mesh.dim == 3 else ():
        face = holds[edges[:, i, k]] * holds[edges[:, j, k]] > 0
        beside[edges[face, i, j], np.sign(offsets[face, k]).astype(int)] = True
    return holds > (beside[:, 1] & beside[:, -1])
