"""The cell problem by finite differences, or by the linear programme over invariant measures."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fehomog.adapt.grid_sequence import Best, Ladder, fault, radius
from fehomog.differences import programme
from fehomog.differences.iterations import Solution, euler, howard
from fehomog.differences.plan import Plan
from fehomog.differences.schemes import Filtered, Sampled
from fehomog.media.medium import Medium
from fehomog.support import checks
from fehomog.support.checks import Array

DEFAULT_TOL = 1e-4


@dataclass(eq=False)
class GridResult:
    """A cell solve on a grid. Arrays start with the grid's axes, where axis i is y(i+1).

    When the grid is refined to a tolerance, `value`, `gradient`, `h_bar` and `dual_value` may be
    extrapolated. `grid_value` and the arrays are always those of one grid.
    """

    value: float
    error_estimate: float | None
    gradient: Array
    h_bar: float
    dual_value: float
    grid_value: float
    negative_mass: float
    converged: bool
    reason: str
    dofs: int
    iterations: int
    warnings: list[str]
    points: Array = field(repr=False)  # grid + (d,), the centres of the grid's cells
    corrector: Array = field(repr=False)  # with mean 0
    measure: Array = field(repr=False)  # a density with mean 1
    policy: Array = field(repr=False)  # grid + (m,)
    hessian: Array = field(repr=False)  # grid + (d, d): D²u, without Q
    diffusion: Array = field(repr=False)  # grid + (d, d): A for the policy
    phases: Array = field(repr=False)
    joint_measure: Array | None = field(repr=False)  # lp: grid + (K,), which sums over K to `measure`
    controls: Array | None = field(repr=False)  # lp: grid + (K, m), the control of each of those entries


def solve_on_grid(
    medium: Medium,
    Q: Array,
    method: str,
    *,
    n: int | None = None,
    tol: float | None = None,
    scheme: str = "filtered",
    iteration: str = "howard",
    controls: int | None = None,
    max_dofs: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> GridResult:
    """F̄(Q) by `method`, "fd" or "lp", on the grid of side `n`, or else refined to `tol`.

    The operator's sign is ignored. A failure to converge is reported in the result, not raised.
    `progress` is called with one line of text for each grid.

    The error estimate always comes from Howard's iteration on a sequence of grids. Euler's steps,
    the programme and a given sample of controls are run on one of those grids, and their distance
    from Howard's value there counts as error.
    """
    plan = Plan(medium, method, scheme, iteration, controls, max_dofs)
    Q, tol = np.asarray(Q, dtype=float), DEFAULT_TOL if tol is None else tol
    shapes = plan.refinements() if n is None else plan.around(checks.integer("n", n))
    report = progress or (lambda line: None)

    def allowed(best: Best) -> float:
        return tol * float(np.linalg.norm(best.gradient) * np.linalg.norm(Q) + abs(best.h_bar))

    ladder = Ladder(plan, Q)
    for shape in shapes:
        report(_line("howard", rung := ladder.climb(shape)))
        if n is None or shape == shapes[-1]:
            best = ladder.best()
            if ladder.hopeless or (best.error is not None and best.error <= allowed(best)):
                break
    climbed = shapes[: len(ladder.solutions)]
    rung = ladder.solutions[climbed.index(plan.grid_for_solver(climbed) if n is None else (n,) * medium.dim)]
    solution = _as_asked(plan, rung, tol)
    if solution is not rung:
        report(_line(plan.solver, solution))

    if n is None:  # the extrapolation carries over
        value = best.value + (solution.value - rung.value)
        gradient = best.gradient + (solution.gradient - rung.gradient)
        h_bar = best.h_bar + (solution.h_bar - rung.h_bar)
    else:
        value, gradient, h_bar = solution.value, solution.gradient, solution.h_bar
    error = None if best.error is None else best.error + abs(value - best.value)
    # The programme's measure is never negative. Where the scheme's is, the two solve different problems.
    reason = fault(solution) or (fault(rung) if plan.solver == "lp" else "")
    if reason:
        advice = 'try iteration = "howard"' if reason.startswith("Euler") else _second_opinion(plan)
        error, reason = None, f"{reason}; {advice}"
    elif n is None and ladder.hopeless:
        reason = f"{best.cause}; {_second_opinion(plan)}"
    elif n is None and (error is None or error > allowed(best)):
        reason = _shortfall(plan, best, error, allowed(best))

    grid, warnings = solution.scheme.grid, plan.warnings + _warnings(solution)
    if n is None and rung is not ladder.solutions[-1]:
        warnings.append(
            f"{plan.solver} ran on {grid.size:,} points and gave {solution.value:.10g};"
            " the value is corrected by Howard's iteration"
            f" on up to {ladder.solutions[-1].scheme.grid.size:,} points"
        )
    if error is None and not reason:
        warnings.append(f"no error estimate: {best.cause}")

    def shaped(values: Array) -> Array:
        return np.array(values).reshape(grid.shape + values.shape[1:])

    return GridResult(
        value=value,
        error_estimate=error,
        gradient=gradient,
        h_bar=h_bar,
        dual_value=float(np.vdot(gradient, Q) + h_bar),
        grid_value=solution.value,
        negative_mass=solution.negative_mass,
        converged=not reason,
        reason=reason,
        dofs=grid.size,
        iterations=solution.iterations,
        warnings=warnings,
        points=shaped(grid.points),
        corrector=shaped(solution.u),
        measure=shaped(solution.mass * grid.size),
        policy=shaped(solution.stencil.control),
        hessian=shaped(grid.hessian(solution.u)),
        diffusion=shaped(solution.stencil.A),
        phases=shaped(grid.phases),
        joint_measure=None if solution.joint_mass is None else shaped(solution.joint_mass * grid.size),
        controls=None if solution.controls is None else shaped(solution.controls),
    )


def _as_asked(plan: Plan, rung: Solution, tol: float) -> Solution:
    """The solution on the grid of `rung`, by the solver and over the controls that were asked for."""
    scheme, monotone = rung.scheme, plan.scheme == "monotone"
    sampled = plan.whole or (plan.count is not None and not plan.finite and plan.scheme != "filtered")
    if sampled:
        scheme = Sampled(
            scheme.grid, scheme.Q, plan.sample(plan.count or 2, radius(rung.hessians())), monotone
        )
    if plan.solver == "lp":
        return programme.solve(scheme, rung, plan.whole)
    if plan.solver == "euler":
        return euler(scheme, min(1e-6 * tol, 1e-10))
    return howard(scheme, u=rung.u) if sampled else rung


def _line(solver: str, solution: Solution) -> str:
    sides = " × ".join(map(str, solution.scheme.grid.shape))
    return f"{solver} on {sides} points: {solution.value:.12g} after {solution.iterations} iterations"


def _second_opinion(plan: Plan) -> str:
    monotone = plan.scheme == "monotone" or plan.medium.dim == 1
    return 'try method = "fem"' if monotone else 'try scheme = "monotone"'


def _shortfall(plan: Plan, best: Best, error: float | None, allowed: float) -> str:
    """Why refinement did not meet the tolerance."""
    if error is None:
        return f"{best.cause}. Refinement stopped at {plan.limit_text()}"
    text = f"the error estimate {error:.2g} exceeds the {allowed:.2g} that tol allows"
    if best.error is not None and error > 2 * best.error:
        if plan.count is not None and not plan.finite:
            return f"{text}, mostly for want of controls; raise controls, or leave it unset"
        return f"{text}, as this solver and Howard's iteration disagree; {_second_opinion(plan)}"
    return f"{text}, and {best.cause}. Refinement stopped at {plan.limit_text()}"


def _warnings(solution: Solution) -> list[str]:
    scheme, warnings = solution.scheme, []
    if isinstance(scheme, Filtered) and (where := scheme.filtered(solution.u)).any():
        warnings.append(
            f"the filter chose the monotone stencil, wholly or in part, at {where.sum():,} of {len(where):,}"
            f" points, the first at y = {checks.point_text(scheme.grid.points[where.argmax()])}"
        )
    if solution.negative_mass > 1e-10:
        warnings.append(f"the measure has negative mass {solution.negative_mass:.2g}")
    if solution.joint_mass is not None and (empty := int((solution.mass <= 0).sum())):
        warnings.append(
            f"the measure vanishes at {empty:,} points, where the corrector need not solve the cell problem"
        )
    return warnings
