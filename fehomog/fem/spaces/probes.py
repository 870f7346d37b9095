"""Values of distributed functions at points that every rank knows."""

from typing import Any

import basix
import dolfinx
import numpy as np

from fehomog.fem.spaces.element import outside, tabulate
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.space import Space
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.parallel import total

_CHUNK = 20_000


def read_points(key: str, points: Any, dim: int) -> Array:
    """A user's points, with shape (N, dim). One point, or in 1D a list of numbers, will also do."""
    x = checks.numbers(key, points)
    if x.ndim < 2 and (dim == 1 or x.size in (0, dim)):
        return x.reshape(-1, dim)
    if x.ndim == 2 and x.shape[1] == 3 and not x[:, dim:].any():  # as DOLFINx has them
        return x[:, :dim]
    if x.ndim != 2 or x.shape[1] != dim:
        raise InputError(f"{key}: expected a list of points with {dim} coordinates each, got shape {x.shape}")
    return x


class Located:
    """Points, each in one cell of one rank. `found` marks those within `slack` cell widths of the mesh."""

    def __init__(self, mesh: Mesh, x: Array, slack: float = 1e-8) -> None:
        self._mesh, self._count = mesh, len(x)
        point, cell, X = _in_grid(mesh, x) if mesh.grid else _in_cells(mesh, x, slack)
        distance = outside(mesh.cell, X)
        best = np.lexsort((distance, point))
        best = best[np.diff(point[best], prepend=-1) > 0]
        distances = np.full(len(x), np.inf)
        distances[point[best]] = distance[best]
        everyone = np.array(mesh.comm.allgather(distances)) if mesh.comm.size > 1 else distances[None]
        self.found: Array = everyone.min(axis=0) <= slack
        mine = best[(self.found & (everyone.argmin(axis=0) == mesh.comm.rank))[point[best]]]
        self._point, self._cell, self._X = point[mine], cell[mine], X[mine]

    def values(self, space: Space, vector: Array, gradient: bool = False) -> Array:
        """A vector's values (N, components), or its gradients (N, components, dim). Zero where not found."""
        local, mesh = space.with_ghosts(vector), self._mesh
        result = np.zeros((self._count, vector.shape[1], *[mesh.dim] * gradient))
        for start in range(0, len(self._point), _CHUNK):
            point, cell, X = (a[start : start + _CHUNK] for a in (self._point, self._cell, self._X))
            values, gradients = tabulate(space.element.ufl.basix_element, X)
            nodal = local[space.dofmap[cell]]
            if gradient:
                inverse = np.linalg.inv(_map(mesh, cell, X)[1])
                result[point] = np.einsum("pnc,pna->pca", nodal, gradients) @ inverse
            else:
                result[point] = np.einsum("pnc,pn->pc", nodal, values)
        return total(mesh.comm, result)

    def hessians(self, space: Space, w: Array) -> Array:
        """sym Dw."""
        Dw = self.values(space, w, gradient=True)
        return (Dw + Dw.swapaxes(1, 2)) / 2


def _map(mesh: Mesh, cell: Array, X: Array) -> tuple[Array, Array]:
    """The image of one reference point in each cell, and the Jacobian there."""
    nodes = mesh.nodes(cell)
    values, gradients = tabulate(mesh.geometry, X)
    return np.einsum("pn,pni->pi", values, nodes), np.einsum("pna,pni->pia", gradients, nodes - nodes[:, :1])


def _in_grid(mesh: Mesh, x: Array) -> tuple[Array, Array, Array]:
    assert mesh.grid
    box, X = [], np.empty_like(x)
    for axis, nodes in enumerate(mesh.grid.nodes):
        inside = np.clip(x[:, axis], nodes[0], nodes[-1])
        along = np.where(np.abs(inside - x[:, axis]) <= 1e-12 * np.ptp(nodes), inside, x[:, axis])
        box.append(np.clip(np.searchsorted(nodes, along, side="right") - 1, 0, len(nodes) - 2))
        X[:, axis] = (along - nodes[box[-1]]) / np.diff(nodes)[box[-1]]
    original = mesh.native.topology.original_cell_index[: mesh.count]  # a run of numbers, in some order
    place = np.ravel_multi_index(box, mesh.grid.shape) - (original.min() if mesh.count else 0)
    point = np.flatnonzero((place >= 0) & (place < mesh.count))
    return point, np.argsort(original)[place[point]], X[point]


def _in_cells(mesh: Mesh, x: Array, slack: float) -> tuple[Array, Array, Array]:
    """Every cell that might hold each point, with the point's reference coordinates in it."""
    width = float(np.ptp(mesh.nodes(), axis=1).max(initial=0.0))
    owned = np.arange(mesh.count, dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(mesh.native, mesh.dim, padding=slack * width, entities=owned)
    hits = dolfinx.geometry.compute_collisions_points(tree, np.pad(x, ((0, 0), (0, 3 - mesh.dim))))
    point, cell = np.arange(len(x)).repeat(np.diff(hits.offsets)), hits.array
    X = np.tile(basix.geometry(basix.CellType[mesh.cell]).mean(axis=0), (len(point), 1))
    active = np.arange(len(point))
    for _ in range(12):  # Newton's method; it may fail far outside a curved cell
        image, J = _map(mesh, cell[active], X[active])
        J[np.linalg.det(J) == 0] = np.eye(mesh.dim)
        step = np.linalg.solve(J, (x[point[active]] - image)[:, :, None])[:, :, 0]
        X[active] += step
        active = active[(np.abs(step).max(axis=1) > 1e-9) & (outside(mesh.cell, X[active]) < 1)]
    X[active] = 2.0
    return point, cell, X
