"""Polygons that users type, and coarse meshes of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.piecewise import batches
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_FINEST = 1e-6  # detail, relative to the width; Qhull works with squares, and cannot tell finer ones apart
_SKINNY = 1.5  # circumradius over shortest edge, which is an angle of 20°; Ruppert's method ends above √2
_NARROW = 0.05  # gap, relative to the side beside it
_ROUNDS = 60  # of inserting points; each halves the distance to a detail
_MAX_POINTS = 200_000


class Polygon:
    """A polygon, convex or not, as the `domain` of a Dirichlet problem.

    Args:
        vertices: Its corners in order, either way round, with shape (N, 2).
        holes: A list of further such lists, which lie inside it and apart.
    """

    def __init__(self, vertices: Any, holes: Iterable[Any] = ()) -> None:
        if isinstance(holes, str) or not np.iterable(holes):
            raise InputError("holes: expected a list of polygons, each a list of vertices")
        self.vertices = _ring("vertices", vertices)
        self.holes = [_ring(f"holes[{i}]", hole) for i, hole in enumerate(holes)]
        self._middle = (self.vertices.min(axis=0) + self.vertices.max(axis=0)) / 2
        self._width = np.ptp(self.vertices, axis=0).max()
        rings = [self.vertices, *self.holes]
        starts = np.cumsum([0, *map(len, rings)])
        self._points = np.concatenate(rings)
        self._sides = np.concatenate(
            [np.column_stack([i, np.roll(i, -1)]) for i in map(np.arange, starts[:-1], starts[1:])]
        )
        self._require_apart()
        for i, hole in enumerate(self.holes):
            around = [enclosed(hole[:1], ring, np.roll(ring, -1, axis=0))[0] for ring in rings]
            if not around[0] or any(around[1 : i + 1] + around[i + 2 :]):
                raise InputError(f"holes[{i}]: must lie inside the polygon, and outside the other holes")

    def __repr__(self) -> str:
        return f"Polygon({self.vertices.tolist()}, holes={[hole.tolist() for hole in self.holes]})"

    def describe(self) -> dict[str, Any]:
        """Plain data for records, which are also its arguments."""
        return {"vertices": self.vertices.tolist(), "holes": [hole.tolist() for hole in self.holes]}

    def _require_apart(self) -> None:
        start, end = self._points[self._sides.T]
        along, count = end - start, len(start)
        for part in batches(count, count):
            offset = start[part, None] - start
            t = ((offset * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
            near = np.linalg.norm(offset - t[..., None] * along, axis=2) < _FINEST * self._width
            near &= (self._sides[part, :1, None] != self._sides).all(axis=2)
            mine, step = along[part, None], offset + along[part, None]
            crossed = (_cross(along, offset) * _cross(along, step) < 0) & (
                _cross(mine, offset) * _cross(mine, offset - along) < 0
            )
            crossed &= np.abs(_cross(mine, along)) > (_FINEST * self._width) ** 2
            crossed &= (self._sides[part, None, :, None] != self._sides[:, None]).all(axis=(2, 3))
            if (bad := (near | crossed).any(axis=1)).any():
                raise InputError(
                    f"vertices: the side from {checks.point_text(start[part][bad][0])} crosses another, or"
                    f" comes within {_FINEST:g} of the polygon's width of it; list the vertices in order"
                )

    def mesh(self) -> MeshData:
        """A coarse mesh of well-shaped triangles, by Ruppert's Delaunay refinement."""
        from scipy.spatial import Delaunay, KDTree

        x, sides = (self._points - self._middle) / self._width, self._sides
        ends, given = x[sides.T], len(x)
        x = np.vstack([x, [[-2, -2], [2, -2], [-2, 2], [2, 2]]])  # so that no side is on the hull
        shortest = np.inf
        for turn in range(_ROUNDS):
            while len(x) < _MAX_POINTS:  # a side whose circle is empty is an edge of Delaunay's triangles
                middles, radii = _circles(x, sides)
                distances, near = KDTree(x).query(middles, k=3)
                if not (crowded := distances[:, 2] < radii).any():
                    break
                other = (near[:, :, None] != sides[:, None]).all(axis=2).argmax(axis=1)
                x, sides = _split(x, sides, crowded, given, near[crowded, other[crowded]])
            cells = Delaunay(x).simplices
            cells = cells[enclosed(x[cells].mean(axis=1), *ends)]
            shortest = shortest if turn else radii.min()  # at a sharp corner, the work would never end
            centres = _wanted(x[cells], shortest)
            if not len(centres) or turn == _ROUNDS - 1 or len(x) >= _MAX_POINTS:
                break
            hit = KDTree(centres).query_ball_point(middles, radii)
            centres = np.delete(centres, [i for row in hit for i in row], axis=0)
            x, sides = _split(np.vstack([x, centres]), sides, np.array([bool(row) for row in hit]), given)
        x = self._middle + self._width * x
        x[:given] = self._points
        mesh = MeshData("triangle", 1, x, cells, np.zeros(len(cells), dtype=np.int64)).renumbered(cells)
        if len(mesh.boundary()[0]) != len(sides):
            raise InputError("domain: the polygon is too intricate to be meshed here; give a mesh file")
        return mesh


def _ring(key: str, vertices: Any) -> Array:
    x = checks.numbers(key, vertices)
    if x.ndim == 2:
        x = x[(x != np.roll(x, -1, axis=0)).any(axis=1)]  # the first may be repeated at the end
    if x.ndim != 2 or x.shape[1] != 2 or len(x) < 3:
        raise InputError(
            f"{key}: expected a list of three or more different points, with two coordinates each"
        )
    return x


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def enclosed(x: Array, start: Array, end: Array) -> Array:
    """Whether a ray from each point crosses the sides an odd number of times."""
    odd = np.zeros(len(x), dtype=bool)
    for part in batches(len(x), len(start)):
        above, up = start[:, 1] > x[part, 1:], end[:, 1] > x[part, 1:]
        odd[part] = ((above != up) & (up == (_cross(end - start, x[part, None] - start) > 0))).sum(axis=1) % 2
    return odd


def _circles(x: Array, sides: Array) -> tuple[Array, Array]:
    """The circles that have the sides as diameters, a little enlarged to settle ties."""
    return x[sides].mean(axis=1), np.linalg.norm(x[sides[:, 1]] - x[sides[:, 0]], axis=1) / 2 + 2e-15


def _split(
    x: Array, sides: Array, which: Array, given: int, across: Array | None = None
) -> tuple[Array, Array]:
    """Cuts are at powers of two from the `given` vertices, or those at a sharp corner would never end.

    If a point lies just `across` a narrow gap, the cut mirrors it, or pieces would get as short as the gap.
    """
    start, end = np.sort(sides[which], axis=1).T
    length = np.linalg.norm(x[end] - x[start], axis=1)
    t = np.where((start < given) & (end >= given), 2 ** np.round(np.log2(length / 2)) / length, 0.5)
    if across is not None:
        along, offset = (x[end] - x[start]) / length[:, None], (x[across] - x[start]) / length[:, None]
        between = along + _parallel(x, sides, across, along)
        foot = (between * offset).sum(axis=1) / (between * along).sum(axis=1)
        gap = np.abs(_cross(along, offset))
        t = np.where((gap < _NARROW) & (np.minimum(foot, 1 - foot) > gap), foot, t)
    new = len(x) + np.arange(len(t))
    halves = np.column_stack([np.append(start, end), np.tile(new, 2)])
    return np.vstack([x, x[start] + t[:, None] * (x[end] - x[start])]), np.vstack([sides[~which], halves])


def _parallel(x: Array, sides: Array, points: Array, along: Array) -> Array:
    """At each of the `points`, the direction of its side that runs nearly `along`; if none does, that."""
    directions, steps = np.zeros((len(x), 2, 2)), x[sides[:, 1]] - x[sides[:, 0]]
    order = np.argsort(sides.ravel(), kind="stable").reshape(-1, 2)  # each is the end of two sides
    directions[sides.ravel()[order[:, 0]]] = (steps / np.linalg.norm(steps, axis=1)[:, None])[order // 2]
    cosines = np.einsum("nki,ni->nk", directions[points], along)
    best = np.arange(len(points)), np.abs(cosines).argmax(axis=1)
    cosine = cosines[best][:, None]
    return np.where(np.abs(cosine) > 0.5, np.sign(cosine) * directions[points][best], along)


def _wanted(cells: Array, shortest: float) -> Array:
    """The circumcentres of the large and the skinny triangles, of which no two are close."""
    from scipy.spatial import KDTree

    edges = cells[:, 1:] - cells[:, :1]
    offsets = np.linalg.solve(2 * edges, (edges**2).sum(axis=2, keepdims=True))[..., 0]
    radii = np.linalg.norm(offsets, axis=1)
    least = np.linalg.norm(cells - np.roll(cells, 1, axis=1), axis=2).min(axis=1)
    bad = np.flatnonzero(radii > np.minimum(_SKINNY * np.maximum(least, shortest), 0.2))
    bad = bad[np.argsort(-radii[bad], kind="stable")]
    centres, keep = (cells[:, 0] + offsets)[bad], np.ones(len(bad), dtype=bool)
    for i, close in enumerate(KDTree(centres).query_ball_point(centres, radii[bad]) if len(bad) else ()):
        if keep[i]:
            keep[[j for j in close if j > i]] = False
    return centres[keep]
