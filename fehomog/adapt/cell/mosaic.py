"""A sharper estimate for a large image, from a mosaic of small patches of it.

One solution's indicators bound its error, but only with a wide margin. A solve at one degree more narrows
that, at 4 or 8 times the unknowns. So it is made on a mosaic of patches, drawn where the image's error
lies, and the image is given the factor that it gains there.
"""

import copy
from contextlib import closing
from dataclasses import replace

import numpy as np

from fehomog.adapt.cell import error as cell_error
from fehomog.adapt.cell.error import CellAnswer, Indicators
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.spaces.mesh import Grid
from fehomog.fem.spaces.pool import on_grid, space_on
from fehomog.media.image import ImageCell
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import total

_PATCH = {2: 32, 3: 8}  # cells a side, at most: wide against the reach of a pixel's corner
_PATCHES = {2: 4, 3: 3}  # along a side, at most
_SIDE = 4  # of the image over that of the mosaic, at least; this keeps its cost below that of the image
_SAMPLING = 1.25  # on the factor, which varies about that much from one draw to another
_RTOL = 1e-3  # of the solves, whose error is the square of that


def sharpen(answer: CellAnswer, whole: Indicators, options: tuple[Options, Options]) -> None:
    """Narrow the errors of an answer whose estimate is so far that of its indicators alone. Collective."""
    problem, space = answer.problem, answer.solution.space
    medium, grid = copy.copy(problem.medium), space.mesh.grid
    if not (answer.estimate and answer.gradient_error and grid and space.dim > 1):
        return
    if not medium.piecewise_constant or problem.policy.coupled:  # their patches would be other problems
        return
    widths = np.array([x[1] - x[0] for x in grid.nodes])
    index = _patches(grid.shape, whole)
    phases = medium.cell.phase_at((index.reshape(-1, space.dim) + 0.5) * widths).reshape(index.shape[:-1])
    medium.cell = ImageCell(phases, pixel_size=widths)
    axes = [np.arange(phases.shape[i] + 1) * width for i, width in enumerate(widths)]
    mesh = on_grid(space.comm, Grid(tuple(axes), True))
    found: list[Indicators] = []
    for degree in (space.degree, space.degree + 1):
        with closing(CellProblem(medium, space_on(mesh, degree), options)) as part:
            solution = (
                part.continue_from(found[0].solution, _RTOL, None)
                if found
                else part.solve(answer.solution.Q, _RTOL)
            )
            found.append(cell_error.indicators(part, solution))
        if not solution.sound:
            return
    alone, checked = (CellAnswer(found[0].solution, None, 0.0, problem=part) for _ in range(2))
    cell_error.set_discretisation_error(alone, found[:1])
    cell_error.set_discretisation_error(checked, found)

    def factor(sharp: float | None, wide: float | None) -> float:
        return _SAMPLING * sharp / wide if sharp and wide else 1.0

    discretisation = answer.estimate.discretisation * factor(checked.error, alone.error)
    answer.estimate = replace(answer.estimate, discretisation=discretisation)
    if not answer.estimate.operator:
        answer.gradient_error *= factor(checked.gradient_error, alone.gradient_error)


def _patches(shape: tuple[int, ...], whole: Indicators) -> Array:
    """Each mosaic cell's indices in the image. The patches' centres divide the error into equal shares."""
    mesh, dim = whole.solution.space.mesh, len(shape)
    sides = np.array([n if n < 4 * _SIDE else min(n // _SIDE, _PATCH[dim] * _PATCHES[dim]) for n in shape])
    counts = np.where(sides < shape, -(-sides // _PATCH[dim]), 1)
    sizes, sums = sides // counts, np.cumsum(np.append(0.0, whole.cells))
    starts = np.cumsum([0.0, *mesh.comm.allgather(sums[-1])])
    marks = (np.arange(counts.prod()) + 0.38) / counts.prod() * starts[-1] - starts[mesh.comm.rank]
    mine, centres = (marks > 0) & (marks <= sums[-1]), np.zeros((len(marks), dim))
    centres[mine] = mesh.boxes[:, np.searchsorted(sums, marks[mine]) - 1].T
    corners = (total(mesh.comm, centres).astype(int) - sizes // 2).reshape(*counts, dim)
    patch, place = np.divmod(np.moveaxis(np.indices(counts * sizes), 0, -1), sizes)
    return (corners[*np.moveaxis(patch, -1, 0)] + place) % shape
