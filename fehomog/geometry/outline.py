"""The boundary of a mesh: its corners, edges and holes, and the weight that the scheme needs there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fehomog.geometry.numbering import lowest_linked, number_entities, number_rows
from fehomog.geometry.piecewise import batches
from fehomog.geometry.shapes import shape
from fehomog.geometry.triangulation import Triangulation
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError

CORNER_ANGLE = 35.0  # degrees; facets that turn by less may stand for a curve
_FLAT = 1e-3  # radians; a kink's effect on u is about the square of this, and rounded coordinates make some
_KINK = 0.1  # radians; curved facets that follow a smooth curve meet at less, unless they bend far
_POWER = 1.8  # of the distance: it admits solutions like r^λ for λ > 0.1, and at 2 would admit jumps of u
_DIGITS = 2e-15  # relative to the coordinates: what mapping and repeated bisection may lose
_REACH = 0.25  # of the weight, in diameters


def boundary_facets(mesh: Triangulation) -> tuple[Array, Array]:
    """The facets that belong to one cell only, as that cell and the facet's place in it."""
    facets = number_entities(mesh.vertices, mesh.shape.facets.tolist())
    cell, local = np.nonzero(np.bincount(facets.ravel())[facets] == 1)
    return cell, local


def boundary_nodes(mesh: Triangulation) -> Array:
    """Which vertices and edges of each cell lie on the boundary, in the order of the second-order nodes."""
    cell, local = boundary_facets(mesh)
    numbers = np.hstack([mesh.vertices, mesh.vertices.max() + 1 + mesh.edges])
    return np.isin(numbers, numbers[cell[:, None], shape(mesh.cell_type, 2).facet_nodes[local]])


def held_in(x: Array, nodes: Array, facet: Array) -> Array:
    """Points of boundary cells, none of which round-off leaves outside, where g may jump or have no value.

    Each row has one cell's points, its `nodes`, and the vertices of its `facet` on the boundary. Points on a
    facet across an axis are put exactly on it. All others move toward the cell's centre by a few last digits.
    """
    low, high, centre = (f(nodes, axis=1, keepdims=True) for f in (np.min, np.max, np.mean))
    noise, middle = _DIGITS * np.maximum(-low, high).max(axis=2, keepdims=True), facet[:, :1]
    on = (np.ptp(facet, axis=1, keepdims=True) == 0) & (np.abs(x - middle) <= noise)
    x = np.where(on, middle, np.where(np.abs(x.clip(low, high) - x) <= noise, x.clip(low, high), x))
    depth = np.linalg.svd(nodes - centre, compute_uv=False)[:, -1, None, None] / nodes.shape[1]
    share = np.minimum(noise / (depth + 1e-300), 0.05) * ~on.any(axis=2, keepdims=True)
    return x + share * (centre - x) + 0.0  # and never -0, which atan2 tells from 0


class Ridges(NamedTuple):
    """Where two facets meet: vertices in 2D, edges in 3D."""

    facets: Array  # (ridges, 2)
    vertices: Array  # (ridges, dim - 1)
    ends: Array  # (ridges, 2, dim), the same twice in 2D
    turn: Array  # the angle between the normals; negative at a re-entrant corner


@dataclass(frozen=True, eq=False)
class Outline:
    """All boundary facets of a mesh in 2D or 3D, by their vertices in Basix's order."""

    vertices: Array  # (facets, vertices), numbered from 0
    points: Array  # (facets, vertices, dim)
    normals: Array  # likewise; outward

    @cached_property
    def _bends(self) -> Array:
        """About the angle by which the normal turns within each facet."""
        return np.linalg.norm(np.ptp(self.normals, axis=1), axis=1)

    @property
    def curved(self) -> bool:
        return bool(self._bends.max() > _FLAT)

    @cached_property
    def _sizes(self) -> Array:
        return np.linalg.norm(np.ptp(self.points, axis=1), axis=1)

    @cached_property
    def ridges(self) -> Ridges:
        size, dim = self.points.shape[1:]
        local = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}[size]
        vertices = np.sort(self.vertices[:, local].reshape(-1, dim - 1), axis=1)
        pairs = np.argsort(number_rows(vertices)[0], kind="stable").reshape(-1, 2)
        normals = self.normals[:, local].mean(axis=2).reshape(-1, dim)[pairs]
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        ends = self.points[:, local].reshape(-1, dim - 1, dim)[pairs[:, 0]][:, [0, -1]]
        facets = pairs // len(local)
        turn = 2 * np.arcsin(np.minimum(np.linalg.norm(normals[:, 0] - normals[:, 1], axis=1) / 2, 1))
        beyond = ((self.points[facets[:, 1]].mean(axis=1) - ends[:, 0]) * normals[:, 0]).sum(axis=1)
        concave = beyond > -1e-9 * self._sizes[facets[:, 1]]
        return Ridges(facets, vertices[pairs[:, 0]], ends, np.where(concave, -turn, turn))

    @cached_property
    def sharp(self) -> Array:
        """Which ridges are corners at all."""
        return np.abs(self.ridges.turn) > _FLAT

    @cached_property
    def true(self) -> Array:
        """Which corners are surely meant: those that turn far, or lie between two straight runs of facets."""
        ridges, far = self.ridges, np.radians(CORNER_ANGLE)
        if self.curved:
            return np.abs(ridges.turn) > (self._bends[ridges.facets].max(axis=1) / 2).clip(_KINK, far)
        faces = lowest_linked(len(self.points), *ridges.facets[~self.sharp].T)
        inner = ~np.isin(self.vertices, ridges.vertices[self.sharp])
        runs = np.isin(faces, faces[inner.any(axis=1)])[ridges.facets].all(axis=1)
        # On a finely divided curve, some ridges pass for flat and some do not.
        return runs & (np.abs(ridges.turn) > 10 * _FLAT) | (np.abs(ridges.turn) > far)

    @property
    def obtuse(self) -> Array:
        """Which corners are obtuse or re-entrant, so that even Laplace's solution is rough there."""
        return self.sharp & (self.ridges.turn < np.radians(89))

    @property
    def singular(self) -> bool:
        """Whether one of those is true."""
        return bool((self.true & self.obtuse).any())

    @property
    def sag(self) -> float:
        """How far straight facets lie from the curve that they may stand for."""
        mild = self.sharp & ~self.true & (not self.curved)
        heights = self._sizes[self.ridges.facets].max(axis=1) * np.abs(self.ridges.turn) / 8
        return float(heights[mild].max(initial=0.0))

    @cached_property
    def holes(self) -> Array:
        """In 2D, the number of the hole that each facet belongs to, or -1."""
        if self.points.shape[2] != 2:
            return np.full(len(self.points), -1)
        loops = lowest_linked(int(self.vertices.max()) + 1, *self.vertices.T)[self.vertices[:, 0]]
        _, first, loops = np.unique(loops, return_index=True, return_inverse=True)
        offsets = self.points - self.points[first[loops], :1]
        areas = np.bincount(loops, (offsets * self.normals).sum(axis=(1, 2)) * self._sizes)
        return np.where(areas < 0, np.cumsum(areas < 0) - 1, -1)[loops]

    def require_convex(self) -> None:
        """Refuse a domain that is not convex."""
        from scipy.spatial import ConvexHull

        points, middles = self.points.reshape(-1, 3), self.points.mean(axis=1)
        planes = np.unique(ConvexHull(points).equations, axis=0)
        # Vertices lie on the hull. The facets of a curved surface may fold a little way inside it.
        x, folds = np.vstack([points, middles]), np.pad(0.1 * self._sizes, (len(points), 0))
        parts = batches(len(x), len(planes))
        depths = np.concatenate([-(x[part] @ planes[:, :3].T + planes[:, 3]).max(axis=1) for part in parts])
        if (bad := depths > folds + 1e-6 * np.linalg.norm(np.ptp(points, axis=0))).any():
            depth, point = max(zip(np.round(depths[bad], 12), x[bad].tolist(), strict=True))
            raise InputError(
                f"domain: not convex: its boundary at {point_text(np.array(point))} lies {depth:.3g} inside"
                " its convex hull. Re-entrant edges and holes are supported in 2D, but not in 3D."
            )

    def weight(self, x: Array) -> Array:
        """A weight of at most 1 that vanishes like a power of the distance at the corners.

        Seen from afar, a tight bend or a small hole is a corner too. So one factor falls toward each
        bend until its radius is reached, and the other from one facet's distance to each corner.
        """
        from scipy.spatial import KDTree

        ridges = self.ridges
        sizes = self._sizes[ridges.facets].min(axis=1)
        curvatures = np.abs(ridges.turn) / sizes + (self._bends / self._sizes)[ridges.facets].max(axis=1)
        reach = _REACH * np.linalg.norm(np.ptp(self.points, axis=(0, 1)))
        middles, tight, factor = ridges.ends.mean(axis=1), curvatures * reach > 1, np.ones(len(x))
        if tight.any():
            lifted = KDTree(np.column_stack([middles[tight], 1 / curvatures[tight]]))
            factor = np.minimum(
                lifted.query(np.pad(x, ((0, 0), (0, 1))), distance_upper_bound=reach)[0] / reach, 1
            )
        return (factor * self._nearest(x)[0]) ** _POWER

    def exponents(self, x: Array) -> Array:
        """At points on a corner, the λ of Laplace's solutions r^λ there. Elsewhere it is infinite."""
        distances, corners = self._nearest(x)
        return np.where(distances < 1e-13, np.pi / (np.pi - self.ridges.turn[corners]), np.inf)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.ridges.ends[self.sharp].mean(axis=1))

    def _nearest(self, x: Array) -> tuple[Array, Array]:
        """The distance to the nearest corner in units of its facets, up to 1; and that corner."""
        distances, corners = np.ones(len(x)), np.zeros(len(x), dtype=int)
        if not self.sharp.any():
            return distances, corners
        numbers, ends, tree = np.flatnonzero(self.sharp), self.ridges.ends, self._tree
        sizes = self._sizes[self.ridges.facets].min(axis=1)
        close = np.flatnonzero(np.isfinite(tree.query(x, distance_upper_bound=2 * sizes[numbers].max())[0]))
        for part in batches(len(close), 50):
            points = x[close[part]]
            near = numbers[tree.query(points, k=range(1, min(tree.n, 4 * x.shape[1] - 6) + 1))[1]]
            offset, along = points[:, None] - ends[near, 0], ends[near, 1] - ends[near, 0]
            t = ((offset * along).sum(axis=2) / np.maximum((along**2).sum(axis=2), 1e-300)).clip(0, 1)
            relative = np.linalg.norm(offset - t[..., None] * along, axis=2) / sizes[near]
            distances[close[part]] = relative.min(axis=1).clip(max=1)
            corners[close[part]] = near[np.arange(len(near)), relative.argmin(axis=1)]
        return distances, corners
