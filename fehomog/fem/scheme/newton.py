"""Semismooth Newton, which is Howard's iteration: freeze the policy, solve, improve the policy."""

from dataclasses import dataclass

import numpy as np

from fehomog.fem.scheme.equations import Residual, Scheme
from fehomog.fem.scheme.policy import State
from fehomog.support.checks import Array

MAX_STEPS = 60
_MEMORY = 4  # Howard's steps may raise the residual for a while, so it is compared with several
_ATTAINABLE = 1e-8  # round-off on tiny cells may keep the relative residual this high


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where Newton's method ended. The scheme's policy is the one at `state`."""

    state: State
    residual: Residual
    history: list[float]
    failure: str | None

    @property
    def steps(self) -> int:
        return len(self.history) - 1


def newton(scheme: Scheme, Q: Array, state: State, rtol: float, floor: float = 0.0) -> Outcome:
    """Iterate from `state` until the residual is `rtol` times the size of the Hessian, or below `floor`."""
    residual = scheme.residual(Q, state)
    history, failure, forcing = [residual.norm], None, 0.03
    floor += 1e-15 * residual.size  # in case the solution is zero
    while not residual.norm <= (target := rtol * residual.size + residual.noise + floor):
        slow = len(history) > 2 and residual.norm > 0.5 * history[-2]
        if slow and residual.norm <= _ATTAINABLE * residual.size + 100 * (residual.noise + floor):
            break
        if not np.isfinite(residual.norm):
            failure = "the residual is not finite"
        elif len(history) > MAX_STEPS:
            failure = f"Newton's method took {MAX_STEPS} steps"
        if failure:
            break
        step, failure = scheme.step(residual, max(forcing, 0.3 * target / residual.norm))
        found = None if failure else _search(scheme, Q, state, step, history)
        if found is None:
            failure = failure or "Newton's method stalled"
            residual = scheme.residual(Q, state)
            break
        state, residual = found
        # Solve only as accurately as the last linearisation proved to be.
        gain = residual.norm / history[-1]
        forcing = min(0.1, max(gain**2 if gain < 1.5 * forcing else 0.3 * gain, 1e-7))
        history.append(residual.norm)
    if failure and np.isfinite(residual.norm):
        failure += f", with a relative residual of {residual.norm / max(residual.size, 1e-300):.1e}"
    return Outcome(state, residual, history, failure)


def _search(
    scheme: Scheme, Q: Array, state: State, step: State, history: list[float]
) -> tuple[State, Residual] | None:
    """The longest of the steps 1, 1/2, 1/4, … that does not raise the residual above its recent values."""
    bound = max(history[-_MEMORY:]) * (10 if len(history) < 3 else 1 - 1e-4)
    for length in 0.5 ** np.arange(8):
        trial = State(state.w - length * step.w, state.level - length * step.level)
        residual = scheme.residual(Q, trial)
        if residual.norm < bound:
            return trial, residual
    return None
