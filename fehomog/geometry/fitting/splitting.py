"""Splitting edges at any place. The geometry of curved cells stays as it is."""

import numpy as np

from fehomog.geometry.triangulation import Triangulation
from fehomog.support.checks import Array


def split(mesh: Triangulation, edges: Array, starts: Array, places: Array) -> tuple[Triangulation, Array]:
    """The mesh with the `edges` split at the shares `places` from the vertices `starts`, and the parents.

    All cells take the edges from last to first, so the mesh conforms.
    """
    rank, count = np.full(mesh.edges.max() + 1, -1), mesh.vertices.max() + 1
    rank[edges] = np.arange(len(edges))
    state, done, ends = (
        [mesh.vertices, mesh.nodes, np.arange(len(mesh)), rank[mesh.edges]],
        [],
        mesh.edge_ends,
    )
    linear = np.column_stack([1 - mesh.shape.nodes.sum(axis=1), mesh.shape.nodes])
    while len(state[0]):
        whole = state[3].max(axis=1) < 0
        done.append([part[whole] for part in state[:3]])
        vertices, nodes, parents, todo = (part[~whole].repeat(2, axis=0) for part in state)
        index, crossing, pair = np.arange(len(todo)), todo.max(axis=1), ends[todo.argmax(axis=1)]
        t = np.where(vertices[index, pair[:, 0]] == starts[crossing], places[crossing], 1 - places[crossing])
        moved = pair[index, index % 2]
        corners = np.tile(np.eye(mesh.dim + 1), (len(todo), 1, 1))
        corners[index[:, None], moved[:, None], pair] = np.column_stack([1 - t, t])
        b = linear @ corners  # the new nodes, in barycentric coordinates
        weights = np.concatenate([b * (2 * b - 1), 4 * b[..., ends].prod(axis=3)], axis=2)
        vertices[index, moved] = count + crossing
        todo[(ends == moved[:, None, None]).any(axis=2)] = -1
        state = [vertices, weights @ nodes, parents, todo]
    vertices, nodes, parents = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(parents, kind="stable")
    return Triangulation(vertices[order], nodes[order], mesh.phases[parents[order]]), parents[order]
