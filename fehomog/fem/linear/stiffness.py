"""The scalar Laplacian's matrix on each cell, and an order of the nodes that keeps its factor sparse."""

import numpy as np
from petsc4py import PETSc

from fehomog.fem.spaces.element import element, tabulate
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array


def _metrics(space: Space) -> tuple[Array, Array]:
    """The Laplacian on a cell is Σₖ metrics[cell, k] · ∇φ(k)·∇φ'(k). Returns them, and each k's table."""
    K, rule = space.inverse_jacobians(), space.element
    weights = space.by_cell(space.weights)
    if K.shape[1] == 1:
        weights = weights.sum(axis=1, keepdims=True) / rule.weights.sum()
    return np.einsum("cqai,cqbi,cq->cqab", K, K, weights, optimize=False), rule.gradients


def cell_matrices(space: Space) -> Array:
    """Of (∇u, ∇v), with shape (cells, nodes, nodes)."""
    (metrics, slopes), nodes = _metrics(space), len(space.element.nodes)
    if metrics.shape[1] == 1:
        table = np.einsum("q,qma,qnb->abmn", space.element.weights, slopes, slopes, optimize=True)
        flat = metrics.reshape(len(metrics), space.dim**2) @ table.reshape(space.dim**2, nodes**2)
        return flat.reshape(len(metrics), nodes, nodes)
    matrices, step = np.empty((len(metrics), nodes, nodes)), max(1, 200_000 // slopes.size)
    slopes = slopes.transpose(1, 0, 2)  # (node, point, axis)
    for start in range(0, len(metrics), step):
        fluxes = (metrics[start : start + step] @ slopes.transpose(1, 2, 0)).reshape(
            -1, slopes[0].size, nodes
        )
        np.matmul(slopes.reshape(nodes, -1), fluxes, out=matrices[start : start + step])
    return matrices


def diagonal(space: Space) -> Array:
    """Of the matrix of (∇u, ∇v), at the owned nodes. Collective."""
    metrics, slopes = _metrics(space)
    table = slopes[..., None] * slopes[..., None, :]
    if metrics.shape[1] == 1:
        table = np.tensordot(space.element.weights, table, axes=1)[None]
    local = space.local_zeros(1)
    by_cell = np.tensordot(metrics, table, axes=((1, 2, 3), (0, 2, 3)))
    local[:, 0] = np.bincount(space.dofmap.ravel(), by_cell.ravel(), len(local))
    return space.summed(local)[:, 0]


def elimination_order(space: Space, last: Array) -> Array:
    """This rank's nodes, ending in those that the mask `last` marks.

    Only the vertices are dissected. Any other node goes just before the first of those that surround it.
    """
    linear = element(space.mesh.cell, 1).ufl.basix_element
    corners, inner = space.dofmap[:, : linear.dim], np.zeros(len(last), dtype=bool)
    inner[corners] = True
    inner &= ~last
    count = int(inner.sum())
    vertex = np.where(inner, np.cumsum(inner) - 1, count)[corners]
    turn = np.arange(count + 1)
    if count > 1:
        pairs = (vertex[:, :, None] * (count + 1) + vertex[:, None]).ravel()
        pairs.sort()
        rows, columns = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], count + 1)
        rows, columns = (part[(rows < count) & (columns < count)] for part in (rows, columns))
        turn[_dissected(np.searchsorted(rows, np.arange(count + 1)), columns)] = np.arange(count)
    keys, turns = np.full(len(last), count * 16), turn[vertex]
    for node, around in enumerate(tabulate(linear, space.element.nodes)[0] > 1e-9):
        keys[space.dofmap[:, node]] = turns[:, around].min(axis=1) * 16 - around.sum()
    keys[last] = count * 16 + 1
    return np.argsort(keys, kind="stable")


def _dissected(starts: Array, columns: Array) -> Array:
    csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.ones(len(columns)))
    graph = PETSc.Mat().createAIJ(len(starts) - 1, csr=csr, comm=PETSc.COMM_SELF)
    rows, _ = orders = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd")
    order = rows.getIndices()
    for part in (graph, *orders):
        part.destroy()
    return order
