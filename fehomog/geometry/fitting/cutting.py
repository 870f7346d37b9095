"""Cutting cells along a surface: a vertex near it moves onto it, and the other crossed edges are split."""

from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np

from fehomog.geometry.fitting.facets import Frame
from fehomog.geometry.fitting.regions import Regions, branches
from fehomog.geometry.fitting.roots import sign_changes
from fehomog.geometry.fitting.splitting import split
from fehomog.geometry.fitting.validity import Move
from fehomog.geometry.numbering import number_rows
from fehomog.geometry.triangulation import Triangulation
from fehomog.support.checks import Array

_NEAR = 0.35  # of an edge: a vertex moves that far rather than leave a small cell
_SQUEEZED = 0.2  # but no cell shrinks to less than this share
_RIM = 1e-3  # of an edge: a cap whose top is closer to an end has no volume to speak of
_SHALLOW = 1e-7  # nor has one that is less deep, relative to the level in the cell
_ON = 1e-9  # of a cell: a vertex as close as this is on the surface


def cut(mesh: Triangulation, regions: Regions, switch: Array) -> tuple[Triangulation, Array]:
    """Each cell cut along its `switch`, unless that is -1, and labelled with its side; and the parents."""
    nearby = np.full(mesh.vertices.max() + 1, -1)
    nearby[mesh.vertices[switch >= 0]] = switch[switch >= 0, None]
    nearby = np.where(switch >= 0, switch, nearby[mesh.vertices].max(axis=1))
    mesh, parents = _warped(mesh, regions, switch), np.arange(len(mesh))
    for size in range(mesh.dim, 1, -1):
        mesh, step = _opened(mesh, regions, switch[parents], size)
        parents = parents[step]
    mesh, step = _split(mesh, _Crossings.of(mesh, regions, switch[parents]))
    parents = parents[step]
    switch, asked = nearby[parents], switch[parents] >= 0
    cells = np.flatnonzero((switch >= 0) & np.isnan(regions.branches[mesh.phases, switch]))
    offsets, target = _offsets(mesh, regions, cells, switch[cells])
    above, below = (offsets > 0).any(axis=1), (offsets < 0).any(axis=1)
    branch = target - below
    flat = cells[~above & ~below]
    centres = mesh.shape.values(mesh.shape.centre[None]) @ mesh.nodes[flat]
    levels = regions.level(centres, mesh.phases[flat], switch[flat])[:, 0]
    branch[~above & ~below] = branches(levels, regions.switches.stepped[switch[flat]])
    clear = ~(above & below) & (asked[cells] | (offsets == 0).any(axis=1))
    cells, phases = cells[clear], mesh.phases.copy()
    phases[cells] = regions.with_branch(phases[cells], switch[cells], branch[clear])
    return replace(mesh, phases=phases), parents


def _offsets(mesh: Triangulation, regions: Regions, cells: Array, switch: Array) -> tuple[Array, Array]:
    """The level at the vertices less that of the nearest surface, 0 on it; and that surface's level."""
    x, region, dim = mesh.nodes[cells, : mesh.dim + 1], mesh.phases[cells], mesh.dim
    levels, lengths = regions.level(x, region, switch), mesh.lengths[cells].max(axis=1)
    target = np.round((levels.min(axis=1) + levels.max(axis=1)) / 2) * regions.switches.stepped[switch]
    offsets, close = levels - target[:, None], _ON + 1e-14 * np.abs(x).max(initial=0) / lengths
    on = np.abs(offsets) <= (close * np.ptp(levels, axis=1))[:, None]
    opaque = regions.switches.opaque[switch]
    if opaque.any():
        steps = (close * lengths)[opaque, None, None] * np.vstack([np.eye(dim), -np.eye(dim)])
        around = (x[opaque, :, None] + steps[:, None]).reshape(opaque.sum(), -1, dim)
        sides = regions.level(around, region[opaque], switch[opaque]).reshape(-1, dim + 1, 2 * dim)
        on[opaque] = np.ptp(sides, axis=2) > 0
    return np.where(on, 0, offsets), target


@dataclass(frozen=True)
class _Crossings:
    """The crossed `edges`: their `ends`, their nodes `x` (start, end, middle), and the place `t` on each."""

    edges: Array
    ends: Array
    x: Array
    t: Array
    on: Array  # (cells, dim + 1): the vertices that are on the surface already

    @classmethod
    def of(cls, mesh: Triangulation, regions: Regions, switch: Array) -> "_Crossings":
        cells = np.flatnonzero(switch >= 0)
        offsets, target = _offsets(mesh, regions, cells, switch[cells])
        on = np.zeros(mesh.vertices.shape, dtype=bool)
        on[cells] = offsets == 0
        row, local = np.nonzero(np.sign(offsets[:, mesh.edge_ends]).prod(axis=2) < 0)
        edges, first = np.unique(mesh.edges[cells[row], local], return_index=True)
        row, local = row[first], local[first]
        cell, ends = cells[row], mesh.edge_ends[local]
        x = mesh.nodes[cell[:, None], np.column_stack([ends, mesh.dim + 1 + local])]

        def offset(t: Array, i: Array) -> Array:
            levels = regions.level(_along(x[i], t)[:, None], mesh.phases[cell[i]], switch[cell[i]])
            return levels[:, 0] - target[row[i]]

        start, end = offsets[row[:, None], ends].T
        t = sign_changes(offset, start, end, regions.switches.opaque[switch[cell]])
        return cls(edges, mesh.vertices[cell[:, None], ends], x, np.clip(t, 1e-12, 1 - 1e-12), on)


def _along(x: Array, t: Array) -> Array:
    """The points at `t` on curved edges."""
    t = t[:, None]
    return x[:, 0] + t * (2 * t - 1) * (x[:, 1] - x[:, 0]) + 4 * t * (1 - t) * (x[:, 2] - x[:, 0])


def _warped(mesh: Triangulation, regions: Regions, switch: Array) -> Triangulation:
    """With vertices moved along edges to nearby crossings. They stay on their walls and interfaces."""
    found, frame, move = _Crossings.of(mesh, regions, switch), Frame(mesh, regions), Move(mesh)
    index, end = np.arange(len(found.t)), (found.t > 0.5).astype(int)
    vertex, steps = found.ends[index, end], _along(found.x, found.t) - found.x[index, end]
    lengths, share = np.linalg.norm(steps, axis=1), np.minimum(found.t, 1 - found.t)
    allowed = (frame.freedom[vertex] @ steps[..., None])[..., 0]
    numbers = frame.interfaces.numbers
    held = np.column_stack(
        [numbers.ravel(), np.column_stack([frame.switch, frame.target]).repeat(numbers.shape[1], 0)]
    )
    surfaces = np.bincount(held[number_rows(held)[1], 0].astype(int), minlength=frame.count)
    free = np.linalg.norm(allowed - steps, axis=1) <= 1e-10 * lengths + 1e-15 * np.abs(mesh.nodes).max()
    free &= surfaces[vertex] == surfaces[mesh.vertices.max() + 1 + found.edges]
    if regions.switches.opaque[switch[switch >= 0]].any():  # a cap behind a moved vertex would be lost
        free &= ~np.isin(vertex, frame.walls.numbers)
    free &= ~np.isin(vertex, mesh.vertices[found.on])
    options = np.flatnonzero(free & (share < _NEAR))
    options = options[np.argsort(np.round(np.log(lengths[options] + 1e-300), 8), kind="stable")]
    options = options[np.unique(vertex[options], return_index=True)[1]]
    shifts, cost = np.zeros((frame.count, mesh.dim)), np.zeros(frame.count)
    shifts[vertex[options]], cost[vertex[options]] = allowed[options], share[options].round(8) + 1e-8
    changed = cost > 0
    while changed.any():
        shifts[move.numbers[:, mesh.dim + 1 :]] = shifts[mesh.vertices[:, mesh.edge_ends]].mean(axis=2)
        cells = move.touching(changed)
        # A cell with all its vertices on the surface would be flat once that is bent.
        flat = cells[(found.on[cells] | (cost[mesh.vertices[cells]] > 0)).all(axis=1)]
        corners = mesh.vertices[np.union1d(flat, move.spoilt(shifts, cells, _SQUEEZED))]
        changed = np.zeros(frame.count, dtype=bool)
        changed[corners[np.arange(len(corners)), cost[corners].argmax(axis=1)]] = True
        changed &= cost > 0
        shifts[changed], cost[changed] = 0, 0
    return replace(mesh, nodes=mesh.nodes + shifts[move.numbers])


def _split(mesh: Triangulation, found: _Crossings) -> tuple[Triangulation, Array]:
    """Crossings far from both ends go first, which leaves the shorter diagonals."""
    room = np.minimum(found.t, 1 - found.t) * np.linalg.norm(found.x[:, 1] - found.x[:, 0], axis=1)
    order = np.argsort(np.round(np.log(room), 8), kind="stable")
    return split(mesh, found.edges[order], found.ends[order, 0], found.t[order])


def _opened(mesh: Triangulation, regions: Regions, switch: Array, size: int) -> tuple[Triangulation, Array]:
    """With a vertex in each cap that a surface pushes through a wall or an interface between its vertices.

    Edges (`size` 2) are split in the cap. Faces (3) are split so that an edge runs through it.
    """
    cells, frame, dim = np.flatnonzero(switch >= 0), Frame(mesh, regions), mesh.dim
    offsets, target = _offsets(mesh, regions, cells, switch[cells])
    middles = regions.level(mesh.nodes[cells, dim + 1 :], mesh.phases[cells], switch[cells]) - target[:, None]
    # The level as a quadratic form in the barycentric coordinates, and the edge between each two vertices.
    forms, edges = offsets[:, :, None] * np.eye(dim + 1), np.zeros((len(cells), dim + 1, dim + 1), dtype=int)
    for i, j in (mesh.edge_ends.T, mesh.edge_ends.T[::-1]):
        forms[:, i, j], edges[:, i, j] = 2 * middles - (offsets[:, i] + offsets[:, j]) / 2, mesh.edges[cells]
    held = np.zeros(frame.count, dtype=bool)
    held[frame.walls.numbers], held[frame.interfaces.numbers] = True, True
    held = held[mesh.vertices.max() + 1 :]
    if dim == 3:  # an edge on the surface, between held faces on its two sides, is only yet to be bent
        sides = np.zeros((len(held), 3), dtype=bool)
        for i, j, k in permutations(range(4), 3):
            along = (offsets[:, i] == 0) & (offsets[:, j] == 0) & held[edges[:, i, k]] & held[edges[:, j, k]]
            sides[edges[along, i, j], np.sign(offsets[along, k]).astype(int)] = True
        held &= ~(sides[:, 1] & sides[:, -1])
    parts = np.array(list(combinations(range(dim + 1), size)))
    signs = np.sign(offsets[:, parts])
    plain = (np.ptp(signs, axis=2) < 2) & held[edges[:, parts, np.roll(parts, 1, axis=1)]].all(axis=2)
    row, part = np.nonzero(plain)
    cell, corners, side = cells[row], parts[part], np.sign(signs[row, part].sum(axis=1))
    scale = np.abs(forms[row]).max(axis=(1, 2)) + 1e-300
    form = forms[row[:, None, None], corners[:, :, None], corners[:, None]] / scale[:, None, None]
    weights = np.linalg.pinv(form, hermitian=True).sum(axis=2)  # where it is stationary
    inside = (weights * weights.sum(axis=1, keepdims=True) > _RIM * weights.sum(axis=1, keepdims=True) ** 2).all(axis=1)
    row, cell, corners, side, scale, weights = (a[inside] for a in (row, cell, corners, side, scale, weights))
    X = np.einsum("pk,pkd->pd", weights / weights.sum(axis=1, keepdims=True), mesh.shape.vertices[corners])
    x = mesh.shape.values(X)[:, None] @ mesh.nodes[cell]
    depth = (regions.level(x, mesh.phases[cell], switch[cell])[:, 0] - target[row]) / scale
    flat = (side == 0) & (size == 2) & (np.abs(weights).sum(axis=1) < 1 / _SHALLOW)
    poked = np.flatnonzero((side * depth < -_SHALLOW) | flat & ~regions.switches.opaque[switch[cell]])
    found, first = np.unique(edges[row, corners[:, 0], corners[:, 1]][poked], return_index=True)
    first = poked[first]
    return split(mesh, found, mesh.vertices[cell, corners[:, 0]][first], weights[first, 1] / weights[first, :2].sum(axis=1))
