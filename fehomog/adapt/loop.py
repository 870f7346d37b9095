"""The one loop: solve → estimate → refine, until the error meets the goal or something stands in the way.

A kind of problem supplies the three steps. The loop owns the budget, the history, progress and the verdict.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from fehomog.adapt.estimate import Estimate
from fehomog.support.options import Progress

ROUND_OFF = "round-off allows no more; raise tol."
TOO_COARSE = "this resolution is too coarse; raise n or degree."
NOT_ASKED = "none was asked for."
UNFITTED = "The coefficients jump inside mesh cells, so convergence is slow."
INCOMPLETE = (
    "The search for narrow features ran out of its budget, so some may be hidden from the result and from"
    " its error estimate."
)

_ROUGH = 0.05  # a relative error that deserves a warning even if no accuracy was asked for
_USELESS = 0.2  # a relative error that is not converged, where the resolution was left to us


class Sized(Protocol):
    """A discretisation that has not been solved on yet."""

    @property
    def dofs(self) -> int: ...


@dataclass(frozen=True)
class Goal:
    """Relative errors: `tol` must be met, and `aim` is only tried for. With neither, any will do."""

    tol: float | None
    budget: int
    aim: float | None = None
    estimate: bool = True  # whether one is wanted
    advice: str = "raise max_dofs or tol"  # for when the budget is reached
    unit: str = ""  # of the budget, if it is not in unknowns


@dataclass(eq=False)
class Answer[S]:
    """The solution to hand out, what is known of its error, and in the end the verdict on it."""

    solution: S
    estimate: Estimate | None
    scale: float  # that errors are relative to
    floor: float = 0.0  # an error that meets any goal, where the scale has cancelled
    fault: str | None = None  # why it cannot be trusted, whatever the estimate
    unsettled: bool = False  # whether an estimate is lacking because the solutions do not converge
    cause: str = ""  # of most of the error, or of there being no estimate
    obstacle: str | None = None  # why refinement ends here, with advice
    warnings: list[str] = field(default_factory=list)
    history: list[S] = field(default_factory=list)
    reason: str | None = None  # why it is not converged

    @property
    def error(self) -> float | None:
        return self.estimate.total if self.estimate else None

    @property
    def parts(self) -> dict[str, float] | None:
        return self.estimate.parts() if self.estimate else None

    def meets(self, tol: float | None) -> bool:
        """Whether there is an error estimate, and it is within `tol` if that is given."""
        return self.error is not None and (tol is None or self.error <= max(tol * self.scale, self.floor))


class Steps[D: Sized, S, A: Answer[Any]](Protocol):
    """The steps of one problem. `history` holds its solutions so far, from coarse to fine."""

    def solve(self, discretisation: D, history: list[S]) -> S: ...

    def describe(self, solution: S) -> str:
        """A line of progress."""

    def estimate(self, history: list[S], final: bool) -> A | None:
        """The best answer so far. Unless it is `final`, None asks for another solution first."""

    def refine(self, history: list[S]) -> D | str:
        """A larger discretisation, or why there is none, with advice."""


def adapt[D: Sized, S, A: Answer[Any]](steps: Steps[D, S, A], first: D, goal: Goal, report: Progress) -> A:
    """Solve from `first` on. It always ends: each space is larger than the last, and within the budget."""
    history: list[S] = []
    current = first
    while True:
        history.append(steps.solve(current, history))
        report(steps.describe(history[-1]))
        answer = steps.estimate(history, False)
        if answer and (answer.obstacle or answer.meets(goal.tol or goal.aim)):
            break
        following = steps.refine(history) if goal.estimate else NOT_ASKED
        if not isinstance(following, str):
            following = _admitted(following, current, goal)
        if isinstance(following, str):
            answer = steps.estimate(history, True)
            assert answer
            answer.obstacle = answer.obstacle or following
            break
        current = following
    answer.history = history
    return judged(answer, goal)


def _admitted[D: Sized](following: D, current: D, goal: Goal) -> D | str:
    if following.dofs <= current.dofs:
        return f"refinement failed to enlarge the space of {current.dofs:,} unknowns; please report this."
    if following.dofs > goal.budget:
        budget = f"{goal.budget:,} {goal.unit}".strip()
        return (
            f"the next mesh would have {following.dofs:,} unknowns,"
            f" past the budget of {budget}; {goal.advice}."
        )
    return following


def judged[A: Answer[Any]](answer: A, goal: Goal) -> A:
    """The answer with its `reason`, if it is not converged, or else with a warning if it is rough."""
    target, obstacle = goal.tol or goal.aim, answer.obstacle or TOO_COARSE
    against = f", against a target of {target * answer.scale:.2g}" if target else ""
    obstacle = f"{answer.cause}, and {obstacle}" if answer.cause else obstacle
    if answer.fault:
        answer.estimate, answer.reason = None, answer.fault
    elif answer.error is None:
        if answer.unsettled:
            answer.reason = f"the solution does not settle under refinement, and {obstacle}"
        elif goal.tol:
            answer.reason = f"the error cannot be estimated{against}, and {obstacle}"
        elif goal.estimate:
            answer.warnings.append(f"No error estimate: {obstacle}")
    elif not answer.meets(goal.tol or (_USELESS if goal.aim else 1.0)):
        against = against or ", which is more than the value"
        answer.reason = f"the error estimate is {answer.error:.2g}{against}, and {obstacle}"
    elif not answer.meets(target or _ROUGH):
        share = answer.error / answer.scale
        answer.warnings.append(f"The error estimate is {share:.2g} of the answer's scale: {obstacle}")
    return answer


class Schedule[D: Sized]:
    """Discretisations that are planned in advance, each made when it is first asked for."""

    def __init__(self, upcoming: Iterator[D]) -> None:
        self.first = next(upcoming)
        self._upcoming, self._known = upcoming, [self.first]

    def __getitem__(self, index: int) -> D | None:
        """None if there are not so many."""
        while len(self._known) <= index and (following := next(self._upcoming, None)):
            self._known.append(following)
        return self._known[index] if index < len(self._known) else None
