"""Cell problems at neighbouring points, which share their meshes and start from one another.

An anchor goes through the whole refinement loop. The others are solved on the coarsest of its meshes
that their neighbours say will do, and their errors come from their own defects and adjoints. One that
none of those meshes suits becomes the next anchor.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell import error as cell_error
from fehomog.adapt.cell.error import CellAnswer, Indicators
from fehomog.adapt.cell.evidence import Evidence, tie_error
from fehomog.adapt.cell.neighbours import Known, Neighbours
from fehomog.adapt.cell.steps import CellSolver
from fehomog.adapt.estimate import Estimate
from fehomog.adapt.loop import INCOMPLETE, UNFITTED, Goal, judged
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.problems.solution import Solution
from fehomog.fem.scheme.policy import State
from fehomog.operators.held import Held
from fehomog.support.checks import Array
from fehomog.support.options import DEFAULT_TOL
from fehomog.support.parallel import spread, together

_ROUGH = 0.02  # the relative error up to which a fixed mesh needs no check on a finer one
_BEYOND = 4  # times an anchor's unknowns: planned meshes up to there are tried without the loop's safeguards
_NARROW = 1.6  # the factor by which a second mesh can lower the estimate of a lone solution
_HESSIAN = 8.0  # on the defect, for the Hessian's error where a policy switches next to a corner
_GAIN = 4.0  # the least factor by which the error is taken to grow on the next coarser mesh

type _Lessons = list[tuple[int, Known]]  # solutions, with the indices of their meshes


class Continuation:
    """Solves at many points, each on one rank. `tol` is the solver's, and may be raised between solves."""

    def __init__(self, solver: CellSolver) -> None:
        self._solver, self._meshes = solver, solver.meshes
        self.tol = solver.tol
        self._sharing = not self._meshes.exact and (solver.settings.estimate or not self._meshes.fixed)
        self._problems: list[CellProblem] = []  # of the last anchor
        self._slopes = 0.0  # the relative error of its slopes
        self._known: defaultdict[int, Neighbours] = defaultdict(Neighbours)
        self._gains: dict[int, float] = {}  # the error on each mesh over that on the next

    def solve(self, Q: Array) -> CellAnswer:
        """F̄(Q), without the polish that fields need."""
        answer, lessons = self._shared(Q)
        self._learn(lessons)
        return answer or self._anchor(Q)

    def solve_all[S, T](
        self,
        items: Sequence[S],
        aim: Callable[[S], Array],
        keep: Callable[[S, CellAnswer], T],
        comm: MPI.Intracomm,
    ) -> list[T]:
        """What is kept of the answer at each item's `aim`. Collective.

        The ranks share the work, and all learn from it afterwards, so their number changes no answer.
        """

        def attempt(index: int) -> tuple[list[T], _Lessons]:
            answer, lessons = self._shared(Q := aim(items[index]))
            if not answer and (last or not self._meshes.start):
                answer = self._refined(Q)
                lessons = lessons if self._meshes.start else self._lessons(0, answer)
            return [keep(items[index], answer)] if answer else [], lessons

        found: dict[int, T] = {}
        for last in (False, True):
            left = [index for index in range(len(items)) if index not in found]
            if left and (last or not self._problems):  # every rank needs an anchor's meshes
                index = left.pop(0)
                with together(comm):
                    own = keep(items[index], self._anchor(aim(items[index])))
                found[index] = comm.bcast(own) if comm.size > 1 else own
            for index, (kept, lessons) in zip(left, spread(comm, attempt, left), strict=True):
                found |= dict(zip([index], kept, strict=False))
                self._learn(lessons)
        return [found[index] for index in range(len(items))]

    def _point(self, Q: Array) -> Array:
        F = self._solver.medium.operator
        return np.concatenate([Q.ravel(), F.Du, [F.u]]) if type(F) is Held else Q.ravel()

    def _refined(self, Q: Array) -> CellAnswer:
        """By the whole loop."""

        def guess(index: int, coarse: Solution | None) -> tuple[State, Array] | None:
            return None if coarse and self._sharing else self._known[index].guess(self._point(Q))

        answer = self._solver.solve(Q, guess, polish=False)
        if self._problems and any(solution.failure for solution in answer.history):
            answer = self._solver.solve(Q, polish=False)
        return answer

    def _anchor(self, Q: Array) -> CellAnswer:
        """By the whole loop, whose meshes are shared from now on."""
        answer = self._refined(Q)
        if not answer.reason:
            self._problems = [self._solver.problem(index) for index in range(len(answer.history))]
            self._slopes = (answer.gradient_error or 0.0) / (answer.solution.slope_size or 1.0)
            if self._meshes.start:  # of meshes that are refined locally, only the first is the same as before
                self._known, self._gains = defaultdict(Neighbours, {0: self._known[0]}), {}
            self._learn(self._lessons(0, answer))
        return answer

    def _lessons(
        self, first: int, answer: CellAnswer, found: Indicators | None = None, doubt: float = 1.0
    ) -> _Lessons:
        """From an answer whose history starts on the mesh `first`; `found` are its solution's indicators."""
        solution, point = answer.solution, self._point(answer.solution.Q)
        if answer.reason:
            return []
        estimate = answer.estimate or Estimate()
        alone = estimate.discretisation / doubt
        if len(answer.history) > 1:
            lone = cell_error.unestimated([solution], 0, answer.problem)
            found = found or self._solver.indicators(answer.problem, solution)
            cell_error.set_discretisation_error(lone, [found])
            alone = lone.error or 0.0
            doubt = max(1.0, estimate.discretisation / (alone + 100 * solution.noise + 1e-300))
        allowed = max((self.tol or _ROUGH) * answer.scale, answer.floor, 1e-300)
        excess = (alone / _NARROW + estimate.quadrature + estimate.geometry) / allowed
        reach = max(float(np.linalg.norm(point)), answer.scale / (solution.slope_size or math.inf)) / 2
        return [
            (
                first + k,
                Known(
                    point,
                    np.array([s.state.w, s.measure.zeta]),
                    s.value,
                    s.slopes,
                    s.defect,
                    reach,
                    excess,
                    doubt,
                ),
            )
            for k, s in enumerate(answer.history[: 1 if self._meshes.fixed else None])
            if s.sound
        ]

    def _learn(self, lessons: _Lessons) -> None:
        for index, known in lessons:
            self._known[index].add(known)
        for (index, coarse), (_, fine) in pairwise(lessons):
            if fine.defect > 1e-10:
                self._gains[index] = max(_GAIN, (coarse.defect / fine.defect) ** 2)

    def _start(self, point: Array) -> tuple[int, Known | None]:
        """The nearest solution, and the index of the coarsest mesh that would have done for it."""
        found = {index: known.nearest(point) for index, known in self._known.items()}
        index = min(found, key=lambda index: (found[index][0], -index), default=0)
        if not found or (nearest := found[index][1]) is None:
            return 0, None
        excess = nearest.excess
        while index and (excess := excess * self._gains.get(index - 1, _GAIN**2)) < 1:
            index -= 1
        return index, nearest

    def _problem(self, index: int) -> CellProblem | None:
        """On the shared mesh with this index, if there is one."""
        solver, meshes = self._solver, self._meshes
        if index < (1 if meshes.fixed else len(self._problems)):
            return self._problems[index]
        planned = None if meshes.fixed or meshes.start else solver.schedule[index]
        most = min(_BEYOND * self._problems[-1].space.dofs, solver.settings.budget)
        return solver.problem(index) if planned and planned.dofs <= most else None

    def _shared(self, Q: Array) -> tuple[CellAnswer | None, _Lessons]:
        """On the shared meshes, if one of them will do. Nothing is learnt yet."""
        solver, point, F = self._solver, self._point(Q), self._solver.medium.operator
        if not self._problems or not self._sharing or F.tighten(Q[None], solver.comm)[0]:
            return None, []
        evidence, (first, nearest) = Evidence(solver.indicators, self._meshes.unfitted), self._start(point)
        # As in the loop, a linear operator's slopes are held to more, since they are its real results.
        tol, goal = self.tol or DEFAULT_TOL, self.tol or _ROUGH
        rtol = tol / 10 if F.is_linear else 0.1 * math.sqrt(tol)
        slopes = max(2 * self._slopes, tol if F.is_linear else 2 * math.sqrt(tol))
        history: list[Solution] = []
        while problem := self._problem(first + len(history)):
            if history:
                history.append(solution := problem.continue_from(history[-1], rtol, None))
            else:
                history.append(solution := problem.solve(Q, rtol, *self._known[first].guess(point) or ()))
            if not solution.sound:
                break
            evidence.record(problem, solution)
            doubt = nearest.doubt if nearest and len(history) == 1 else 1.0
            answer = _assessed(history, problem, evidence, goal, doubt)
            if (
                len(history) == 1
                and first
                and answer.meets(_NARROW * doubt * goal)
                and not answer.meets(goal)
            ):
                # A coarser solution can confirm this one, for less than a finer one would cost.
                first -= 1
                coarser = self._problem(first)
                assert coarser
                history.insert(0, coarser.solve(Q, rtol, *self._known[first].guess(point) or ()))
                evidence = Evidence(solver.indicators, self._meshes.unfitted)
                evidence.record(coarser, history[0])
                evidence.record(problem, solution)
                answer = _assessed(history, problem, evidence, goal, 1.0 if history[0].sound else doubt)
            error = answer.gradient_error
            if answer.meets(goal) and error is not None and error <= slopes * solution.slope_size:
                turning = 0.0 if F.is_linear else _sensitivity(solution, point, nearest)
                answer.gradient_error = float(error + max(turning, tie_error(problem, solution, False)))
                answer.warnings += [UNFITTED] * self._meshes.unfitted + [INCOMPLETE] * (
                    not solver.survey.complete
                )
                answer = judged(answer, Goal(self.tol, solver.settings.budget))
                return answer, self._lessons(first, answer, evidence.found[-1], doubt)
        return None, []


def _assessed(
    history: list[Solution], problem: CellProblem, evidence: Evidence, goal: float, doubt: float
) -> CellAnswer:
    """The last solution with all its errors, and that of its mesh times `doubt`."""
    answer = cell_error.unestimated(history, len(history) - 1, problem)
    evidence.assess(answer, goal)
    value, slopes = cell_error.solver_errors(answer.solution, problem)
    answer.add(Estimate((doubt - 1) * (answer.estimate or Estimate()).discretisation, solver=value), slopes)
    return answer


def _sensitivity(solution: Solution, point: Array, nearest: Known | None) -> float:
    """Near a kink of F̄ the slopes turn fast, and the defect moves them as a change of Q would."""
    distance = 0.0 if nearest is None else float(np.linalg.norm(point - nearest.point))
    if nearest is None or not distance:
        return 0.0
    moved = _HESSIAN * solution.defect * solution.hessian_size / math.sqrt(solution.space.volume)
    return float(np.linalg.norm(solution.slopes - nearest.slopes)) * min(1.0, moved / distance)
