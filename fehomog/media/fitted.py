"""Meshes that are fitted to the jumps and kinks of a medium, in its cell or in a domain."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from fehomog.geometry.fitting.mesher import MAX_CELLS, fitted, narrowed
from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.gridlines import even_nodes
from fehomog.geometry.locate import ROUNDING, Locator
from fehomog.geometry.numbering import number_rows
from fehomog.geometry.piecewise import Piecewise
from fehomog.geometry.triangulation import Triangulation, of_grid
from fehomog.media.base import Meshed, Microstructure, Shaped, Tiled
from fehomog.media.coefficient import Field
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.media.shapes.fit import Fit
from fehomog.media.shapes.sources import Source, scattered
from fehomog.media.shapes.switches import Formulas, TreeSwitches
from fehomog.support.checks import Array

_COARSEST = 4  # boxes a side; the search for features counts on that many
_BLIND = {1: 64, 2: 16, 3: 8}  # likewise for which-side tests, which do not show that a jump is near
_MAX_PLANES = 64  # of a formula along one axis, that are cut one by one in a domain


def fit_cell(medium: Medium, found: Survey) -> Fit | None:
    """The coarsest mesh of the torus that follows the medium, or None if there is none of a useful size."""
    cell, formulas = medium.cell, Formulas(medium.dim)
    surveys = [found, *(cell.surveys(medium.dim) if isinstance(cell, Shaped) else ())]
    roots, constant = _source(formulas, formulas.x, cell, surveys).medium(medium)
    made = _on_torus(cell, formulas, roots, surveys)
    return made and Fit(*made, medium, constant)


def fit_shape(cell: Shaped, dim: int) -> Fit | None:
    """Likewise for a cell's phases alone."""
    formulas, surveys = Formulas(dim), cell.surveys(dim)
    made = _on_torus(cell, formulas, [cell.phase_node(_source(formulas, formulas.x, cell, surveys))], surveys)
    return made and Fit(*made, cell)


def fit_domain(
    mesh: Triangulation,
    medium: Medium | None,
    eps: float | None,
    fields: Sequence[Field] = (),
    found: Survey | None = None,
    in_box: Survey | None = None,
    box: tuple[Array, Array] | None = None,
) -> Fit | None:
    """A domain's mesh, fitted to the medium at x/eps and to `fields` of x. Its boundary stays as it is.

    `found` is the medium's survey. `in_box` is that of the fields in the `box`, by default the mesh's own.
    """
    dim, formulas = mesh.dim, Formulas(mesh.dim)
    lower, upper = box or (mesh.nodes.min(axis=(0, 1)), mesh.nodes.max(axis=(0, 1)))
    surveys = [in_box] if in_box else []
    source = Source(formulas, formulas.x, lower + _samples(dim, surveys) * (upper - lower), _within(mesh))
    roots, constant = [root for field in fields for root in source.field(field)], True
    for x, planes, low, high in zip(formulas.x, _planes(dim, surveys), lower, upper, strict=True):
        roots += [
            formulas.rewrite("less", x, formulas.number(low + t * (high - low))) for t in planes[:_MAX_PLANES]
        ]
    blind = len(formulas.opaque)
    start = _resolving(mesh, surveys, blind > 0, np.diag(1 / (upper - lower)), -lower / (upper - lower))
    if medium and not eps and medium.slow:  # it does not depend on y
        y = [
            formulas.number(t)
            for t in _samples(dim, [])[0] @ medium.cell.lattice(dim) + medium.cell.origin(dim)
        ]
        more, constant = _source(formulas, y, medium.cell, [], (lower, upper)).medium(medium)
        roots += more
    elif start and medium and eps and not medium.constant:
        cell, lattice = medium.cell, medium.cell.lattice(dim)
        surveys = [*([found] if found else ()), *(cell.surveys(dim) if isinstance(cell, Shaped) else ())]
        matrix, shift = _to_fractions(cell, dim, eps)
        t = [formulas.combination(matrix[:, i], formulas.x, shift[i]) for i in range(dim)]
        within = [formulas.rewrite("mod", node, formulas.number(1)) for node in t]
        y = [formulas.combination(lattice[:, i], within, cell.origin(dim)[i]) for i in range(dim)]
        roots += _periodic_planes(formulas, t, cell, surveys)
        more, constant = _source(formulas, y, cell, surveys, (lower, upper) if medium.slow else None).medium(
            medium
        )
        roots += more
        start = _resolving(start, surveys, len(formulas.opaque) > blind, matrix, shift)
    regions = Regions(TreeSwitches(formulas, roots))
    result = start and fitted(start, regions)
    return Fit(result, regions, medium, constant, eps or 1.0) if result else None


def _within(mesh: Triangulation) -> Callable[[Array], Array]:
    """Takes points outside the mesh into it, where alone a function may be defined."""
    corner, centres = 1 / (mesh.dim + 1), mesh.nodes[:, : mesh.dim + 1].mean(axis=1)
    cells = Piecewise(mesh.cell_type, mesh.order, "equispaced", False, mesh.shape.nodes, mesh.nodes)
    locator = cache(lambda: Locator(cells, margin=np.median(mesh.lengths)))

    def admit(x: Array) -> Array:
        x, todo = x.copy(), np.arange(len(x))
        for overshoot in (1.001, 1.1, 2, np.inf):  # a curved cell's depth is not linear
            cell, depth = locator().find(x[todo])
            out = depth < -ROUNDING
            todo, centre, depth = todo[out], centres[cell[out]], depth[out, None]
            x[todo] = centre + corner / (corner - overshoot * depth) * (x[todo] - centre)
        return x

    return admit


def _on_torus(
    cell: Microstructure, formulas: Formulas, roots: list[int], surveys: Sequence[Survey]
) -> tuple[Triangulation, Regions] | None:
    dim, blind = len(formulas.x), bool(formulas.opaque)
    if isinstance(cell, Tiled | Shaped):
        start = _grid(np.diag(cell.lattice(dim)), _planes(dim, surveys), _BLIND[dim] if blind else _COARSEST)
    else:
        assert isinstance(cell, Meshed)
        start = Triangulation.of(*cell.periodic_mesh(dim, 0))
    start = start and _resolving(start, surveys, blind, *_to_fractions(cell, dim, 1))
    regions = Regions(TreeSwitches(formulas, roots))
    mesh = start and fitted(start, regions)
    return (mesh, regions) if mesh else None


def _to_fractions(cell: Microstructure, dim: int, eps: float) -> tuple[Array, Array]:
    """The matrix and the shift that take x to fractions of the periods."""
    inverse = np.linalg.inv(cell.lattice(dim))
    return inverse / eps, -cell.origin(dim) @ inverse


def _planes(dim: int, surveys: Sequence[Survey]) -> list[Array]:
    """Along each axis, where something jumps or has a kink."""
    return [np.unique([t for s in surveys for t in (*s.breaks[i], *s.kinks[i])]) for i in range(dim)]


def _samples(dim: int, surveys: Sequence[Survey]) -> Array:
    """Points all over the unit cube, and in each spot."""
    points = scattered(dim)
    spots = [s.low + points[:64, None] * (s.high - s.low) for s in (found.spots for found in surveys)]
    return np.vstack([points, *(spot.reshape(-1, dim) for spot in spots)])


def _source(
    formulas: Formulas,
    y: Sequence[int],
    cell: Microstructure,
    surveys: Sequence[Survey],
    box: tuple[Array, Array] | None = None,
) -> Source:
    lattice, origin = cell.lattice(len(y)), cell.origin(len(y))

    def within(points: Array) -> Array:
        """On a face of the cell, a function must give its value on this side."""
        return points.clip(1e-15 * np.diag(lattice), (1 - 1e-15) * np.diag(lattice))

    admit: Callable[[Array], Array] = within if isinstance(cell, Tiled | Shaped) else cell.wrap
    return Source(formulas, y, origin + _samples(len(y), surveys) @ lattice, admit, box)


def _periodic_planes(
    formulas: Formulas, t: Sequence[int], cell: Microstructure, surveys: Sequence[Survey]
) -> list[int]:
    """The nodes of a cell's tiles or meshed phases, and of other planes. `t` are fractions of its periods."""
    dim, roots = len(t), []
    tiles = cell.tiles(dim) if isinstance(cell, Tiled) else np.zeros((1,) * dim)
    for axis, planes in enumerate(_planes(dim, surveys)):
        steps = []
        if count := tiles.shape[axis] * (tiles != tiles.take([0], axis)).any():
            steps, planes = [(count, 0.0)], planes[np.abs(planes * count - np.round(planes * count)) > 1e-9]
        steps += [(1, -plane) for plane in planes[:_MAX_PLANES]]
        roots += [formulas.apply("floor", formulas.combination([n], [t[axis]], shift)) for n, shift in steps]
    if not isinstance(cell, Tiled | Shaped):
        phases, origin, lattice = cell.phases(dim), cell.origin(dim), cell.lattice(dim)
        roots.append(
            formulas.labels(
                lambda s: np.searchsorted(phases, cell.phase_at(origin + s @ lattice)), t, len(phases)
            )
        )
    return roots


def _grid(periods: Array, planes: list[Array], count: int) -> Triangulation | None:
    """A torus along the `planes`. Each block between them is a base."""
    counts = np.maximum(np.round(count * periods / periods.max()), 3).astype(int)
    axes = [even_nodes(x, n) for x, n in zip(planes, counts, strict=True)]
    if np.prod([len(x) * (k + 1.0) for k, x in enumerate(axes)]) > MAX_CELLS:
        return None
    grid = of_grid([x * period for x, period in zip(axes, periods, strict=True)], True)
    centres = grid.nodes.mean(axis=1) / periods
    blocks = [
        np.searchsorted(x, centre) % max(len(x), 1) for x, centre in zip(planes, centres.T, strict=True)
    ]
    return replace(grid, phases=number_rows(np.column_stack(blocks))[0])


def _resolving(
    mesh: Triangulation, surveys: Sequence[Survey], blind: bool, matrix: Array, shift: Array
) -> Triangulation | None:
    """The mesh, as fine as the surveys' spots ask, and as which-side tests do if it is `blind`."""
    boxes = [
        np.stack([s.low, s.high, s.width], axis=1)[blind | ~s.thin]
        for s in (found.spots for found in surveys)
    ]
    whole = np.tile(np.array([0, 1, 1 / _BLIND[mesh.dim]])[:, None], (int(blind), 1, mesh.dim))
    return narrowed(mesh, np.concatenate([whole, *boxes]), matrix, shift)
