"""Cutting cells along a surface: a vertex near it moves onto it, and the other crossed edges are split."""

from dataclasses import replace

import numpy as np

from fehomog.geometry.fitting.caps import caps
from fehomog.geometry.fitting.crossings import Sides, along, widened
from fehomog.geometry.fitting.facets import Frame
from fehomog.geometry.fitting.regions import Regions, branches
from fehomog.geometry.fitting.splitting import split
from fehomog.geometry.fitting.validity import Move
from fehomog.geometry.triangulation import Triangulation
from fehomog.support.checks import Array

_NEAR = 0.35  # of an edge: a vertex moves that far rather than leave a small cell
_SQUEEZED = 0.2  # but no cell shrinks to less than this share


def cut(mesh: Triangulation, regions: Regions, pending: Array) -> tuple[Triangulation, Array]:
    """The mesh cut along each cell's `pending` switch, unless that is -1 or must wait; and the parents."""
    switch = _apart(mesh, pending)
    nearby, parents = _nearby(mesh, switch), np.arange(len(mesh))
    nearby[(pending >= 0) & (pending < nearby)] = -1
    frame = Frame(mesh, regions)
    placed = frame.interfaces.numbers[frame.switch == nearby[frame.interfaces.cells], : mesh.dim].ravel()
    mesh, moved = _warped(Sides(mesh, regions, switch, placed), frame)
    placed = np.append(placed, moved)
    for size in range(mesh.dim, 1, -1):
        edges, starts, places, touching = caps(Sides(mesh, regions, switch[parents], placed), size)
        placed = np.append(placed, mesh.vertices.max() + 1 + np.flatnonzero(touching))
        mesh, step = split(mesh, edges, starts, places)
        parents = parents[step]
    found = Sides(mesh, regions, switch[parents], placed).crossings()
    # Crossings far from both ends go first, which leaves the shorter diagonals.
    room = np.minimum(found.t, 1 - found.t) * np.linalg.norm(found.x[:, 1] - found.x[:, 0], axis=1)
    order = np.argsort(np.round(np.log(room), 8), kind="stable")
    placed = np.append(placed, mesh.vertices.max() + 1 + np.arange(len(order)))
    mesh, step = split(mesh, found.edges[order], found.ends[order, 0], found.t[order])
    parents = parents[step]
    free = np.isnan(regions.branches[mesh.phases, nearby[parents]])
    sides = Sides(mesh, regions, np.where(free, nearby[parents], -1), placed)
    return _labelled(sides, switch[parents] >= 0), parents


def reopened(mesh: Triangulation, regions: Regions, pending: Array) -> tuple[Triangulation, Array]:
    """Cells beside pending ones lose their label and are pending again, if refinement has shown it wrong."""
    nearby, placed = _nearby(mesh, pending), Frame(mesh, regions).interfaces.numbers
    labels = regions.branches[mesh.phases, nearby]
    sides = Sides(mesh, regions, np.where((pending < 0) & ~np.isnan(labels), nearby, -1), placed)
    across = sides.offsets * (labels[sides.cells] + 0.5 - sides.target)[:, None] < 0
    stale, phases = (
        sides.cells[(across & ~np.isin(mesh.vertices[sides.cells], placed)).any(axis=1)],
        mesh.phases.copy(),
    )
    phases[stale] = regions.with_branch(phases[stale], nearby[stale], np.full(len(stale), np.nan))
    return replace(mesh, phases=phases), np.where(phases == mesh.phases, pending, nearby)


def _nearby(mesh: Triangulation, switch: Array) -> Array:
    """Each cell's `switch`, or where that is -1, that of a cell with a common vertex."""
    at_vertices = np.full(mesh.vertices.max() + 1, -1)
    at_vertices[mesh.vertices[switch >= 0]] = switch[switch >= 0, None]
    return np.where(switch >= 0, switch, at_vertices[mesh.vertices].max(axis=1))


def _apart(mesh: Triangulation, switch: Array) -> Array:
    """With only such switches as have no vertex in common, which can be cut at once."""
    taken, chosen = np.zeros(mesh.vertices.max() + 1, dtype=bool), np.full(len(mesh), -1)
    for k in np.unique(switch[switch >= 0]):
        if not taken[vertices := mesh.vertices[switch == k]].any():
            taken[vertices], chosen[switch == k] = True, k
    return chosen


def _labelled(sides: Sides, asked: Array) -> Triangulation:
    """With the side of each uncrossed cell that was `asked` for, or has come to border on the surface."""
    mesh, regions, cells, offsets = sides.mesh, sides.regions, sides.cells, sides.offsets
    above, below, switch = (offsets > 0).any(axis=1), (offsets < 0).any(axis=1), sides.switch[cells]
    branch, flat = sides.target - below, ~above & ~below
    centres = mesh.shape.values(mesh.shape.centre[None]) @ mesh.nodes[cells[flat]]
    branch[flat] = branches(sides.level(centres, flat)[:, 0], regions.switches.stepped[switch[flat]])
    ends = offsets[:, mesh.edge_ends]
    middles = sides.level(widened(mesh.nodes[cells, mesh.dim + 1 :])) - sides.target[:, None]
    whole = (((middles < 0) == below[:, None]) | (ends == 0).all(axis=2)).all(axis=1)
    # Nobody has examined the others, so an inner switch may yet make the level jump in them.
    even = sides.opaque | (np.abs(middles - ends.mean(axis=2)).max(axis=1) <= np.ptp(offsets, axis=1) / 3)
    on = (offsets == 0).sum(axis=1)
    clear = ~(above & below) & (asked[cells] | even & ((on == mesh.dim) | (on > 0) & whole))
    phases = mesh.phases.copy()
    phases[cells[clear]] = regions.with_branch(phases[cells[clear]], switch[clear], branch[clear])
    return replace(mesh, phases=phases)


def _warped(sides: Sides, frame: Frame) -> tuple[Triangulation, Array]:
    """The mesh with vertices moved along edges to nearby crossings, and those vertices."""
    mesh, move = sides.mesh, Move(sides.mesh)
    shifts, cost = _offers(sides, frame)
    on = np.zeros(mesh.vertices.shape, dtype=bool)
    on[sides.cells] = sides.offsets == 0
    for fixed in (mesh.vertices[on], _astray(frame, sides.regions, shifts)):
        shifts[fixed], cost[fixed] = 0, 0
    changed = cost > 0
    while changed.any():
        shifts[move.numbers[:, mesh.dim + 1 :]] = shifts[mesh.vertices[:, mesh.edge_ends]].mean(axis=2)
        cells = move.touching(changed)
        # A cell with all its vertices on the surface would be flat once that is bent.
        flat = cells[(on[cells] | (cost[mesh.vertices[cells]] > 0)).all(axis=1)]
        corners = mesh.vertices[np.union1d(flat, move.spoilt(shifts, cells, _SQUEEZED))]
        changed = np.zeros(frame.count, dtype=bool)
        changed[corners[np.arange(len(corners)), cost[corners].argmax(axis=1)]] = True
        changed &= cost > 0
        shifts[changed], cost[changed] = 0, 0
    return replace(mesh, nodes=mesh.nodes + shifts[move.numbers]), np.flatnonzero(cost)


def _offers(sides: Sides, frame: Frame) -> tuple[Array, Array]:
    """Each vertex's shift to the nearest crossing on its walls and interfaces, and that share of an edge."""
    mesh, found = sides.mesh, sides.crossings()
    index, end = np.arange(len(found.t)), (found.t > 0.5).astype(int)
    vertex, steps = found.ends[index, end], along(found.x, found.t) - found.x[index, end]
    lengths, share = np.linalg.norm(steps, axis=1), np.minimum(found.t, 1 - found.t)
    allowed = (frame.freedom[vertex] @ steps[..., None])[..., 0]
    free = np.linalg.norm(allowed - steps, axis=1) <= 1e-10 * lengths + 1e-15 * np.abs(mesh.nodes).max()
    free &= frame.surfaces[vertex] == frame.surfaces[mesh.vertices.max() + 1 + found.edges]
    if sides.opaque.any():  # which-side tests would not find a cap behind a moved vertex
        free &= ~np.isin(vertex, frame.walls.numbers)
    options = np.flatnonzero(free & (share < _NEAR))
    options = options[np.argsort(np.round(np.log(lengths[options] + 1e-300), 8), kind="stable")]
    options = options[np.unique(vertex[options], return_index=True)[1]]
    shifts, cost = np.zeros((frame.count, mesh.dim)), np.zeros(frame.count)
    shifts[vertex[options]], cost[vertex[options]] = allowed[options], share[options].round(8) + 1e-8
    return shifts, cost


def _astray(frame: Frame, regions: Regions, shifts: Array) -> Array:
    """The vertices that their `shifts` take out of a cell's region, where no interface holds them back."""
    mesh, labelled = frame.mesh, ~np.isnan(regions.branches).all(axis=1)
    cells, local = np.nonzero(shifts.any(axis=1)[mesh.vertices] & labelled[mesh.phases, None])
    vertex = mesh.vertices[cells, local]
    true = regions.true_branches(mesh.nodes[cells, local] + shifts[vertex])
    rows, switch = np.nonzero(np.abs(true - regions.branches[mesh.phases[cells]]) > 0)
    held = frame.interfaces.numbers * regions.count + frame.switch[:, None]
    return vertex[rows[~np.isin(vertex[rows] * regions.count + switch, held)]]
