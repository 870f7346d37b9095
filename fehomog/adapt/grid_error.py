"""The error of a value, from the values on a sequence of grids that halve the mesh size."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from fehomog.differences.grid import follows_tiles
from fehomog.differences.iterations import Solution
from fehomog.differences.schemes import Sampled
from fehomog.media.base import Tiled
from fehomog.reference import panels
from fehomog.support.checks import Array

_NODES = 7  # across a grid cell; enough for the tail of a smooth coefficient to vanish
POSITIONS = (panels.rule(_NODES)[0] - 0.5) * (1 - 1e-10)


class Limit(NamedTuple):
    """The limit is v + factor·(v - v_coarse), for the finest value v, to within `error`."""

    factor: float
    error: float


def extrapolate(values: Sequence[float], noise: float) -> Limit | None:
    """The limit of `values`, each uncertain by `noise`, or None if they show no convergence."""
    steps = np.diff(values)[-3:]
    if len(steps) >= 2 and np.abs(steps[-2:]).max() <= 2 * noise:
        return Limit(0.0, noise + 2 * float(np.abs(steps[-2:]).sum()))
    if len(steps) < 3 or not steps[:2].all():
        return None
    before, ratio = map(float, steps[1:] / steps[:-1])
    if min(before, ratio) > 0.2 and max(before, ratio) < 0.8 and abs(ratio - before) < 0.2 * (1 - ratio):
        # Aitken's limit, judged by how far it moved. A drifting order makes the limits converge no
        # faster than the values, and a part of the correction covers two that agree by chance.
        factor = ratio / (1 - ratio)
        moved = abs(steps[2] * (1 + factor) - steps[1] * before / (1 - before))
        error = max(3 * moved * max(1.0, factor), 0.05 * factor * abs(steps[2]) / (1 - ratio))
        return Limit(factor, float(error) + 4 * noise / (1 - ratio) ** 2)
    rate = max(abs(before), abs(ratio), 0.5)
    if rate > 0.85:
        return None
    return Limit(0.0, 2 * float(max(abs(steps[2]), rate * abs(steps[1]))) / (1 - rate) + noise)


def unresolved(solution: Solution) -> float:
    """What coefficients that jump or oscillate inside the grid's cells may add to the error.

    Several grids can misplace an interface alike, so their differences do not show this. Along the
    diagonals of each cell, the Hessian is held fixed and the operator's value is expanded in
    Chebyshev polynomials. The last terms vanish to high order if the coefficients are smooth, and
    are at least a sixth of any jump. They are weighted as a first-order change of F̄ is.
    """
    grid, medium = solution.scheme.grid, solution.scheme.grid.medium
    tiled = medium.piecewise_constant and isinstance(medium.cell, Tiled)
    if medium.constant or (tiled and follows_tiles(medium, grid.shape)):
        return 0.0
    M, rough = solution.hessians(), np.zeros(grid.size)
    for signs in product((1, -1), repeat=grid.dim - 1):
        diagonal = np.array([1, *signs]) @ grid.steps
        samples = (medium.sample(grid.points + position * diagonal) for position in POSITIONS)
        residuals = [grid.operator.normalise(M, p, solution.value).value for p in samples]
        rough = np.maximum(rough, panels.tail(np.stack(residuals, axis=1)))
    return float((_NODES - 1) * influence(solution) @ rough)


def influence(solution: Solution) -> Array:
    """How far F̄ moves, to first order, for a unit change of the normalised operator at each point."""
    return np.abs(solution.mass) * np.einsum("nii->n", solution.stencil.A) / solution.scheme.grid.dim


def sampling_error(solution: Solution) -> float:
    """The first-order gain from the controls that the monotone stencil's sample lacks."""
    scheme = solution.scheme
    return (
        float(np.abs(solution.mass) @ scheme.shortfall(solution.hessians()))
        if isinstance(scheme, Sampled)
        else 0.0
    )
