"""The meshes and sample points from which fitting starts, given what surveys have found."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fehomog.geometry.fitting.mesher import MAX_CELLS, fitted, narrowed
from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.gridlines import even_nodes
from fehomog.geometry.numbering import number_rows
from fehomog.geometry.triangulation import Triangulation, of_grid
from fehomog.media.base import Meshed, Microstructure, Shaped, Tiled
from fehomog.media.features import Survey
from fehomog.media.shapes.fit import Fit
from fehomog.media.shapes.rewriting import Formulas
from fehomog.media.shapes.sources import Source, scattered
from fehomog.media.shapes.switches import TreeSwitches
from fehomog.support.checks import Array

_COARSEST = 4  # boxes a side; the search for features counts on that many
_BLIND = {1: 64, 2: 16, 3: 8}  # likewise for which-side tests, which do not show that a jump is near


def fit_shape(cell: Shaped, dim: int) -> Fit | None:
    """The coarsest mesh of the torus that follows a cell's phases, if there is one of a useful size."""
    formulas, surveys = Formulas(dim), cell.surveys(dim)
    made = on_torus(
        cell, formulas, [cell.phase_node(cell_source(formulas, formulas.x, cell, surveys))], surveys
    )
    return made and Fit(*made, cell)


def on_torus(
    cell: Microstructure, formulas: Formulas, roots: list[int], surveys: Sequence[Survey]
) -> tuple[Triangulation, Regions] | None:
    """A mesh of the cell that is fitted to the switches of the `roots`, and its regions."""
    dim, blind = len(formulas.x), bool(formulas.opaque)
    if isinstance(cell, Tiled | Shaped):
        start = _grid(
            np.diag(cell.lattice(dim)), planes_of(dim, surveys), _BLIND[dim] if blind else _COARSEST
        )
    else:
        assert isinstance(cell, Meshed)
        start = Triangulation.of(*cell.periodic_mesh(dim, 0))
    start = start and resolving(start, surveys, blind, *to_fractions(cell, dim, 1))
    regions = Regions(TreeSwitches(formulas, roots))
    mesh = start and fitted(start, regions)
    return (mesh, regions) if mesh else None


def to_fractions(cell: Microstructure, dim: int, eps: float) -> tuple[Array, Array]:
    """The matrix and the shift that take x to fractions of the periods."""
    inverse = np.linalg.inv(cell.lattice(dim))
    return inverse / eps, -cell.origin(dim) @ inverse


def planes_of(dim: int, surveys: Sequence[Survey]) -> list[Array]:
    """Along each axis, where something jumps or has a kink."""
    return [np.unique([t for s in surveys for t in (*s.breaks[i], *s.kinks[i])]) for i in range(dim)]


def samples_of(dim: int, surveys: Sequence[Survey]) -> Array:
    """Points all over the unit cube, and in each spot."""
    points = scattered(dim)
    spots = [s.low + points[:64, None] * (s.high - s.low) for s in (found.spots for found in surveys)]
    return np.vstack([points, *(spot.reshape(-1, dim) for spot in spots)])


def cell_source(
    formulas: Formulas,
    y: Sequence[int],
    cell: Microstructure,
    surveys: Sequence[Survey],
    box: tuple[Array, Array] | None = None,
) -> Source:
    """For what is defined in the cell, at the point whose coordinates are the nodes `y`."""
    lattice, origin = cell.lattice(len(y)), cell.origin(len(y))

    def within(points: Array) -> Array:
        """On a face of the cell, a function must give its value on this side."""
        return points.clip(1e-15 * np.diag(lattice), (1 - 1e-15) * np.diag(lattice))

    admit: Callable[[Array], Array] = within if isinstance(cell, Tiled | Shaped) else cell.wrap
    return Source(formulas, y, origin + samples_of(len(y), surveys) @ lattice, admit, box)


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


def resolving(
    mesh: Triangulation, surveys: Sequence[Survey], blind: bool, matrix: Array, shift: Array
) -> Triangulation | None:
    """The mesh, as fine as the surveys' spots ask, and as which-side tests do if it is `blind`."""
    boxes = [
        np.stack([s.low, s.high, s.width], axis=1)[blind | ~s.thin]
        for s in (found.spots for found in surveys)
    ]
    whole = np.tile(np.array([0, 1, 1 / _BLIND[mesh.dim]])[:, None], (int(blind), 1, mesh.dim))
    return narrowed(mesh, np.concatenate([whole, *boxes]), matrix, shift)
