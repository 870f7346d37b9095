"""A periodic mesh that is too thin for a torus, cut across its thickness only."""

from itertools import product

import numpy as np

from fehomog.geometry.matching import Gluing
from fehomog.geometry.meshdata import MeshData, merged
from fehomog.geometry.numbering import lowest_linked, number_entities
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.support.checks import Array

_LONG = 0.499  # of a period; two edges that are shorter cannot join the same vertices round the torus


def cut_across(mesh: MeshData, gluing: Gluing, lattice: Array) -> MeshData:
    """The mesh with those edges cut that span half a period or more; if that is none or all, refined."""
    pairs = np.array([entity for entity in mesh.shape.entities if len(entity) == 2])
    edges = number_entities(mesh.corners, pairs.tolist())
    ends = mesh.points[mesh.corners[:, pairs]] @ np.linalg.inv(lattice)
    spans = np.abs(ends[:, :, 1] - ends[:, :, 0]).max(axis=2)
    if not spans.min() < _LONG < spans.max():
        return mesh.refined()
    # An edge and its periodic images have the same first vertex on the torus, and the same direction.
    sources, steps = (
        gluing.source[mesh.corners[:, pairs]],
        np.diff(gluing.shift[mesh.corners[:, pairs]], axis=2)[:, :, 0],
    )
    way = np.sign(np.diff(sources, axis=2) * 27 + steps @ 3 ** np.arange(mesh.dim)[:, None])
    keys = np.concatenate([np.sort(sources, axis=2), way * steps], axis=2)
    images = np.unique(keys.reshape(edges.size, -1), axis=0, return_inverse=True)[1].reshape(edges.shape)
    if mesh.shape.simplex:
        longest = np.zeros(images.max() + 1)
        np.maximum.at(longest, images, spans)
        rank = np.argsort(np.argsort(longest, kind="stable"))
        whole = Refinement.of(Triangulation.of(mesh)).cut(rank[images], np.sort(longest) > _LONG).mesh
        return merged(mesh.cell_type, mesh.order, whole.nodes, whole.phases, mesh.names)
    return _layers(mesh, images, pairs, spans)


def _layers(mesh: MeshData, edges: Array, pairs: Array, spans: Array) -> MeshData:
    """Opposite edges of a box are cut alike, so a cut runs through a whole layer of boxes."""
    axis = np.abs(np.diff(mesh.shape.vertices[pairs], axis=1)[:, 0]).argmax(axis=1)
    first = np.array([np.argmax(axis == k) for k in range(mesh.dim)])
    layer = lowest_linked(edges.max() + 1, edges.ravel(), edges[:, first[axis]].ravel())[edges]
    longest = np.zeros(edges.max() + 1)
    np.maximum.at(longest, layer, spans)
    counts = np.ceil(longest[layer[:, first]] / _LONG).astype(int)
    nodes, phases = [], []
    for parts in np.unique(counts, axis=0):
        which = np.flatnonzero((counts == parts).all(axis=1))
        for place in product(*map(range, parts)):
            nodes.append(mesh.mapped((mesh.shape.nodes + place) / parts, which))
            phases.append(mesh.phases[which])
    return merged(mesh.cell_type, mesh.order, np.concatenate(nodes), np.concatenate(phases), mesh.names)
