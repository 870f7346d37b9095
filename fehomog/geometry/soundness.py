"""Checks that a mesh is fit for finite elements: valid cells that meet face to face."""

import numpy as np

from fehomog.geometry.locate import Locator
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import number_entities
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError

CONFORM = "in gmsh, join the parts with BooleanFragments or Coherence before meshing"


def check_mesh(key: str, mesh: MeshData) -> None:
    """Refuse a mesh with flat, tangled or overlapping cells, or with cells that do not conform."""
    if not np.isfinite(mesh.points).all():
        raise InputError(f"{key}: the coordinates of its nodes must be finite, not NaN")
    bad = np.flatnonzero(quality(mesh) < 1e-10)
    if len(bad):
        raise InputError(
            f"{key}: the cell at {cell_text(mesh, bad[0])} is degenerate or tangled: its Jacobian vanishes"
            f" or changes sign ({len(bad)} such in all); refine there, or optimise the mesh"
        )
    _check_neighbours(key, mesh)
    boundary = mesh.boundary()
    probes = beyond(mesh, *boundary, 1e-5)
    clear = ((probes - beyond(mesh, *boundary, 0)) * mesh.normals(*boundary)).sum(axis=1) > mesh.rounding()
    covered = clear & (Locator(mesh).find(probes)[1] >= 0)
    if covered.any():
        raise InputError(
            f"{key}: the mesh is not conforming at {point_text(probes[covered.argmax()])}: cells overlap,"
            f" or meet without sharing their nodes; {CONFORM}"
        )


def cell_text(mesh: MeshData, cell: int) -> str:
    """Where a cell is, for messages."""
    return point_text(mesh.points[mesh.corners[cell]].mean(axis=0))


def quality(mesh: MeshData) -> Array:
    """Each cell's least Jacobian on a grid of points over its greatest: 0 if flat, negative if tangled."""
    nodes = mesh.points[mesh.cells]
    nodes = nodes - nodes[:, :1]
    reference = mesh.shape
    X = reference.centre[None] if reference.simplex and mesh.order == 1 else reference.grid(2 * mesh.order)
    low, high = np.full(len(nodes), np.inf), np.full(len(nodes), -np.inf)
    for gradient in reference.gradients(X):
        determinant = np.linalg.det(gradient @ nodes)
        low, high = np.minimum(low, determinant), np.maximum(high, determinant)
    greatest = np.maximum(high, -low)
    solid = greatest > 1e-13 * np.ptp(nodes, axis=1).prod(axis=1)
    return np.divide(np.maximum(low, -high), greatest, out=np.zeros(len(nodes)), where=solid)


def beyond(mesh: MeshData, cell: Array, local: Array, step: float) -> Array:
    """A point `step` cells outside each of some facets, and off centre to miss other cells' edges."""
    reference = mesh.shape
    weights = np.sqrt([2.0, 3.0, 5.0, 7.0])[: reference.facets.shape[1]]
    X = weights / weights.sum() @ reference.vertices[reference.facets] + step * reference.normals
    return mesh.mapped(X, cell)[np.arange(len(cell)), local]


def _check_neighbours(key: str, mesh: MeshData) -> None:
    """Each inner facet must have one cell on either side, and the two must agree on its nodes."""
    reference, facets = mesh.shape, mesh.facets
    cells = np.arange(len(facets))
    counts = np.bincount(facets.ravel())
    sums = np.zeros((len(counts), mesh.dim))
    for k, column in enumerate(facets.T):
        np.add.at(sums, column, mesh.normals(cells, np.full_like(cells, k)))
    folded = (counts > 2) | ((counts == 2) & (np.linalg.norm(sums, axis=1) > 1.5))
    if folded.any():
        place = cell_text(mesh, int(folded[facets].any(axis=1).argmax()))
        raise InputError(f"{key}: the mesh is tangled at {place}: neighbouring cells overlap")
    if mesh.order == 2:
        entities = number_entities(mesh.corners, reference.entities)
        node, entity = np.empty(entities.max() + 1, dtype=int), np.empty(len(mesh.points), dtype=int)
        node[entities], entity[mesh.cells] = mesh.cells, entities
        torn = ((node[entities] != mesh.cells) | (entity[mesh.cells] != entities)).any(axis=1)
        if torn.any():
            raise InputError(
                f"{key}: the mesh is not conforming at {cell_text(mesh, int(torn.argmax()))}:"
                " neighbouring cells disagree on the nodes of a shared edge or face"
            )
