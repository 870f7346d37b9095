"""F̄(Q) to a tolerance: climb the ladder until the error estimate meets it, or say why it will not."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from fehomog.checks import Array
from fehomog.errors import InputError
from fehomog.fem.estimate import SAFETY, remaining
from fehomog.fem.ladder import Ladder, Rung
from fehomog.fem.level import MAX_NEGATIVE_MASS, Level, Solution
from fehomog.fem.scheme import State
from fehomog.fem.settings import DEFAULT_BUDGET, DEFAULT_TOL, Progress, Settings
from fehomog.fem.shared import space_on
from fehomog.microstructure.medium import Medium
from fehomog.microstructure.survey import survey
from fehomog.parallel import together

TIGHT = 1e-10  # relative residual of an answer that is handed out with its fields
_WORK = 25  # GMRES steps per unknown of the budget, that one rung of a very anisotropic problem may cost
_CHEAP = 60_000  # unknowns, up to which a rung is climbed for a better gradient or a sharper estimate

SECOND_OPINION = (
    'For a second opinion try method = "fd" with scheme = "monotone", whose measure is never negative.'
)

type Guess = Callable[[int], tuple[State, Array] | None]
"""A first guess for (w, c) and ζ on the rung with this index, if there is one."""


@dataclass(eq=False)
class Answer:
    """The solution on the rung `index`, with what the other rungs say of its error."""

    solutions: list[Solution]
    index: int
    level: Level
    error: float | None
    gradient_error: float | None
    reason: str | None = None  # why it is not converged
    warnings: list[str] = field(default_factory=list)

    @property
    def solution(self) -> Solution:
        return self.solutions[self.index]


class CellSolver:
    """Solves the cell problem of one medium. With `keep`, its meshes and solvers serve many Q."""

    def __init__(
        self, medium: Medium, settings: Settings, comm: MPI.Intracomm, report: Progress, keep: bool = False
    ) -> None:
        self.medium, self.settings, self.comm = medium, settings, comm
        self._report, self._keep = report, keep
        with together(comm):
            self.survey = survey(medium)
            self.ladder = Ladder(medium, self.survey, settings)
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

    def solve(self, Q: Array, guess: Guess = lambda index: None, polish: bool = True) -> Answer:
        """F̄(Q). Without `polish`, only the dual value and the gradient are as accurate as they can be."""
        tight = max(1e-13, min(TIGHT, 1e-3 * (self.tol or 1.0)))
        final = 1e-13 if self.ladder.exact else tight if polish else 1e-2 * (self.tol or DEFAULT_TOL)
        solutions: list[Solution] = []
        self._model_error = float(self.medium.operator.tighten(Q[None], self.comm)[0])

        def loose() -> float:
            """Well below the next defect. The dual value is then accurate to far below the next error."""
            return min(1e-3, max(tight, 0.01 * solutions[-1].defect)) if solutions else 1e-3

        def add(rtol: float) -> None:
            index = len(solutions)
            level, start = self.level(index), guess(index)
            solution = (
                level.continue_from(solutions[-1], rtol, start)
                if index
                else level.solve(Q, rtol, *start or ())
            )
            solutions.append(solution)
            self._report(
                f"{solution.space.dofs:,} unknowns at degree {solution.space.degree}:"
                f" value {solution.dual:.10g} after {solution.steps} Newton steps"
            )

        if self.ladder.fixed or self.ladder.exact:
            add(final)
            wanted = self.settings.estimate and not self.ladder.exact and solutions[0].sound
            if wanted and self.planned(1).dofs <= self.settings.budget:
                add(loose())
            return self._judge(
                self._answer(solutions, 0), "this resolution is too coarse; raise n or degree."
            )

        while True:
            add(loose() if self.ladder.graded else final)
            answer = self._candidate(solutions)
            if answer is not None and self.ladder.graded and polish:
                last = solutions[-1]
                solutions[-1] = answer.level.solve(Q, tight, last.state, last.measure.zeta).after(last)
                answer = self._candidate(solutions)
            if answer is not None:
                return self._judge(answer, self._obstacle(solutions) or "")

    def _candidate(self, solutions: list[Solution]) -> Answer | None:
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
            if self._meets(answer) and not (cheap and self._gradient_lags(answer)):
                return answer
        return None

    def _meets(self, answer: Answer) -> bool:
        solution = answer.solution
        target = math.inf if self.tol is None else self.tol * solution.scale
        # If ∫hρ cancels to zero at Q = 0, no relative tolerance can be met.
        cancelled = 4 * solution.noise if solution.scale < 1e-6 * solution.measure.h_size else 0.0
        return answer.error is not None and answer.error <= max(target, cancelled)

    def _gradient_lags(self, answer: Answer) -> bool:
        """The value can be exact long before Ā is. Ā is a linear operator's real result, so it counts more."""
        assert self.tol
        goal = self.tol if self.medium.operator.is_linear else self.tol ** (2 / 3)
        error = math.inf if answer.gradient_error is None else answer.gradient_error
        return bool(error > goal * np.linalg.norm(answer.solution.measure.A))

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
        if len(recent) == 3 and self.tol < 1e-13 and np.ptp([s.dual for s in recent]) <= last.noise:
            return "round-off allows no more; raise tol."
        if last.failure and (last.space.dofs > _CHEAP or sum(bool(s.failure) for s in recent) == 3):
            return "the solver failed."
        if len(solutions) > 5 and not any(s.sound for s in recent):
            return "no mesh gave a sound measure."
        if last.linear_steps > 150 and following.dofs * last.linear_steps > _WORK * max(
            budget, DEFAULT_BUDGET
        ):
            return (
                f"the anisotropy is so strong that the last mesh took {last.linear_steps} GMRES steps, which puts"
                f" the next past the budget; raise max_dofs or tol. {SECOND_OPINION}"
            )
        return None

    def _answer(self, solutions: list[Solution], index: int, goal: float = math.inf) -> Answer:
        """Estimate the errors on rung `index`. The costly part is left out if `goal` is missed anyway."""
        solution, level, last = solutions[index], self.level(index), solutions[-1]
        algebraic = 2 * abs(solution.state.level - solution.dual) if solution.polished else 0.0
        algebraic += self._model_error + solution.noise + solution.rtol**2 * solution.scale
        size = float(np.linalg.norm(solution.measure.A))
        if self.ladder.exact:
            return Answer(
                solutions,
                index,
                level,
                algebraic + solution.defect * solution.scale,
                None if self._model_error else 1e-12 * size,
            )
        sound = solutions[max((i + 1 for i, s in enumerate(solutions) if not s.sound), default=0) :]
        if len(sound) < 2 or not solution.sound:
            return Answer(solutions, index, level, None, None)

        def bound(
            distance: Callable[[Solution, Solution], float], defects: Sequence[float], *rest: float
        ) -> float:
            changes = [distance(*pair) for pair in pairwise(sound)]
            return 1.5 * distance(solution, last) + remaining(changes, defects, *rest)

        defects = [s.defect for s in sound]
        # Without corners the true error can be far below the product, and three rungs are evidence enough.
        product = last.product if self.survey.corners or len(sound) == 2 else 0.0
        error = bound(lambda a, b: abs(a.dual - b.dual), defects, solution.noise, product)
        if error <= goal * solution.scale + 4 * solution.noise or goal == math.inf:
            error += SAFETY * self.level(len(solutions) - 1).quadrature_error(last, self.survey.unfitted)
        # Ā is less regular than F̄: its error need fall only like the defect.
        drift = bound(
            lambda a, b: float(np.linalg.norm(a.measure.A - b.measure.A)),
            [defect ** (2 / 3) for defect in defects],
            1e-9 * size,
        )
        error, drift = error + algebraic, drift + solution.rtol * size
        return Answer(solutions, index, level, _finite(error), _finite(drift))

    def _judge(self, answer: Answer, obstacle: str) -> Answer:
        """Fill in why the answer is not converged, if it is not, and what else the user should know."""
        solution = answer.solution
        negative = max(s.measure.negative_mass for s in answer.solutions[answer.index :])
        if solution.failure:
            answer.reason = f"on {solution.space.dofs:,} unknowns, {solution.failure}. {SECOND_OPINION}"
            if any(self.settings.options):
                answer.reason += " Check petsc_options too."
        elif not negative <= MAX_NEGATIVE_MASS:
            answer.error = answer.gradient_error = None
            answer.reason = (
                f"the invariant measure has negative mass {negative:.2g}, so the anisotropy is too strong"
                f" for these meshes, and the value may be far off. {SECOND_OPINION}"
            )
        elif self.tol is not None and not self._meets(answer):
            found = (
                "the error cannot be estimated"
                if answer.error is None
                else f"the error estimate is {answer.error:.2g}"
            )
            answer.reason = f"{found}, against a target of {self.tol * solution.scale:.2g}, and {obstacle}"
        elif answer.error is None and len(answer.solutions) > 1:
            answer.reason = f"one degree more does not bring the solution closer, so {obstacle}"
        elif answer.error is None and self.settings.estimate:
            answer.warnings.append(
                f"No error estimate: it needs {self.planned(1).dofs:,} unknowns, past the budget of"
                f" {self.settings.budget:,}. Raise max_dofs to get one."
            )
        if 1e-3 < negative <= MAX_NEGATIVE_MASS:
            answer.warnings.append(
                f"The invariant measure has negative mass {negative:.2g}: the mesh is coarse for it."
            )
        if self.survey.unfitted:
            answer.warnings.append("The coefficients jump inside mesh cells, so convergence is slow.")
        return answer


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
