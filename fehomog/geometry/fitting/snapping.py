"""Moving the nodes of interfaces onto the true surfaces, and measuring the volume that is left between."""

from dataclasses import dataclass, replace

import numpy as np

from fehomog.geometry.fitting.facets import Frame
from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.fitting.roots import sign_changes
from fehomog.geometry.fitting.validity import Move, jacobians, summed
from fehomog.geometry.numbering import number_rows
from fehomog.geometry.shapes import shape
from fehomog.geometry.triangulation import SIMPLICES, Triangulation
from fehomog.support.checks import Array

_NEWTON_STEPS = 12
_REACH = 0.5  # how far a surface is looked for, in lengths of the cell
_SHARP = 0.15  # a node that moves farther than this, likewise, shows that the cell is too large
_SHORT = {1: 0.0, 2: 0.0, 3: 0.02}  # likewise one that stops this far short; in 3D another try costs much


@dataclass(frozen=True)
class _Contacts:
    """Points that belong on surfaces. `side` is the sign of the level, less `target`, behind the normal."""

    regions: Regions
    region: Array
    switch: Array
    target: Array
    side: Array
    length: Array

    @classmethod
    def of(cls, frame: Frame, regions: Regions, facets: Array) -> "_Contacts":
        """With a point on each of the interfaces `facets`."""
        cells, switch, target = frame.interfaces.cells[facets], frame.switch[facets], frame.target[facets]
        region = frame.mesh.phases[cells]
        side = np.where(regions.branches[region, switch] >= target, 1, -1)
        return cls(regions, region, switch, target, side, frame.mesh.lengths[cells].max(axis=1))

    def _offsets(self, x: Array, which: Array) -> Array:
        return self.regions.level(x, self.region[which], self.switch[which]) - self.target[which, None]

    def distances(self, x: Array, normals: Array, which: Array) -> tuple[Array, Array]:
        """How far the surfaces are from the contacts `which`, now at `x`, and along which unit vectors."""
        opaque = self.regions.switches.opaque[self.switch[which]]
        distances, directions = np.empty(len(x)), normals.copy()
        if opaque.any():
            distances[opaque] = self._searched(x[opaque], normals[opaque], which[opaque])
        x, which, dim = x[~opaque], which[~opaque], x.shape[1]
        step = np.maximum(1e-6 * self.length[which], 1e-10 * np.abs(x).max(initial=0))
        values = self._offsets(x[:, None] + step[:, None, None] * np.eye(dim + 1, dim, -1), which)
        gradients = (values[:, 1:] - values[:, :1]) / step[:, None]
        slopes = np.linalg.norm(gradients, axis=1) + 1e-200
        distances[~opaque], directions[~opaque] = -values[:, 0] / slopes, gradients / slopes[:, None]
        return distances, directions

    def _searched(self, x: Array, normals: Array, which: Array) -> Array:
        """The distances along the normals, by which-side tests alone: infinite if out of reach."""
        here = self._offsets(x[:, None], which)[:, 0]
        reach = _REACH * self.length[which] * np.where(here * self.side[which] > 0, 1, -1)
        trials = np.array([0, 1e-11, 1e-3, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])
        rays = reach[:, None] * normals
        beyond = self._offsets(x[:, None] + trials[1:, None] * rays[:, None], which) != here[:, None]
        k = beyond.argmax(axis=1)
        far = np.flatnonzero(k > 0)
        low, width = trials[k[far]], np.diff(trials)[k[far]]

        def along(t: Array, i: Array) -> Array:
            points = x[far[i]] + (low[i] + t * width[i])[:, None] * rays[far[i]]
            return self._offsets(points[:, None], which[far[i]])[:, 0]

        shares = np.where(beyond.any(axis=1), 0, np.inf)
        shares[far] = low + width * sign_changes(along, here[far], -here[far], np.ones(len(far), dtype=bool))
        return shares * reach


def snapped(mesh: Triangulation, regions: Regions) -> tuple[Triangulation, Array]:
    """The mesh with its interfaces on the surfaces, and the cells that could hardly or not follow them."""
    frame = Frame(mesh, regions)
    if not len(frame.switch):
        return mesh, np.zeros(len(mesh), dtype=bool)
    wanted, poor = _projections(frame, regions)
    freedom = frame.freedom.copy()
    freedom[frame.interfaces.numbers], freedom[frame.curved] = 0, 0
    move = Move(mesh)
    shifts = move.sound(wanted, freedom)
    lacking = np.linalg.norm(wanted - shifts, axis=1) * ~freedom.any(axis=(1, 2))
    short = lacking[move.numbers].max(axis=1) > _SHORT[mesh.dim] * mesh.lengths.max(axis=1)
    nodes = mesh.nodes + shifts[move.numbers]
    return replace(mesh, nodes=nodes), poor[move.numbers].any(axis=1) | short


def _projections(frame: Frame, regions: Regions) -> tuple[Array, Array]:
    """The shortest shift that takes each node to all its surfaces, and whether that is too far."""
    dim, numbers = frame.mesh.dim, frame.interfaces.numbers
    facets = np.arange(len(numbers)).repeat(numbers.shape[1])
    every = _Contacts.of(frame, regions, facets)
    x, normals = (part.reshape(-1, dim) for part in frame.interfaces.at()[:2])
    # One contact for each node and surface. The images of a node on a torus lie on different surfaces.
    image = np.round(x / np.abs(x).max() + np.e, 6) @ np.sqrt([2, 3, 5][:dim])
    same, first = number_rows(np.column_stack([numbers.ravel(), every.switch, every.target, image]))
    contacts = _Contacts.of(frame, regions, facets[first])
    normals = summed(same, normals * every.side[:, None], len(first)) * contacts.side[:, None]
    x, (nodes, node) = x[first], np.unique(numbers.ravel()[first], return_inverse=True)
    freedom, length = frame.freedom[nodes], np.zeros(len(nodes))
    np.maximum.at(length, node, contacts.length)
    normals = (freedom[node] @ normals[..., None])[..., 0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-200
    tolerance = np.maximum(1e-11 * length, 4e-16 * np.abs(x).max())
    shifts, best = (freedom @ _centring(frame)[nodes, :, None])[..., 0], np.zeros((len(nodes), dim))
    shifts[np.linalg.norm(shifts, axis=1) < 1e3 * tolerance] = 0
    least, todo = np.full(len(nodes), np.inf), np.arange(len(x))
    blind = np.bincount(node, regions.switches.opaque[contacts.switch]) > 0
    for step in range(_NEWTON_STEPS):
        mine = node[todo]
        distances, directions = contacts.distances(x[todo] + shifts[mine], normals[todo], todo)
        gaps = np.bincount(mine, np.abs(distances), len(nodes))
        better = mine[gaps[mine] < 0.9 * least[mine]]
        least[better], best[better] = gaps[better], shifts[better]
        # Which-side tests find a surface in one step, and a junction in none.
        going = (gaps[mine] > tolerance[mine]) & np.isfinite(gaps[mine]) & ((step < 2) | ~blind[mine])
        todo, mine, distances = todo[going], mine[going], distances[going]
        if not len(todo):
            break
        rows = (freedom[mine] @ directions[going, :, None])[..., 0]
        matrices = summed(mine, rows[:, :, None] * rows[:, None], len(nodes)) + 1e-8 * np.eye(dim)
        shifts += np.linalg.solve(matrices, summed(mine, rows * distances[:, None], len(nodes))[..., None])[
            ..., 0
        ]
        shifts *= np.minimum(1, _REACH * length / (np.linalg.norm(shifts, axis=1) + 1e-200))[:, None]
    all_shifts, poor = np.zeros((frame.count, dim)), np.zeros(frame.count, dtype=bool)
    all_shifts[nodes] = (freedom @ best[..., None])[..., 0]
    poor[nodes] = (least > 1e-4 * length + tolerance) | (np.linalg.norm(best, axis=1) > _SHARP * length)
    return all_shifts, poor


def _centring(frame: Frame) -> Array:
    """The shifts along their edges that take the interfaces' middle nodes halfway, where they fit best."""
    mesh, cells = frame.mesh, np.unique(frame.interfaces.cells)
    ends, middles = mesh.nodes[cells][:, mesh.edge_ends], mesh.nodes[cells, mesh.dim + 1 :]
    chords = (ends[:, :, 1] - ends[:, :, 0]) / mesh.lengths[cells, :, None]
    shifts = np.zeros((frame.count, mesh.dim))
    along = ((ends.mean(axis=2) - middles) * chords).sum(axis=2, keepdims=True)
    shifts[mesh.vertices.max() + 1 + mesh.edges[cells]] = along * chords
    shifts[frame.curved] = 0
    return shifts


def slivers(mesh: Triangulation, regions: Regions) -> tuple[Array, Array, Array, Array]:
    """Pieces of the volume that lies in a wrong region: their cells, points, volumes and true regions."""
    parts = _along_interfaces(mesh, regions), _within_cells(mesh, regions)
    cells, x, volumes, true = map(np.concatenate, zip(*parts, strict=True))
    return cells, x, volumes, true


def _along_interfaces(mesh: Triangulation, regions: Regions) -> tuple[Array, ...]:
    frame, dim, reference = Frame(mesh, regions), mesh.dim, mesh.shape
    # The gap vanishes at the nodes, so the rule needs several points between them.
    X, weights = (
        shape(SIMPLICES[dim - 2], 1).quadrature(17 - 4 * dim) if dim > 1 else (np.empty((1, 0)), [1.0])
    )
    on_facets = np.column_stack([1 - X.sum(axis=1), X]) @ reference.vertices[reference.facets]
    x, normals, areas = frame.interfaces.at(on_facets)
    x, normals, facets = x.reshape(-1, dim), normals.reshape(-1, dim), np.arange(len(x)).repeat(len(X))
    contacts = _Contacts.of(frame, regions, facets)
    distances, directions = contacts.distances(x, normals, np.arange(len(x)))
    distances = np.clip(distances, -_REACH * contacts.length, _REACH * contacts.length)
    outward = distances * (directions * normals).sum(axis=1) > 0
    near, far = frame.interfaces.cells[facets], frame.beyond[facets]
    pieces = (
        np.where(outward, far, near),
        x + distances[:, None] / 2 * directions,
        np.abs(distances) * (areas * weights).ravel(),
        mesh.phases[np.where(outward, near, far)],
    )
    real = np.abs(distances) > 1e-15 * np.abs(x).max(initial=0)
    return tuple(part[real] for part in pieces)


def _within_cells(mesh: Triangulation, regions: Regions) -> tuple[Array, ...]:
    """What no interface runs along, as far as a few points in each cell see it."""
    X, weights = mesh.shape.quadrature(2)
    x = (mesh.shape.values(X) @ mesh.nodes).reshape(-1, mesh.dim)
    wrong = np.flatnonzero(regions.strays(x, mesh.phases.repeat(len(X))))
    cells, points = np.divmod(wrong, len(X))
    volumes = np.abs(jacobians(mesh.nodes[cells]).mean(axis=1)) * weights[points]
    return cells, x[wrong], volumes, regions.at(x[wrong], regions.bases[mesh.phases[cells]])
