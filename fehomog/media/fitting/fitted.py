"""Meshes that are fitted to the jumps and kinks of a medium, in its cell or in a domain."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from fehomog.geometry.fitting.mesher import fitted
from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.locate import ROUNDING, Locator
from fehomog.geometry.piecewise import Piecewise
from fehomog.geometry.triangulation import Triangulation
from fehomog.media.base import Microstructure, Shaped, Tiled
from fehomog.media.coefficient import Field
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.media.shapes.fit import Fit
from fehomog.media.shapes.rewriting import Formulas
from fehomog.media.shapes.sources import Source
from fehomog.media.shapes.start import cell_source, on_torus, planes_of, resolving, samples_of, to_fractions
from fehomog.media.shapes.switches import TreeSwitches
from fehomog.support.checks import Array

_MAX_PLANES = 64  # of a formula along one axis, that are cut one by one in a domain


def fit_cell(medium: Medium, found: Survey) -> Fit | None:
    """The coarsest mesh of the torus that follows the medium, or None if there is none of a useful size."""
    cell, formulas = medium.cell, Formulas(medium.dim)
    surveys = [found, *(cell.surveys(medium.dim) if isinstance(cell, Shaped) else ())]
    roots, constant = cell_source(formulas, formulas.x, cell, surveys).medium(medium)
    made = on_torus(cell, formulas, roots, surveys)
    return made and Fit(*made, medium, constant)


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
    source = Source(formulas, formulas.x, lower + samples_of(dim, surveys) * (upper - lower), _within(mesh))
    roots, constant = [root for field in fields for root in source.field(field)], True
    for x, planes, low, high in zip(formulas.x, planes_of(dim, surveys), lower, upper, strict=True):
        roots += [
            formulas.rewrite("less", x, formulas.number(low + t * (high - low))) for t in planes[:_MAX_PLANES]
        ]
    blind = len(formulas.opaque)
    start = resolving(mesh, surveys, blind > 0, np.diag(1 / (upper - lower)), -lower / (upper - lower))
    if medium and not eps and medium.slow:  # it does not depend on y
        y = [
            formulas.number(t)
            for t in samples_of(dim, [])[0] @ medium.cell.lattice(dim) + medium.cell.origin(dim)
        ]
        more, constant = cell_source(formulas, y, medium.cell, [], (lower, upper)).medium(medium)
        roots += more
    elif start and medium and eps and not medium.constant:
        cell, lattice = medium.cell, medium.cell.lattice(dim)
        surveys = [*([found] if found else ()), *(cell.surveys(dim) if isinstance(cell, Shaped) else ())]
        matrix, shift = to_fractions(cell, dim, eps)
        t = [formulas.combination(matrix[:, i], formulas.x, shift[i]) for i in range(dim)]
        within = [formulas.rewrite("mod", node, formulas.number(1)) for node in t]
        y = [formulas.combination(lattice[:, i], within, cell.origin(dim)[i]) for i in range(dim)]
        roots += _periodic_planes(formulas, t, cell, surveys)
        more, constant = cell_source(
            formulas, y, cell, surveys, (lower, upper) if medium.slow else None
        ).medium(medium)
        roots += more
        start = resolving(start, surveys, len(formulas.opaque) > blind, matrix, shift)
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


def _periodic_planes(
    formulas: Formulas, t: Sequence[int], cell: Microstructure, surveys: Sequence[Survey]
) -> list[int]:
    """The nodes of a cell's tiles or meshed phases, and of other planes. `t` are fractions of its periods."""
    dim, roots = len(t), []
    for axis, planes in enumerate(planes_of(dim, surveys)):
        steps = []
        if isinstance(cell, Tiled) and len(cell.steps(dim)[axis]):
            count = cell.tile_counts(dim)[axis]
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
