"""Semismooth Newton, which is Howard's iteration: freeze the policy, solve, improve the policy.

It can cycle for a game, and diverge on a mesh that is coarse for the anisotropy or the drift. Behind it
stands the fixed-point step with the Laplacian, which contracts under the Cordes condition if the level c
is given. So on the torus c may need a search of its own. A drift spoils the contraction, and is met by
continuation from a larger viscosity.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from fehomog.fem.scheme.equations import Residual, Scheme
from fehomog.fem.scheme.policy import State
from fehomog.support.checks import Array

MAX_STEPS = 60
_MEMORY = 4  # Howard's steps may raise the residual for a while, so it is compared with several
_PATIENCE = 5  # steps that may pass without a new least residual
_ATTAINABLE = 1e-8  # round-off on tiny cells may keep the relative residual this high
_SWEEPS = 20  # steps of the contraction; they cost as much as one of Newton's, and must gain a tenth
_STAGES, _STAGE_STEPS, _STAGE_RTOL = 30, 12, 1e-2  # a stage has only to give the next one a start
_SETBACKS = 3  # failed stages, after which this mesh is taken to have no solution
_UNRESOLVED = 0.25  # relative defect, past which less viscosity leads only to spurious solutions

type _Iterate = tuple[State, Residual]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where Newton's method ended. The scheme's policy is the one at `state`.

    After a failure, a `state.share` below 1 says how far continuation came. A finer mesh can go on from it.
    """

    state: State
    residual: Residual
    steps: int
    failure: str | None
    astray: bool = False  # whether a better start might cure the failure


def newton(scheme: Scheme, Q: Array, state: State, rtol: float, floor: float = 0.0) -> Outcome:
    """Iterate from `state` until the residual is `rtol` times the size of the Hessian, or below `floor`."""
    state, steps = state._replace(w=scheme.centred(state.w)), 0
    if state.share == 1:
        outcome = _iterate(scheme, Q, state, rtol, floor, MAX_STEPS)
        if not outcome.astray:
            return outcome
        state, steps = _rest(scheme, state), outcome.steps
    rescue = _by_levels if scheme.torus and not scheme.policy.coupled else _continued
    outcome = rescue(scheme, Q, state, rtol, floor)
    return replace(outcome, steps=steps + outcome.steps)


def eased(scheme: Scheme, Q: Array, state: State, rtol: float) -> Outcome:
    """Solve for the state's own share of the operator only, on a mesh that is too coarse for all of it."""
    return _iterate(scheme, Q, state, rtol, 0.0, _STAGE_STEPS)


def _rest(scheme: Scheme, state: State) -> State:
    """A start for a small share. On a domain w holds the boundary values, so it stays."""
    return State(state.w * (not scheme.torus), state.level, 0.0)


def _by_levels(scheme: Scheme, Q: Array, state: State, rtol: float, floor: float) -> Outcome:
    """Solve for w at given levels c, and find the root of the mean of G by secants and then bisection.

    That mean should fall with c. On a mesh that is too coarse for the anisotropy it turns before it
    is zero, and there is no solution. The state with the least mean still shows where to refine.
    """
    given, space = copy.copy(scheme), scheme.space
    given.torus, state = False, state._replace(share=1.0)
    state = state._replace(level=state.level + scheme.residual(Q, state).shift)
    tried: list[tuple[float, State]] = []  # each with its mean
    steps, failure = 0, "the search for the level did not settle"
    for _ in range(MAX_STEPS):
        outcome = _iterate(given, Q, state, rtol / 4, floor, MAX_STEPS)
        state, steps = outcome.state, steps + outcome.steps
        residual, mean = scheme.residual(Q, state), space.integral(scheme.policy.G)
        if outcome.failure:
            return Outcome(state, residual, steps, outcome.failure)
        if residual.norm <= max(rtol, _ATTAINABLE) * residual.size + residual.noise + floor:
            last = _iterate(scheme, Q, state, rtol, floor, MAX_STEPS)
            return replace(last, steps=steps + last.steps)
        level = state.level + residual.shift
        if tried and (slope := (mean - tried[-1][0]) / (state.level - tried[-1][1].level)) < 0:
            level = state.level - mean / slope
        tried.append((mean, state))
        low = max((one.level for value, one in tried if value > 0), default=-np.inf)
        high = min((one.level for value, one in tried if value < 0), default=np.inf)
        if np.isfinite(high - low):
            level = level if low < level < high and len(tried) % 4 else (low + high) / 2
        elif len(tried) > 1 and not slope < 0:
            failure = "the scheme has no solution on this mesh, which is too coarse for the anisotropy"
            break
        if level == state.level:
            break
        state = state._replace(level=level)
    state = min(tried, key=lambda pair: abs(pair[0]))[1]
    return Outcome(state, scheme.residual(Q, state), steps, failure)


def _continued(scheme: Scheme, Q: Array, reached: State, rtol: float, floor: float) -> Outcome:
    """Raise the operator's share against the Laplacian to 1, so that the viscosity falls to its own."""
    steps, setbacks, share = 0, 0, reached.share or 0.25
    for stage in range(_STAGES):
        goal, most = (rtol, MAX_STEPS) if share == 1 else (max(rtol, _STAGE_RTOL), _STAGE_STEPS)
        outcome = _iterate(scheme, Q, reached._replace(share=share), goal, floor, most)
        steps += outcome.steps
        if not outcome.failure:
            if share == 1:
                return replace(outcome, steps=steps)
            defect = scheme.defect(outcome.state) / (outcome.residual.size or 1.0) * scheme.policy.coupled
            if defect < 2 * _UNRESOLVED or not reached.share:
                reached, share = outcome.state, min(1.0, 2 * share)
            if defect > _UNRESOLVED:
                break
        elif not stage or not reached.share:
            reached, share = _rest(scheme, reached), share / 4
        elif (setbacks := setbacks + 1) < _SETBACKS and outcome.astray:
            share = (reached.share + share) / 2
        else:
            break
    if not reached.share:
        return replace(outcome, state=outcome.state._replace(share=1.0), steps=steps)
    failure = f"Newton's method converged only with diffusion added, for {reached.share:.3g} of the operator"
    return Outcome(reached, scheme.residual(Q, reached), steps, failure)


def _iterate(scheme: Scheme, Q: Array, state: State, rtol: float, floor: float, most: int) -> Outcome:
    residual = scheme.residual(Q, state)
    history, failure, forcing, steps = [residual.norm], None, 0.03, 0
    best, waited, astray = (state, residual), 0, not scheme.policy.operator.is_linear
    floor += 1e-15 * residual.size  # in case the solution is zero
    while not residual.norm <= (target := rtol * residual.size + residual.noise + floor):
        slow = steps > 1 and residual.norm > 0.5 * history[-2]
        if slow and residual.norm <= _ATTAINABLE * residual.size + 100 * (residual.noise + floor):
            break
        if not np.isfinite(residual.norm):
            failure, astray = "the residual is not finite", False
        elif steps >= most:
            failure = f"Newton's method took {most} steps"
        if failure:
            break
        step, failure = scheme.step(residual, max(forcing, 0.3 * target / residual.norm))
        if failure:
            astray &= scheme.policy.coupled  # whose drift grows with a bad iterate
            break
        steps += 1
        found = _search(scheme, Q, state, step, history)
        waited = 0 if found and found[1].norm < 0.9 * best[1].norm else waited + 1
        if found is None or waited > _PATIENCE:
            found, waited = _contracted(scheme, Q, *best), 0
            if found is None:
                failure, state = "Newton's method stalled", best[0]
                residual = scheme.residual(Q, state)
                break
            history = [best[1].norm]
        state, residual = found
        best = best if waited else found
        # Solve only as accurately as the last linearisation proved to be.
        gain = residual.norm / history[-1]
        forcing = min(0.1, max(gain**2 if gain < 1.5 * forcing else 0.3 * gain, 1e-7))
        history.append(residual.norm)
    if failure and np.isfinite(residual.norm):
        failure += f", with a relative residual of {residual.norm / max(residual.size, 1e-300):.1e}"
    return Outcome(state, residual, steps, failure, astray and bool(failure))


def _moved(scheme: Scheme, Q: Array, state: State, step: State, length: float = 1.0) -> _Iterate:
    trial = State(state.w - length * step.w, state.level - length * step.level, state.share)
    return trial, scheme.residual(Q, trial)


def _search(scheme: Scheme, Q: Array, state: State, step: State, history: list[float]) -> _Iterate | None:
    """The longest of the steps 1, 1/2, 1/4, … that does not raise the residual above its recent values."""
    bound = max(history[-_MEMORY:]) * (10 if len(history) < 3 else 1 - 1e-4)
    trials = (_moved(scheme, Q, state, step, length) for length in 0.5 ** np.arange(8))
    return next((trial for trial in trials if trial[1].norm < bound), None)


def _contracted(scheme: Scheme, Q: Array, state: State, residual: Residual) -> _Iterate | None:
    """Fixed-point steps until the residual has halved; None if they gain too little."""
    start = mark = residual.norm
    while residual.norm > start / 2:
        for _ in range(_SWEEPS):
            state, residual = _moved(scheme, Q, state, scheme.contraction(residual))
            if not start / 2 < residual.norm < 2 * start:
                break
        if not residual.norm < 0.9 * mark:
            return (state, residual) if residual.norm < 0.9 * start else None
        mark = residual.norm
    return state, residual
