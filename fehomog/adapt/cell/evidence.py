"""What one solve has learnt of its errors, mesh by mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from fehomog.adapt.cell import error as cell_error
from fehomog.adapt.cell.error import CellAnswer, Indicators
from fehomog.adapt.estimate import SAFETY, Estimate
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.problems.shortfall import cell_shortfall
from fehomog.fem.problems.solution import Solution
from fehomog.fem.scheme.quadrature import cell_nudges, cell_sliver_errors, cell_switch_errors
from fehomog.media.fitting.regional import Regional
from fehomog.support.checks import Array
from fehomog.support.parallel import together, total

_NUDGED = 50_000  # cells, past which Ā's own error is already that of the many pixels' corners
_SWITCHED = 200_000  # points in cells with a switch, past which their errors average out
_COARSE = 10_000  # points, up to which a switch that passes by all those of its cell may matter


class Evidence:
    """`found` holds the indicators of the last few solutions that are sound, or else of the last one.

    With `rough`, the coefficients jump inside cells.
    """

    def __init__(self, indicators: Callable[[CellProblem, Solution], Indicators], rough: bool) -> None:
        self._indicators, self._rough = indicators, rough
        self.found: list[Indicators] = []
        self.missed = 0.0  # what a finer search for the controls gained, which no mesh mends
        self._problem: CellProblem
        # On the last mesh, each cell's errors of the value and of the slopes.
        self._quadrature: Array | None = None
        self._geometry: Array | None = None

    def record(self, problem: CellProblem, solution: Solution) -> None:
        """Take in the last solution of `problem`. Collective."""
        earlier = [one for one in self.found[-2:] if one.solution.sound and solution.sound]
        if earlier:  # the change from the last mesh is also due to that one's other errors
            parts = [
                np.abs(part).sum(axis=0) for part in (self._quadrature, self._geometry) if part is not None
            ]
            if parts:
                sums = total(problem.comm, np.sum(parts, axis=0))
                earlier[-1] = replace(earlier[-1], others=(sums[0], float(np.linalg.norm(sums[1:]))))
        self.found = [*earlier, self._indicators(problem, solution)]
        self._problem, self._quadrature, self._geometry = problem, None, None
        if isinstance(problem.medium, Regional) and solution.sound:
            refinement = solution.space.mesh.refinement
            assert refinement
            with together(problem.comm):
                slivers = problem.medium.fit.slivers(refinement.mesh)
            self._geometry = problem.quadrature_errors(solution, partial(cell_sliver_errors, slivers))

    def _quadrature_errors(self) -> Array | None:
        if self._quadrature is None and not self._problem.medium.piecewise_constant:
            self._quadrature = self._problem.quadrature_errors(self.found[-1].solution)
        return self._quadrature

    def assess(self, answer: CellAnswer, goal: float | None) -> None:
        """Set all errors but the solvers'. The costly ones are left out if `goal` is missed anyway."""
        cell_error.set_discretisation_error(answer, self.found)
        if self.found:
            self._add_data_errors(answer, goal)
        if answer.meets(goal):
            self.missed, slopes = SAFETY * cell_shortfall(answer.problem, answer.solution)
            answer.add(Estimate(operator=self.missed), slopes)

    def _add_data_errors(self, answer: CellAnswer, goal: float | None) -> None:
        comm = self._problem.comm
        if self._geometry is not None:
            # The two sides of an interface weigh a sliver differently, so the signs are only half trusted.
            signed, sizes = total(
                comm, np.array([self._geometry.sum(axis=0), np.abs(self._geometry).sum(axis=0)])
            )
            errors = np.abs(signed) + sizes / 2
            answer.add(Estimate(geometry=errors[0]), float(np.linalg.norm(errors[1:])))
        if answer.meets(goal) and (cells := self._quadrature_errors()) is not None:
            sums, squares = total(comm, np.array([cells.sum(axis=0), (cells**2).sum(axis=0)]))
            # Where coefficients jump or the policy may switch inside cells, their errors are erratic.
            erratic = self._rough or not self._problem.policy.operator.one_shape
            errors = SAFETY * (np.abs(sums) + erratic * np.sqrt(squares))
            answer.add(Estimate(quadrature=errors[0]), float(np.linalg.norm(errors[1:])))

    def marks(self) -> tuple[Array, float]:
        """On a triangulation: every cell's share of the error, and the geometry's share of their sum."""
        last, solution = self.found[-1], self.found[-1].solution
        mesh, cells, misfit = solution.space.mesh, last.cells, np.zeros(1)
        # For a linear operator Ā is the result, whatever Q is.
        weight = self._problem.policy.operator.one_shape * solution.scale / solution.slope_size
        for errors in (self._quadrature_errors(), self._geometry) if solution.sound else ():
            if errors is not None:
                part = np.abs(errors[:, 0]) + (weight or not solution.scale) * np.abs(errors[:, 1:]).max(
                    axis=1
                )
                cells, misfit = cells + part, part if errors is self._geometry else misfit
        whole = mesh.gathered(np.nan_to_num(cells, posinf=0.0))
        return whole, total(mesh.comm, misfit.sum()) / max(whole.sum(), 1e-300)


@cache
def _directions(dim: int) -> Array:
    """Two unit matrices in general position, and their negatives."""
    shapes = np.random.default_rng(0).normal(size=(2, dim, dim))
    shapes += shapes.swapaxes(1, 2)
    return np.array([sign * shape / np.linalg.norm(shape) for shape in shapes for sign in (1, -1)])


def tie_error(problem: CellProblem, solution: Solution, thorough: bool = True) -> float:
    """What Ā owes to where the policy switches. Collective.

    The quadrature misplaces a switch inside a cell, which `Evidence` counts only if the coefficients vary.
    And near a kink of F̄ controls nearly tie over whole regions, which the Hessian's error can switch; so it
    is nudged by the defect. Unless `thorough`, only the first is looked at if there are switches.
    """
    space, points, error = problem.space, len(problem.space.element.points), 0.0
    if problem.policy.operator.one_shape or (count := total(space.comm, float(space.mesh.count))) > _NUDGED:
        return 0.0
    cells = np.empty(0, dtype=int)
    if problem.medium.piecewise_constant:
        every = thorough and count * points <= _COARSE
        cells = np.arange(space.mesh.count) if every else problem.policy.switching()
    if 0 < total(space.comm, float(len(cells))) * points <= _SWITCHED:
        missed = problem.quadrature_errors(solution, partial(cell_switch_errors, cells))[:, 1:]
        sums, squares = total(space.comm, np.array([missed.sum(axis=0), (missed**2).sum(axis=0)]))
        error = float(np.linalg.norm(np.abs(sums) + SAFETY / 2 * np.sqrt(squares)))
        if not thorough:
            return error
    changes = solution.defect * solution.hessian_size / np.sqrt(space.volume) * _directions(space.dim)
    gains = total(space.comm, problem.quadrature_errors(solution, partial(cell_nudges, changes)).sum(axis=0))
    return error + float(np.linalg.norm(gains.reshape(len(changes), -1)[:, 1:], axis=1).max())
