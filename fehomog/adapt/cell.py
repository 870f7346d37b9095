"""F̄(Q) to a tolerance: climb the ladder until the error estimate meets it, or say why it will not."""

import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell_error import SECOND_OPINION, Answer
from fehomog.adapt.cell_meshes import Ladder
from fehomog.adapt.estimate import ROUND_OFF, SAFETY, TOO_COARSE, UNFITTED
from fehomog.fem.scheme.cell import Level
from fehomog.fem.scheme.policy import State
from fehomog.fem.scheme.solution import Solution
from fehomog.fem.spaces.discretisation import Rung
from fehomog.fem.spaces.pool import space_on
from fehomog.media.features import survey
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import DEFAULT_BUDGET, DEFAULT_TOL, Progress, Settings
from fehomog.support.parallel import together

TIGHT = 1e-10  # relative residual of an answer that is handed out with its fields
_WORK = 25  # GMRES steps per unknown of the budget, that one rung of a very anisotropic problem may cost
_CHEAP = 60_000  # unknowns, up to which a rung is climbed for a better gradient or a sharper estimate

type Guess = Callable[[int, Solution | None], tuple[State, Array] | None]
"""A first guess for (w, c) and ζ on the rung with this index, given the solution on the one before."""


class CellSolver:
    """Solves the cell problem of one medium. With `keep`, its meshes and solvers serve many Q."""

    def __init__(
        self, medium: Medium, settings: Settings, comm: MPI.Intracomm, report: Progress, keep: bool = False
    ) -> None:
        self.medium, self.settings, self.comm = medium, settings, comm
        self._report, self._keep = report, keep
        with together(comm):
            self.survey = survey(medium)
            self.ladder = Ladder(medium, self.survey, settings, lean=keep)
            self._upcoming: Iterator[Rung] = iter(self.ladder)
            self._rungs = [next(self._upcoming)]
        self.tol = settings.tol or (None if self.ladder.fixed else DEFAULT_TOL)
        if not self.ladder.fixed and self._rungs[0].dofs > settings.budget:
            raise InputError(
                f"max_dofs: the coarsest mesh that fits this cell has {self._rungs[0].dofs:,} unknowns,"
                f" and the budget is {settings.budget:,}. Raise max_dofs."
            )
        self._levels: dict[int, Level] = {}
        self._model_error = 0.0

    def planned(self, index: int) -> Rung:
        """The rung with this index, whether or not it is within the budget."""
        while len(self._rungs) <= index:
            self._rungs.append(next(self._upcoming))
        return self._rungs[index]

    def level(self, index: int) -> Level:
        """The scheme on a rung that exists."""
        if index not in self._levels:
            for old in [i for i in self._levels if i < index - 1 and not self._keep]:
                self._levels.pop(old).close()
            rung = self.planned(index)
            space = space_on(rung.mesh(self.comm), rung.degree)
            self._levels[index] = Level(self.medium, space, self.settings.options)
        return self._levels[index]

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        while self._levels:
            self._levels.popitem()[1].close()

    def solve(self, Q: Array, guess: Guess = lambda index, coarse: None, polish: bool = True) -> Answer:
        """F̄(Q). Without `polish`, the solves stop as soon as the value and Ā are good enough."""
        tight = max(1e-13, min(TIGHT, 1e-3 * (self.tol or 1.0)))
        final = 1e-13 if self.ladder.exact else tight if polish else 1e-2 * (self.tol or DEFAULT_TOL)
        enough = 3e-3 if self.ladder.graded else 1e-2
        if self.tol and self.medium.operator.is_linear:
            enough = min(enough, self.tol / 10)  # for the sake of Ā
        solutions: list[Solution] = []
        self._model_error = float(self.medium.operator.tighten(Q[None], self.comm)[0])

        def loose() -> float:
            """Well below the next defect. The value is then accurate to far below the next error."""
            return max(tight, min(enough, 0.05 * solutions[-1].defect)) if solutions else enough

        def add(rtol: float) -> None:
            index = len(solutions)
            level, start = self.level(index), guess(index, solutions[-1] if index else None)
            solution = (
                level.continue_from(solutions[-1], rtol, start)
                if index
                else level.solve(Q, rtol, *start or ())
            )
            solutions.append(solution)
            self._report(
                f"{solution.space.dofs:,} unknowns at degree {solution.space.degree}:"
                f" value {solution.value:.10g} after {solution.steps} Newton steps"
            )

        if self.ladder.fixed or self.ladder.exact:
            add(final)
            wanted = self.settings.estimate and not self.ladder.exact and solutions[0].sound
            if wanted and self.planned(1).dofs <= self.settings.budget:
                add(loose())
            obstacle = ROUND_OFF if self.ladder.exact else TOO_COARSE
            return self._judged(self._answer(solutions, 0), obstacle)

        while True:
            add(loose() if self.ladder.graded else final)
            answer = self._candidate(solutions, polish)
            if answer is not None and self.ladder.graded and polish:
                solutions[-1] = answer.level.polished(solutions[-1], 10 * tight, 10 * (self.tol or 0.0))
                answer = self._candidate(solutions, polish)
            if answer is not None:
                return self._judged(answer, self._obstacle(solutions) or "")

    def _candidate(self, solutions: list[Solution], fields: bool) -> Answer | None:
        """The answer to hand out, or None to climb on."""
        assert self.tol
        last, following = len(solutions) - 1, self.planned(len(solutions))
        if self._obstacle(solutions):
            return self._answer(solutions, last)
        if last < 2 or not all(s.sound for s in solutions[-3:]):
            return None
        cheap = following.dofs <= _CHEAP
        # Without corners convergence is too abrupt to predict, so the finest rung only checks the one
        # before. Its error is then measured, not extrapolated.
        for index in [last] if self.ladder.graded else [last - 1] if cheap else [last - 1, last]:
            answer = self._answer(solutions, index, self.tol)
            if answer.meets(self.tol) and not (cheap and self._rest_lags(answer, fields)):
                return answer
        return None

    def _rest_lags(self, answer: Answer, fields: bool) -> bool:
        """By symmetry the value can be exact long before Ā and the fields are accurate.

        Those are the real results for a linear operator, so it is held to more.
        """
        assert self.tol
        linear, solution = self.medium.operator.is_linear, answer.solution
        error = math.inf if answer.gradient_error is None else answer.gradient_error
        if error > (self.tol if linear else math.sqrt(self.tol)) * np.linalg.norm(solution.measure.A):
            return True
        if not fields or self.survey.corners or self.survey.unfitted:
            return False
        if linear:
            return max(solution.defect, answer.solutions[-1].change) > math.sqrt(self.tol) / 30
        return solution.defect > math.sqrt(self.tol)

    def _obstacle(self, solutions: list[Solution]) -> str | None:
        """Why the next rung is not to be tried, if it is not; with advice."""
        assert self.tol
        recent, budget = solutions[-3:], self.settings.budget
        last, following = recent[-1], self.planned(len(solutions))
        if following.dofs > budget:
            advice = (
                ", or give a mesh that fits the jumps of the coefficients" if self.survey.unfitted else ""
            )
            return (
                f"the next mesh would have {following.dofs:,} unknowns, past the budget of {budget:,};"
                f" raise max_dofs or tol{advice}."
            )
        if len(recent) == 3 and self.tol < 1e-13 and np.ptp([s.value for s in recent]) <= last.noise:
            return ROUND_OFF
        if last.failure and (last.space.dofs > _CHEAP or sum(bool(s.failure) for s in recent) == 3):
            return "the solver failed."
        if len(solutions) > 5 and not any(s.sound for s in recent):
            return "no mesh gave a sound measure."
        work = following.dofs * last.linear_steps
        if last.linear_steps > 150 and work > _WORK * max(budget, DEFAULT_BUDGET):
            return (
                f"the anisotropy is so strong that the last mesh took {last.linear_steps} GMRES steps,"
                f" which puts the next past the budget; raise max_dofs or tol. {SECOND_OPINION}"
            )
        return None

    def _answer(self, solutions: list[Solution], index: int, goal: float | None = None) -> Answer:
        """Rung `index` with its errors. The costly part of those is left out if `goal` is missed anyway."""
        answer = Answer(solutions, index, self.level(index))
        answer.estimate(self.ladder.exact, self.survey.corners, self._model_error)
        if answer.error is not None and not self.ladder.exact and answer.meets(goal):
            finest = self.level(len(solutions) - 1)
            answer.error += SAFETY * finest.quadrature_error(solutions[-1], self.survey.unfitted)
        return answer

    def _judged(self, answer: Answer, obstacle: str) -> Answer:
        answer.judge(self.tol, obstacle)
        if answer.solution.failure and any(self.settings.options):
            answer.reason = f"{answer.reason} Check petsc_options too."
        if answer.error is None and not answer.reason and self.settings.estimate:
            answer.warnings.append(
                f"No error estimate: it needs {self.planned(1).dofs:,} unknowns, past the budget of"
                f" {self.settings.budget:,}. Raise max_dofs to get one."
            )
        if self.survey.unfitted:
            answer.warnings.append(UNFITTED)
        return answer
