"""The steps that take F̄(Q) to a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fehomog.adapt import cell_error
from fehomog.adapt.cell_error import SECOND_OPINION, CellAnswer
from fehomog.adapt.cell_meshes import CellMeshes
from fehomog.adapt.estimate import SAFETY, Estimate
from fehomog.adapt.loop import ROUND_OFF, TOO_COARSE, UNFITTED, Goal, Schedule, adapt
from fehomog.fem.scheme.cell import CellProblem
from fehomog.fem.scheme.policy import State
from fehomog.fem.scheme.solution import Solution
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.pool import space_on
from fehomog.media.features import survey
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import DEFAULT_BUDGET, DEFAULT_TOL, Progress, Settings
from fehomog.support.parallel import together

TIGHT = 1e-10  # relative residual of an answer that is handed out with its fields
_WORK = 25  # GMRES steps per unknown of the budget, that one mesh of a very anisotropic problem may cost
_CHEAP = 60_000  # unknowns, up to which a mesh is solved on for a better gradient or a sharper estimate

type Guess = Callable[[int, Solution | None], tuple[State, Array] | None]
"""A first guess for (w, c) and ζ on the mesh with this index, given the solution on the one before."""


class CellSolver:
    """Solves the cell problem of one medium. With `keep`, its meshes and solvers serve many Q."""

    def __init__(
        self, medium: Medium, settings: Settings, comm: MPI.Intracomm, report: Progress, keep: bool = False
    ) -> None:
        self.medium, self.settings, self.comm = medium, settings, comm
        self._report, self._keep = report, keep
        with together(comm):
            self.survey = survey(medium)
            self.meshes = CellMeshes(medium, self.survey, settings, lean=keep)
            self._schedule = Schedule(iter(self.meshes))
        self.tol = settings.tol or (None if self.meshes.fixed else DEFAULT_TOL)
        if not self.meshes.fixed and self.planned(0).dofs > settings.budget:
            raise InputError(
                f"max_dofs: the coarsest mesh that fits this cell has {self.planned(0).dofs:,} unknowns,"
                f" and the budget is {settings.budget:,}. Raise max_dofs."
            )
        self._problems: dict[int, CellProblem] = {}

    def planned(self, index: int) -> Discretisation:
        """The discretisation with this index, whether or not it is within the budget."""
        planned = self._schedule[index]
        assert planned
        return planned

    def problem(self, index: int) -> CellProblem:
        """The scheme on that discretisation."""
        if index not in self._problems:
            for old in [i for i in self._problems if i < index - 1 and not self._keep]:
                self._problems.pop(old).close()
            planned = self.planned(index)
            space = space_on(planned.mesh(self.comm), planned.degree)
            self._problems[index] = CellProblem(self.medium, space, self.settings.options)
        return self._problems[index]

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        while self._problems:
            self._problems.popitem()[1].close()

    def solve(self, Q: Array, guess: Guess = lambda index, coarse: None, polish: bool = True) -> CellAnswer:
        """F̄(Q). Without `polish`, the solves stop as soon as the value and Ā are good enough."""
        advice = "raise max_dofs" + " or tol" * bool(self.tol)
        advice += ", or give a mesh that fits the jumps of the coefficients" * self.survey.unfitted
        goal = Goal(self.tol, self.settings.budget, estimate=self.settings.estimate or not self.meshes.fixed)
        answer = adapt(
            _Steps(self, Q, guess, polish), self.planned(0), replace(goal, advice=advice), self._report
        )
        if answer.solution.failure and any(self.settings.options):
            answer.reason = f"{answer.reason} Check petsc_options too."
        if self.survey.unfitted:
            answer.warnings.append(UNFITTED)
        return answer


class _Steps:
    """For one Q."""

    def __init__(self, solver: CellSolver, Q: Array, guess: Guess, polish: bool) -> None:
        self._solver, self._Q, self._guess, self._polish = solver, Q, guess, polish
        self._meshes, self._tol, operator = solver.meshes, solver.tol, solver.medium.operator
        self._tight = max(1e-13, min(TIGHT, 1e-3 * (self._tol or 1.0)))
        self._final = self._tight if polish else 1e-2 * (self._tol or DEFAULT_TOL)
        self._enough = 3e-3 if self._meshes.graded else 1e-2
        if self._tol and operator.is_linear:
            self._enough = min(self._enough, self._tol / 10)  # for the sake of Ā
        self._model_error = float(operator.tighten(Q[None], solver.comm)[0])

    def solve(self, discretisation: Discretisation, history: list[Solution]) -> Solution:
        index, rtol = len(history), 1e-13 if self._meshes.exact else self._final
        if self._meshes.graded or (self._meshes.fixed and history):
            # Well below the next defect. The value is then accurate to far below the next error.
            rtol = max(self._tight, min(self._enough, 0.05 * history[-1].defect)) if history else self._enough
        problem, start = self._solver.problem(index), self._guess(index, history[-1] if history else None)
        if history:
            return problem.continue_from(history[-1], rtol, start)
        return problem.solve(self._Q, rtol, *start or ())

    def describe(self, solution: Solution) -> str:
        return (
            f"{solution.space.dofs:,} unknowns at degree {solution.space.degree}:"
            f" value {solution.value:.10g} after {solution.steps} Newton steps"
        )

    def estimate(self, history: list[Solution], final: bool) -> CellAnswer | None:
        if self._meshes.fixed or self._meshes.exact:
            return self._answer(history, 0) if final else None
        answer = self._candidate(history, final)
        if answer and self._meshes.graded and self._polish:
            history[-1] = answer.problem.polished(history[-1], 10 * self._tight, 10 * (self._tol or 0.0))
            answer = self._candidate(history, final)
        return answer

    def _candidate(self, history: list[Solution], final: bool) -> CellAnswer | None:
        last = len(history) - 1
        if final:
            return self._answer(history, last)
        if last < 2 or not all(s.sound for s in history[-3:]):
            return None
        cheap = self._solver.planned(last + 1).dofs <= min(_CHEAP, self._solver.settings.budget)
        # Without corners convergence is too abrupt to predict, so the finest mesh only checks the one
        # before. Its error is then measured, not extrapolated.
        for index in [last] if self._meshes.graded else [last - 1] if cheap else [last - 1, last]:
            answer = self._answer(history, index, self._tol)
            if answer.meets(self._tol) and not (cheap and self._rest_lags(answer)):
                return answer
        return None

    def _answer(self, history: list[Solution], index: int, goal: float | None = None) -> CellAnswer:
        """One solution with its errors. The costly part of those is left out if `goal` is missed anyway."""
        solver, found = self._solver, self._solver.survey
        answer = cell_error.unestimated(history, index, solver.problem(index))
        cell_error.estimate(answer, self._meshes.exact, found.corners, self._model_error)
        if answer.estimate and not self._meshes.exact and answer.meets(goal):
            quadrature = solver.problem(len(history) - 1).quadrature_error(history[-1], found.unfitted)
            answer.estimate = answer.estimate + Estimate(quadrature=SAFETY * quadrature)
        return answer

    def _rest_lags(self, answer: CellAnswer) -> bool:
        """By symmetry the value can be exact long before Ā and the fields are accurate.

        Those are the real results for a linear operator, so it is held to more.
        """
        assert self._tol
        linear, solution, found = self._solver.medium.operator.is_linear, answer.solution, self._solver.survey
        error = math.inf if answer.gradient_error is None else answer.gradient_error
        if error > (self._tol if linear else math.sqrt(self._tol)) * np.linalg.norm(solution.measure.A):
            return True
        if not self._polish or found.corners or found.unfitted:
            return False
        if linear:
            return max(solution.defect, answer.history[-1].change) > math.sqrt(self._tol) / 30
        return solution.defect > math.sqrt(self._tol)

    def refine(self, history: list[Solution]) -> Discretisation | str:
        recent, last = history[-3:], history[-1]
        if self._meshes.exact:
            return ROUND_OFF
        if self._meshes.fixed:
            return self._solver.planned(1) if len(history) == 1 and last.sound else TOO_COARSE
        assert self._tol
        if len(recent) == 3 and self._tol < 1e-13 and np.ptp([s.value for s in recent]) <= last.noise:
            return ROUND_OFF
        if last.failure and (last.space.dofs > _CHEAP or sum(bool(s.failure) for s in recent) == 3):
            return "the solver failed."
        if len(history) > 5 and not any(s.sound for s in recent):
            return "no mesh gave a sound measure."
        following, budget = self._solver.planned(len(history)), self._solver.settings.budget
        if last.linear_steps > 150 and following.dofs * last.linear_steps > _WORK * max(
            budget, DEFAULT_BUDGET
        ):
            return (
                f"the anisotropy is so strong that the last mesh took {last.linear_steps} GMRES steps,"
                f" which puts the next past the budget; raise max_dofs or tol. {SECOND_OPINION}"
            )
        return following
