"""What falls between the points of a grid, as a search of the medium shows."""

from weakref import WeakKeyDictionary

import numpy as np

from fehomog.adapt.grid_error import POSITIONS, influence
from fehomog.differences.grid import Grid
from fehomog.differences.iterations import Solution
from fehomog.media.base import Shaped, Tiled
from fehomog.media.features import Survey, survey
from fehomog.media.medium import Medium
from fehomog.support.checks import Array

_SAMPLES = 2_000_000  # in all the narrow spots; each takes three along an axis for each of its widths

_surveys: WeakKeyDictionary[Medium, list[Survey]] = WeakKeyDictionary()


def surveys(medium: Medium) -> list[Survey]:
    """Those of the formulas of the coefficients and of the phases. A sweep searches once."""
    if medium not in _surveys:
        cell = medium.cell
        shapes = cell.surveys(medium.dim) if isinstance(cell, Shaped) and not medium.constant else ()
        _surveys[medium] = [*shapes, *([] if medium.piecewise_constant else [survey(medium, check=False)])]
    return _surveys[medium]


def missed(solution: Solution) -> float | None:
    """What spots that are narrower than the grid may add to the error, or None if that cannot be told."""
    grid, medium = solution.scheme.grid, solution.scheme.grid.medium
    shape, found = np.array(grid.shape), surveys(medium)
    if _lacks_phase(grid) or any(_lacks_layer(one, grid) for one in found):
        return None
    boxes = [
        (low, high - low, 3 * np.ceil((high - low) / np.minimum(width, 1 / shape)))
        for spots in (one.spots for one in found)
        for low, high, width in zip(spots.low, spots.high, spots.width, strict=True)
        if (width < 1 / shape).any()
    ]
    if sum(counts.prod() for *_, counts in boxes) > _SAMPLES:
        return None
    M, error = solution.hessians(), 0.0
    weight = grid.size * influence(solution)
    for low, size, counts in boxes:
        t = low + size * (np.indices(counts.astype(int)).reshape(grid.dim, -1).T + 0.5) / counts
        cells = np.ravel_multi_index(tuple((t * shape).astype(int).T), grid.shape, mode="wrap")
        y = medium.cell.origin(grid.dim) + t @ medium.cell.lattice(grid.dim)
        here, centre = (
            grid.operator.normalise(M[cells], medium.sample(points), solution.value).value
            for points in (y, grid.points[cells])
        )
        error += float(weight[cells] @ np.abs(here - centre)) * size.prod() / max(len(t), 1)
    return error


def _lacks_phase(grid: Grid) -> bool:
    medium, cell = grid.medium, grid.medium.cell
    if medium.constant or isinstance(cell, Tiled):
        return False
    return not np.isin(np.array(cell.phases(grid.dim))[cell.fractions(grid.dim) > 0], grid.phases).all()


def _lacks_layer(found: Survey, grid: Grid) -> bool:
    """Whether the points of `unresolved` may miss a gap between planes of jumps."""

    def lacking(positions: Array) -> int:
        count = 0
        for breaks, n in zip(found.breaks, grid.shape, strict=True):
            gaps = np.searchsorted(breaks, (np.arange(n)[:, None] + 0.5 + positions) / n)
            count += len(np.unique(gaps % max(len(breaks), 1))) < len(breaks)
        return count

    # Those points lie on the cells' diagonals, which can pass by what is narrow along two axes.
    return lacking(POSITIONS) > 0 or lacking(np.zeros(1)) > 1
