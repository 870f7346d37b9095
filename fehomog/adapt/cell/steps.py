"""The steps that take F̄(Q) to a tolerance."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell import error as cell_error
from fehomog.adapt.cell.error import CellAnswer, Indicators, hardship, second_opinion
from fehomog.adapt.cell.evidence import Evidence, tie_error
from fehomog.adapt.cell.local import LocalRefiner
from fehomog.adapt.cell.meshes import CellMeshes
from fehomog.adapt.cell.mosaic import sharpen
from fehomog.adapt.estimate import Estimate
from fehomog.adapt.loop import INCOMPLETE, ROUND_OFF, TOO_COARSE, UNFITTED, Goal, Schedule, adapt
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.problems.solution import Solution
from fehomog.fem.scheme.policy import State
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.pool import space_on
from fehomog.media.features import survey
from fehomog.media.medium import Medium
from fehomog.operators.held import Tilted
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import DEFAULT_BUDGET, DEFAULT_TOL, Progress, Settings
from fehomog.support.parallel import together

TIGHT = 1e-10  # relative residual of an answer that is handed out with its fields, where that is cheap
_LOOSE = 3e-3  # relative residual on the way there; the value's error is its square
_WORK = 25  # GMRES steps per unknown of the budget, that one mesh of a very anisotropic problem may cost
_CHEAP = 60_000  # unknowns, up to which work is spent on a better gradient or sharper fields
_STEPS = 12  # of GMRES, that a loose solve takes at a mild anisotropy
_HOPELESS = 250_000  # unknowns of a locally refined mesh, on which a measure that is not sound will stay so

type Guess = Callable[[int, Solution | None], tuple[State, Array] | None]
"""A first guess for (w, c) and ζ on the planned mesh with this index, given the solution before it."""


class CellSolver:
    """Solves the cell problem of one medium. With `keep`, its planned meshes and solvers serve many Q."""

    problem_type = CellProblem

    def indicators(self, problem: CellProblem, solution: Solution) -> Indicators:
        """The sizes of the errors of the last solution of `problem`. Collective."""
        return cell_error.indicators(problem, solution)

    def __init__(
        self, medium: Medium, settings: Settings, comm: MPI.Intracomm, report: Progress, keep: bool = False
    ) -> None:
        self.medium, self.settings, self.comm = medium, settings, comm
        self._report, self._keep = report, keep
        with together(comm):
            self.survey = survey(medium)
            self.meshes = meshes = CellMeshes(medium, self.survey, settings)
            self.schedule = Schedule(
                iter([refiner.first]) if (refiner := self.refiner()) else meshes.planned()
            )
        self.tol = settings.tol or (None if meshes.fixed else DEFAULT_TOL)
        if not meshes.fixed and self.schedule.first.dofs > settings.budget:
            raise InputError(
                f"max_dofs: the coarsest mesh that fits this cell has {self.schedule.first.dofs:,} unknowns,"
                f" and the budget is {settings.budget:,}. Raise max_dofs."
            )
        self._problems: dict[int, CellProblem] = {}

    def refiner(self) -> LocalRefiner | None:
        """For one solve, if the meshes are refined locally. Only the first is then planned."""
        meshes, operator = self.meshes, self.medium.operator
        if meshes.start is None:
            return None
        plain = operator.is_linear or isinstance(operator, Tilted)  # the second has a continuation of its own
        return LocalRefiner(
            meshes.start, self.settings.degree, meshes.fit, 1.0 if plain else meshes.anisotropy
        )

    def problem(self, index: int, discretisation: Discretisation | None = None) -> CellProblem:
        """The scheme on the mesh with this index: the planned one, or else the one given."""
        if discretisation or index not in self._problems:
            # What is kept has one rank, where PETSc's objects can be left to the garbage collector.
            for old in [i for i in self._problems if i < index - self.meshes.fixed and not self._keep]:
                self._problems.pop(old).close()
            chosen = discretisation or self.schedule[index]
            assert chosen
            space = space_on(chosen.mesh(self.comm), chosen.degree)
            self._problems[index] = self.problem_type(self.meshes.sampled, space, self.settings.options)
        return self._problems[index]

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        while self._problems:
            self._problems.popitem()[1].close()

    def solve(self, Q: Array, guess: Guess = lambda index, coarse: None, polish: bool = True) -> CellAnswer:
        """F̄(Q). Without `polish`, the solves stop as soon as the value and Ā are good enough."""
        advice = "raise max_dofs" + " or tol" * bool(self.tol)
        advice += ", or give a mesh that fits the jumps of the coefficients" * self.meshes.unfitted
        wanted = self.settings.estimate or not self.meshes.fixed or self.meshes.exact
        goal = Goal(self.tol, self.settings.budget, estimate=wanted, advice=advice)
        answer = adapt(_Steps(self, Q, guess, polish), self.schedule.first, goal, self._report)
        if answer.gradient_error is not None:
            answer.gradient_error = float(answer.gradient_error) + tie_error(answer.problem, answer.solution)
        if answer.solution.failure and any(self.settings.options):
            answer.reason = f"{answer.reason} Check petsc_options too."
        answer.warnings += [UNFITTED] * self.meshes.unfitted + [INCOMPLETE] * (not self.survey.complete)
        return answer


class _Steps:
    """For one Q."""

    def __init__(self, solver: CellSolver, Q: Array, guess: Guess, polish: bool) -> None:
        self._solver, self._Q, self._guess, self._polish = solver, Q, guess, polish
        self._meshes, self._tol, self._refiner = solver.meshes, solver.tol, solver.refiner()
        self._model_error = float(solver.medium.operator.tighten(Q[None], solver.comm)[0])
        self._evidence = Evidence(solver.indicators, solver.meshes.unfitted)

    def _final(self, work: int) -> float:
        """The relative residual of an answer, given the unknowns times the GMRES steps of a loose solve."""
        tol = self._tol or DEFAULT_TOL
        if self._meshes.exact:
            return 1e-13
        return max(
            1e-13, min(TIGHT, 1e-3 * tol) if self._polish and work <= 2 * _CHEAP * _STEPS else tol / 10
        )

    def solve(self, discretisation: Discretisation, history: list[Solution]) -> Solution:
        index, rtol = len(history), _LOOSE
        if not history and (self._meshes.fixed or self._meshes.exact):
            rtol = self._final(discretisation.dofs * _STEPS)
        elif history:  # well below the next defect, so that the value is accurate to far below the next error
            defect, found = history[-1].defect, self._evidence.found
            adjoint = found[-1].adjoint if found else defect
            # Either may be exact by symmetry, and then the other sets the pace.
            least = max(min(defect, adjoint), defect / 10) if defect > TIGHT else adjoint
            rtol = float(np.clip(0.05 * least, TIGHT, _LOOSE))
        unplanned = discretisation if self._refiner and history else None
        problem = self._solver.problem(index, unplanned)
        if self._refiner and unplanned:
            problem.share = self._refiner.share
        start = None if unplanned else self._guess(index, history[-1] if history else None)
        if history:
            solution = problem.continue_from(history[-1], rtol, start)
        else:
            solution = problem.solve(self._Q, rtol, *start or ())
        if not self._meshes.exact and (self._solver.settings.estimate or not self._meshes.fixed):
            self._evidence.record(problem, solution)
        return solution

    def describe(self, solution: Solution) -> str:
        return (
            f"{solution.space.dofs:,} unknowns at degree {solution.space.degree}:"
            f" value {solution.value:.10g} after {solution.steps} Newton steps"
        )

    def estimate(self, history: list[Solution], final: bool) -> CellAnswer | None:
        if self._meshes.fixed or self._meshes.exact:
            return self._with_solver(self._answer(history, 0)) if final else None
        if not final and len(self._evidence.found) < 2:
            return None
        goal, last = None if final else self._tol, history[-1]
        answer = self._answer(history, len(history) - 1, goal)
        if not final and (not answer.meets(goal) or self._rest_lags(answer)):
            return None
        if not self._polish:
            answer = self._with_solver(answer)
            if answer.meets(self._tol) and not self._rest_lags(answer):
                return answer
        rtol = self._final(last.space.dofs * max(last.linear_steps, _STEPS))
        if (
            answer.problem.scheme.reproducible and rtol <= TIGHT
        ):  # no digits are needed for the ranks to agree
            rtol *= 10
        history[-1] = answer.problem.polished(last, rtol, 10 * (self._tol or 0.0)) if last.sound else last
        answer = self._with_solver(self._answer(history, len(history) - 1))
        return answer if final or answer.meets(goal) else None

    def _answer(self, history: list[Solution], index: int, goal: float | None = None) -> CellAnswer:
        """A solution with the errors of its mesh. The costly ones are left out if `goal` is missed anyway."""
        solver, found = self._solver, self._evidence.found
        answer = cell_error.unestimated(history, index, solver.problem(index))
        unchecked = self._meshes.fixed and len(history) == 1 and solver.schedule[1]
        if answer.fault or not (self._meshes.exact or (found and found[-1].solution.sound and not unchecked)):
            answer.unsettled = len(history) > 1
            return answer
        self._evidence.assess(answer, goal)
        if self._meshes.fixed and len(found) == len(history) == 1:
            sharpen(answer, found[0], solver.settings.options)
        if self._model_error:
            answer.add(Estimate(operator=self._model_error), 0.0)
            answer.gradient_error = None
        return answer

    def _with_solver(self, answer: CellAnswer) -> CellAnswer:
        value, slopes = cell_error.solver_errors(answer.solution, answer.problem)
        answer.add(Estimate(solver=value), slopes)
        return answer

    def _rest_lags(self, answer: CellAnswer) -> bool:
        """By symmetry the value can be exact long before Ā and the fields are accurate.

        Those are the real results for a linear operator, so it is held to more, while that is cheap.
        """
        assert self._tol
        linear, solution, found = self._solver.medium.operator.is_linear, answer.solution, self._solver.survey
        if 3 * solution.space.dofs > min(_CHEAP, self._solver.settings.budget):
            return False
        goal = (self._tol if linear else math.sqrt(self._tol)) * solution.slope_size
        if (answer.gradient_error or 0.0) > goal:
            return True
        if not self._polish or found.corners or self._meshes.unfitted or self._refiner:
            return False
        if linear:
            return max(solution.defect, self._evidence.found[-1].adjoint) > math.sqrt(self._tol) / 30
        return solution.defect > math.sqrt(self._tol)

    def refine(self, history: list[Solution]) -> Discretisation | str:
        recent, last, solver = history[-3:], history[-1], self._solver
        if self._tol and self._evidence.missed > self._tol * last.scale:
            return "a finer search finds better controls; raise the operator's samples."
        if self._meshes.exact:
            return ROUND_OFF
        if self._meshes.fixed:
            return (last.sound and solver.schedule[len(history)]) or TOO_COARSE
        assert self._tol
        problem = solver.problem(len(history) - 1)
        if len(recent) == 3 and last.exhausted(self._tol, np.ptp([s.value for s in recent])):
            return ROUND_OFF
        if self._meshes.unfitted and last.space.dofs > _CHEAP:  # first order would only creep on
            return "no mesh could be fitted to the jumps of the coefficients; give one that is, or raise tol."
        if self._refiner:  # a mesh that gives nonsense still shows where the error is
            if len(history) > 5 and not any(s.sound for s in recent) and last.space.dofs > _HOPELESS:
                return "no mesh gave a sound measure."
            following = self._refiner.following(self._evidence)
        elif problem.policy.coupled and last.space.dofs <= _HOPELESS and (last.underway or not last.failure):
            # A strong drift needs a fine mesh before anything is sound.
            following = solver.schedule[len(history)] or TOO_COARSE
        elif last.failure and (last.space.dofs > _CHEAP or sum(bool(s.failure) for s in recent) == 3):
            return "the solver failed."
        elif len(history) > 5 and not any(s.sound for s in recent):
            return "no mesh gave a sound measure."
        else:
            following = solver.schedule[len(history)] or TOO_COARSE
        work = (
            0
            if isinstance(following, str) or last.linear_steps <= 150
            else following.dofs * last.linear_steps
        )
        if work > _WORK * max(solver.settings.budget, DEFAULT_BUDGET):
            return (
                f"the {hardship(problem)} is so strong that the last mesh took {last.linear_steps} GMRES"
                f" steps, which puts the next past the budget; raise max_dofs or tol."
                f"{second_opinion(problem)}"
            )
        return following
