"""Fitting a mesh to switches: resolve their surfaces, then cut along one after the other where it matters."""

from dataclasses import replace

import numpy as np

from fehomog.geometry.fitting.crossings import widened
from fehomog.geometry.fitting.cutting import cut, reopened
from fehomog.geometry.fitting.regions import CHUNK, Regions, branches
from fehomog.geometry.fitting.snapping import slivers, snapped
from fehomog.geometry.numbering import ragged
from fehomog.geometry.outline import boundary_facets
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.support.checks import Array

MAX_CELLS = 400_000  # a coarsest mesh that is larger leaves no room to refine
# A level's departure from a plane, over its range in a cell. A circle gets about 10 edges.
_CURVED = {1: 0.15, 2: 0.15, 3: 0.25}
# Where a surface is singular, refinement would not end. It does once the share of the volume in doubt is
# this times the square of the cells that were added: 1e-8 after a thousand.
_NEGLIGIBLE = 1e-14
_RETRIES = {1: 0, 2: 8, 3: 2}  # refinements of cells that cannot be bent
_SPECK = 5e-8  # of the volume: a cell that holds less is not worth another try
_ASTRAY = 1e-3  # of a cell's length to the power dim: a smooth surface leaves less in the wrong region
_INSIDE = np.sqrt([2.0, 3.0, 5.0, 41.0])  # weights of sample points that no round period hides from


def fitted(mesh: Triangulation, regions: Regions) -> Triangulation | None:
    """The mesh, whose phases are bases, refined and cut into regions. None if that cannot be afforded."""
    mesh = replace(mesh.second_order(), phases=regions.numbers(mesh.phases))
    for opaque in np.flatnonzero(regions.switches.opaque):
        mesh = _cornered(mesh, regions, int(opaque))
    switch, changed = np.full(len(mesh), -1), np.arange(len(mesh))
    for turn in range(3 * regions.count + 8 if regions.count else 0):
        # Cells that were cut are less regular, and have passed the test before.
        found = _resolved(mesh, regions, switch, changed, _CURVED[mesh.dim] * (3 if turn else 1))
        if found is None:
            return None
        old, switch = found
        if (switch < 0).all():
            return _labelled(old, regions)
        try:
            mesh, parents = _cut_and_bent(old, regions, switch)
        except np.linalg.LinAlgError:  # surfaces so nearly coincide that round-off has flattened a cell
            return None
        same = (mesh.nodes == old.nodes[parents]).all(axis=(1, 2)) & (mesh.phases == old.phases[parents])
        switch, changed = switch[parents], np.flatnonzero(~same)
    return _labelled(mesh, regions)


def narrowed(
    mesh: Triangulation, boxes: Array, matrix: Array, shift: Array, rim: bool = False
) -> Triangulation | None:
    """The mesh, refined where it meets a box or a periodic image of it, until it is no wider than asked.

    Each box is its low corner, its high corner and the widths, in the coordinates x @ `matrix` + `shift`.
    With `rim`, only cells that have a facet on the boundary count.
    """

    def too_wide(mesh: Triangulation, cells: Array, which: Array) -> Array:
        t, (start, end, width) = mesh.nodes[:, : mesh.dim + 1] @ matrix + shift, boxes[which].swapaxes(0, 1)
        low, high = t.min(axis=1)[cells], t.max(axis=1)[cells]
        meets = (np.ceil(low - end) <= np.floor(high - start)).all(axis=1)
        if rim:
            meets &= np.isin(cells, boundary_facets(mesh)[0])
        return meets & ((high - low > 1.001 * width) & (width < 1)).any(axis=1)

    pairs, step = [np.empty((2, 0), dtype=int)], max(1, CHUNK // len(mesh))
    for first in range(0, len(boxes), step):
        every = np.indices((len(mesh), len(boxes[first : first + step]))).reshape(2, -1) + np.array(
            [[0], [first]]
        )
        pairs.append(every[:, too_wide(mesh, *every)])
    cells, which = np.hstack(pairs)
    while len(cells):
        finer = Refinement.of(mesh).bisected(cells)
        if len(mesh := finer.mesh) > MAX_CELLS:
            return None
        counts = np.bincount(finer.parents)
        pair, child = ragged(counts[cells])
        cells, which = (np.cumsum(counts) - counts)[cells[pair]] + child, which[pair]
        wide = too_wide(mesh, cells, which)
        cells, which = cells[wide], which[wide]
    return mesh


def _samples(mesh: Triangulation, beyond: bool = False) -> tuple[Array, Array]:
    """The weights of a cell's nodes, and of its vertices alone, at nodes, inner points and the centre.

    Then at points a little `beyond` the vertices, which show an extremum that is at one.
    """
    inner = np.array([np.roll(_INSIDE[-mesh.dim - 1 :], k) for k in range(mesh.dim + 1)])
    X = np.vstack([mesh.shape.nodes, inner[:, 1:] / inner[0].sum(), mesh.shape.centre])
    X = np.vstack([X, 1.25 * mesh.shape.vertices - 0.25 * mesh.shape.centre]) if beyond else X
    return mesh.shape.values(X).round(15), np.column_stack([1 - X.sum(axis=1), X])


def _examined(levels: Array, linear: Array, regions: Regions) -> tuple[Array, Array, Array]:
    """For each cell and switch: whether its surface may meet the cell, the level's range, and its bend."""
    switches, corners = regions.switches, levels[:, : linear.shape[1]]
    low, high = levels.min(axis=1), levels.max(axis=1)
    bend = np.abs(levels - linear @ corners).max(axis=1)
    # Between the samples, even a cone passes them by less than this.
    margin = np.where(switches.opaque, 0, 1.5 * bend + 1e-8 * (high - low))
    near = branches(low - margin, switches.stepped) != branches(high + margin, switches.stepped)
    return near & (high > low), np.ptp(corners, axis=1), bend


def _branches(x: Array, frozen: Array, linear: Array, regions: Regions) -> tuple[Array, Array, Array]:
    """For cells with the samples `x`: the branches at the centre, those that matter, and those in doubt."""
    levels = regions.switches.levels(widened(x), frozen)
    doubtful = _examined(levels, linear, regions)[0] & np.isnan(frozen)
    central = np.where(np.isnan(frozen), branches(levels[:, -1], regions.switches.stepped), frozen)
    return central, regions.switches.needed(np.where(doubtful, np.nan, central)), doubtful


def _open(mesh: Triangulation, regions: Regions, cells: Array, curved: float) -> tuple[Array, Array]:
    """The first switch that matters in each cell and may cross it, or -1; and whether the cell is coarse."""
    switches, (weights, linear), (wider, extended) = regions.switches, _samples(mesh), _samples(mesh, True)
    first, coarse = np.full(len(cells), -1), np.zeros(len(cells), dtype=bool)
    for part in regions.chunks(len(cells), len(weights)):
        x = weights @ mesh.nodes[cells[part]]
        central, needed, doubtful = _branches(x, regions.branches[mesh.phases[cells[part]]], linear, regions)
        some = np.flatnonzero((needed & doubtful).any(axis=1))
        levels = switches.levels(wider @ mesh.nodes[cells[part][some]], central[some])
        levels, beyond, corners = (
            levels[:, : len(linear)],
            levels[:, len(linear) :],
            levels[:, : mesh.dim + 1],
        )
        pending, (near, span, bend) = (needed & doubtful)[some], _examined(levels, linear, regions)
        hidden = (span == 0) & (levels[:, mesh.nodes.shape[1] :] != levels[:, :1]).any(axis=1)
        trend = extended[len(linear) :] @ corners - corners
        turning = (((beyond - corners) * trend < 0) & (np.abs(trend) > span[:, None] / 10)).any(axis=1)
        rough = np.where(switches.opaque, hidden, turning | (bend > curved * span))
        rough |= switches.stepped & (span > 1 + 1e-9)
        first[part][some], coarse[part][some] = pending.argmax(axis=1), (pending & near & rough).any(axis=1)
    return first, coarse


def _resolved(
    mesh: Triangulation, regions: Regions, switch: Array, cells: Array, curved: float
) -> tuple[Triangulation, Array] | None:
    """The mesh, refined until surfaces are nearly flat in each cell, and each cell's first open `switch`.

    That is known already but for the `cells`.
    """
    start = mesh
    while len(mesh) <= MAX_CELLS:
        switch[cells], coarse = _open(mesh, regions, cells, curved)
        marked = cells[coarse]
        if (
            mesh.volumes[marked].sum()
            <= min(_NEGLIGIBLE * (len(mesh) - len(start)) ** 2, 1e-4) * start.volumes.sum()
        ):
            return mesh if mesh is start else snapped(mesh, regions)[0], switch
        finer = Refinement.of(mesh).bisected(marked)
        mesh, switch = finer.mesh, switch[finer.parents]
        cells = np.flatnonzero(np.bincount(finer.parents)[finer.parents] > 1)
    return None


def _cut_and_bent(mesh: Triangulation, regions: Regions, switch: Array) -> tuple[Triangulation, Array]:
    """The mesh and its parents. Where cut cells cannot follow the surface, start again from smaller ones."""
    first, blind = np.arange(len(mesh)), regions.switches.opaque[switch[switch >= 0]].any()
    for left in range(0 if blind else _RETRIES[mesh.dim], -1, -1):
        result, parents = cut(mesh, regions, switch)
        result, poor = snapped(result, regions)
        if not (left and len(marked := _worth_it(mesh, parents[poor & (switch[parents] >= 0)]))):
            break
        finer = Refinement.of(mesh).bisected(marked)
        mesh, switch, first = snapped(finer.mesh, regions)[0], switch[finer.parents], first[finer.parents]
        mesh, switch = reopened(mesh, regions, switch)
    return result, first[parents]


def _cornered(mesh: Triangulation, regions: Regions, switch: int) -> Triangulation:
    """The uncut mesh, refined where trial cuts cannot follow a surface of which only the sides are known."""
    weights = _samples(mesh)[0]
    for _ in range(_RETRIES[mesh.dim]):
        sides = regions.level(weights @ mesh.nodes, mesh.phases, np.full(len(mesh), switch))
        trial, parents = cut(mesh, regions, np.where(np.ptp(sides, axis=1) > 0, switch, -1))
        trial, poor = snapped(trial, regions)
        cells, _, volumes, _ = slivers(trial, regions)
        poor |= np.bincount(cells, volumes, len(trial)) > _ASTRAY * trial.lengths.max(axis=1) ** mesh.dim
        if len(mesh) > MAX_CELLS / 8 or not len(marked := _worth_it(mesh, parents[poor])):
            break
        mesh = Refinement.of(mesh).bisected(marked, mesh.dim == 2).mesh
    return mesh


def _worth_it(mesh: Triangulation, cells: Array) -> Array:
    return np.unique(cells[mesh.volumes[cells] > _SPECK * mesh.volumes.sum()])


def _labelled(mesh: Triangulation, regions: Regions) -> Triangulation:
    """With every switch that matters frozen in each cell."""
    (weights, linear), phases = _samples(mesh), mesh.phases.copy()
    for part in regions.chunks(len(mesh), len(weights)):
        frozen = regions.branches[phases[part]]
        central, needed, _ = _branches(weights @ mesh.nodes[part], frozen, linear, regions)
        phases[part] = regions.numbers(regions.bases[phases[part]], np.where(needed, central, frozen))
    return replace(mesh, phases=phases)
