"""The Dirichlet condition: u = g, and so the tangential part of w = ∇u is that of ∇g."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import basix
import dolfinx
import numpy as np

from fehomog.fem.spaces.element import element, tabulate
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.space import Space
from fehomog.geometry.outline import CORNER_ANGLE, Outline, held_in
from fehomog.support.checks import Array
from fehomog.support.parallel import largest, together

type Data = Callable[[Array], Array]


class _Side(NamedTuple):
    """The boundary facets that have the same number in their cells."""

    number: int
    cells: Array
    vertices: Array  # of the facet, in the cell's numbering
    normal: Array  # outward, on the reference cell


def _sides(mesh: Mesh) -> Iterator[_Side]:
    """Collective."""
    shape, dim = basix.CellType[mesh.cell], mesh.dim
    reference, facets = basix.geometry(shape), basix.topology(shape)[dim - 1]
    if not mesh.grid:
        topology = mesh.native.topology
        topology.create_connectivity(dim - 1, dim)
        of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, len(facets))[: mesh.count]
        exterior = np.isin(of_cells, dolfinx.mesh.exterior_facet_indices(topology))
    for number, vertices in enumerate(facets):
        edges = reference[vertices[1:]] - reference[vertices[0]]
        normal = np.linalg.svd(np.vstack([edges, np.zeros(dim)]))[2][-1]
        normal *= np.sign(normal @ (reference[vertices[0]] - reference.mean(axis=0)))
        if mesh.grid:
            axis = np.abs(normal).argmax()
            on_side = mesh.boxes[axis] == (mesh.grid.shape[axis] - 1 if normal[axis] > 0 else 0)
        else:
            on_side = exterior[:, number]
        yield _Side(number, np.flatnonzero(on_side), np.array(vertices), normal)


def _facet_nodes(space: Space, side: _Side) -> list[int]:
    return space.element.ufl.basix_element.entity_closure_dofs[space.dim - 1][side.number]


def _points(mesh: Mesh, side: _Side, X: Array) -> Array:
    """Where g is taken, for reference points in the cells of a side."""
    nodes = mesh.nodes(side.cells)
    return held_in(mesh.push(X, side.cells), nodes, nodes[:, side.vertices])


def _normals(mesh: Mesh, side: _Side, X: Array) -> tuple[Array, Array]:
    """The unit normals, and dX/dx, at reference points on the facets."""
    inverse = np.linalg.inv(mesh.jacobians(X, side.cells))
    normals = side.normal @ inverse
    return normals / np.linalg.norm(normals, axis=2, keepdims=True), inverse


def outline_of(mesh: Mesh) -> Outline:
    """The whole boundary, on every rank. Collective."""
    reference, topology, parts = basix.geometry(basix.CellType[mesh.cell]), mesh.native.topology, []
    vertices = topology.connectivity(mesh.dim, 0).array.reshape(-1, len(reference))
    for side in _sides(mesh):
        local, X = vertices[side.cells][:, side.vertices], reference[side.vertices]
        numbers = topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)
        parts.append((numbers, mesh.nodes(side.cells)[:, side.vertices], _normals(mesh, side, X)[0]))
    everyone = [part for theirs in mesh.comm.allgather(parts) for part in theirs]
    numbers, points, normals = map(np.concatenate, zip(*everyone, strict=True))
    return Outline(np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape), points, normals)


def hole_numbers(space: Space) -> Array:
    """For each owned node, the number of the hole that it lies on, or -1. Collective."""
    sums, sides, holes = space.local_zeros(2), list(_sides(space.mesh)), outline_of(space.mesh).holes
    start = space.comm.exscan(sum(len(side.cells) for side in sides)) or 0
    for side in sides:
        dofs = space.dofmap[side.cells][:, _facet_nodes(space, side)]
        sums[dofs, 0], sums[dofs, 1] = 1, 1 + holes[start : start + len(dofs), None]
        start += len(dofs)
    count, numbers = space.summed(sums).T
    return np.rint(numbers / np.maximum(count, 1)).astype(int) - 1


def boundary_values(space: Space, g: Data) -> tuple[Array, Array]:
    """Which owned nodes are on the boundary, and a vector that has g there and zero elsewhere."""
    sums, sides = space.local_zeros(2), list(_sides(space.mesh))
    with together(space.comm):
        for side in sides:
            nodes = _facet_nodes(space, side)
            x = _points(space.mesh, side, space.element.nodes[nodes]).reshape(-1, space.dim)
            sums[space.dofmap[side.cells][:, nodes].ravel()] = np.column_stack([np.ones(len(x)), g(x)])
    count, values = space.summed(sums).T
    return count > 0, (values / np.maximum(count, 1))[:, None]


def boundary_errors(space: Space, u: Array, g: Data) -> Array:
    """For each cell, the largest |u - g| on the boundary, at many more points than u has nodes there."""
    mesh, linear = space.mesh, element(space.mesh.cell, 1).ufl.basix_element
    local, sides, worst = space.with_ghosts(u)[:, 0], list(_sides(mesh)), np.zeros(mesh.count)
    kind = basix.cell.subentity_types(linear.cell_type)[mesh.dim - 1][0]
    with together(space.comm):
        for side in sides if mesh.dim > 1 else []:
            corners = linear.points[side.vertices]
            lattice = basix.create_lattice(kind, 2 * space.degree + 3, basix.LatticeType.equispaced, True)
            X = corners[0] + lattice @ (corners[1 : mesh.dim] - corners[0])
            values = local[space.dofmap[side.cells]] @ tabulate(space.element.ufl.basix_element, X)[0].T
            exact = g(_points(mesh, side, X).reshape(-1, mesh.dim))
            np.maximum.at(worst, side.cells, np.abs(values - exact.reshape(values.shape)).max(axis=1))
    return worst


class Tangential:
    """The boundary condition on w, node by node.

    Enforcing w·t facet by facet on a polygon that stands for a curve would fix all of w at every
    vertex, and converge to a wrong answer. So where the boundary turns by less than `angle`
    the facets' normals are averaged. If they may stand for a curve, which `faceted` says, they are also
    interpolated in between. Other corners fix all of w.

    Attributes:
        free: Each owned node's projector on the directions that are not fixed. None in 1D.
        values: The fixed part of w.
        gap: How far the flat facets lie from the curve that they are taken to stand for.
    """

    def __init__(self, space: Space, g: Data, faceted: bool = False, angle: float = CORNER_ANGLE) -> None:
        self.free: Array | None = None
        self.values, self.gap = np.zeros((space.owned, space.dim)), 0.0
        if space.dim == 1:
            return
        self._space, mesh, dim = space, space.mesh, space.dim
        self._angle = angle
        self._sides = list(_sides(mesh))
        self._dofs = [space.dofmap[side.cells][:, _facet_nodes(space, side)] for side in self._sides]
        with together(space.comm):
            parts = [self._on_side(side, g) for side in self._sides]
        normals, slopes, widths = (list(part) for part in zip(*parts, strict=True))
        mean, smooth = self._average(normals, widths)
        if faceted:
            normals = self._interpolate(normals, widths, mean, smooth)
            mean, smooth = self._average(normals, widths)

        tangents = [np.eye(dim) - n[..., None] * n[..., None, :] for n in normals]
        count = self._sum([np.ones(n.shape[:2]) for n in normals])
        on = np.flatnonzero(count > 0)
        mean, smooth = mean[on], smooth[on]
        self.free = np.tile(np.eye(dim), (space.owned, 1, 1))
        self.free[on] = smooth[:, None, None] * mean[:, :, None] * mean[:, None, :]
        slope = self._sum(slopes)[on] / count[on, None]
        # At a corner, the facets' tangential derivatives together determine the whole gradient.
        matrix = self._sum(tangents)[on]
        known = self._sum([(T @ s[..., None])[..., 0] for T, s in zip(tangents, slopes, strict=True)])[on]
        inverse = np.linalg.pinv(matrix[~smooth], 1e-10, hermitian=True)  # but not at the tip of a slit
        slope[~smooth] = (inverse @ known[~smooth][:, :, None])[:, :, 0]
        self.values[on] = slope - (self.free[on] @ slope[:, :, None])[:, :, 0]

    def _on_side(self, side: _Side, g: Data) -> tuple[Array, Array, Array]:
        """At the facets' nodes: the unit normals, and ∇g; and each facet's width."""
        space, mesh = self._space, self._space.mesh
        X = space.element.nodes[_facet_nodes(space, side)]
        normals, inverse = _normals(mesh, side, X)
        richer = element(mesh.cell, space.degree + 2)
        x = _points(mesh, side, richer.nodes)
        values = g(x.reshape(-1, space.dim)).reshape(x.shape[:2])
        reference = np.tensordot(
            values - values[:, :1], tabulate(richer.ufl.basix_element, X)[1], axes=(1, 1)
        )
        corners = mesh.push(basix.geometry(basix.CellType[mesh.cell])[side.vertices], side.cells)
        widths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        return normals, np.einsum("fna,fnai->fni", reference, inverse), widths

    def _sum(self, parts: list[Array]) -> Array:
        """For each owned node, the sum over its facets of arrays of shape (facets, nodes, …)."""
        shape = parts[0].shape[2:]
        local = self._space.local_zeros(int(np.prod(shape)))
        for dofs, part in zip(self._dofs, parts, strict=True):
            np.add.at(local, dofs.ravel(), part.reshape(-1, local.shape[1]))
        return self._space.summed(local).reshape(-1, *shape)

    def _average(self, normals: list[Array], widths: list[Array]) -> tuple[Array, Array]:
        """Each owned node's mean normal, and whether the boundary is smooth there."""
        # With these weights the mean is exact on a circle, however unevenly it is divided.
        mean = self._sum([n / width[:, None, None] for n, width in zip(normals, widths, strict=True)])
        length = np.linalg.norm(mean, axis=1)
        on = length > 0
        mean[on] /= length[on, None]
        spread = np.linalg.eigvalsh(self._sum([n[..., None] * n[..., None, :] for n in normals])[on])
        # At a very sharp corner the normals are nearly parallel too, but opposed.
        smooth = (self._sum(normals) ** 2).sum(axis=1) > self._sum([n[..., 0] ** 0 for n in normals]) ** 2 / 2
        smooth &= on
        smooth[on] &= spread[:, -2] < np.tan(np.radians(self._angle / 2)) ** 2 * spread[:, -1]
        return mean, smooth

    def _interpolate(
        self, normals: list[Array], widths: list[Array], mean: Array, smooth: Array
    ) -> list[Array]:
        """Normals that vary linearly along each flat facet, between those of its vertices."""
        space, result, gap = self._space, [], 0.0
        at_nodes = space.with_ghosts(mean * smooth[:, None])
        linear = element(space.mesh.cell, 1).ufl.basix_element
        for side, normal, width in zip(self._sides, normals, widths, strict=True):
            nodes = _facet_nodes(space, side)
            own = normal[:, [nodes.index(vertex) for vertex in side.vertices]]
            ends = at_nodes[space.dofmap[side.cells][:, side.vertices]]
            ends = np.where(ends.any(axis=2, keepdims=True), ends, own)
            blend = tabulate(linear, space.element.nodes[nodes])[0][:, side.vertices] @ ends
            result.append(blend / np.linalg.norm(blend, axis=2, keepdims=True))
            turn = np.linalg.norm(ends - own, axis=2).max(axis=1)
            gap = max(gap, np.max(width * turn * (turn > 1e-9) / 4, initial=0.0))
        self.gap = largest(space.comm, gap)
        return result
