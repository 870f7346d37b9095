"""The steps that take F̄(Q) to a tolerance by finite differences, or by the linear programme.

The error estimate always comes from Howard's iteration on a sequence of grids. Euler's steps, the
programme and a given sample of controls are run on one of those grids, and their distance from
Howard's value there counts as error.
"""

from dataclasses import dataclass, field, replace
from math import prod
from typing import NamedTuple

import numpy as np

from fehomog.adapt import grid_error, grid_features
from fehomog.adapt.estimate import SAFETY, Estimate
from fehomog.adapt.loop import INCOMPLETE, Answer, Goal, adapt
from fehomog.differences.grid import Shape
from fehomog.differences.iterations import Solution
from fehomog.differences.plan import Plan
from fehomog.differences.solver import as_asked, by_howard, fault, warnings_of
from fehomog.media.medium import Medium
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.options import DEFAULT_TOL, Progress

_MIN_POINTS = (32, 16**2, 8**3)  # on fewer, varying coefficients can look converged by chance
_LAST_CHANCE = 4096  # points; a fault on so fine a grid comes from a singularity
_CAUSES = {
    "discretisation": "the mesh size",
    "quadrature": "coefficients that jump inside grid cells",
    "geometry": "features that are too narrow for the grid",
    "operator": "the sample of controls, which a larger `controls` refines",
}


@dataclass(eq=False)
class GridResult:
    """A cell solve on a grid. Arrays start with the grid's axes, where axis i is y(i+1).

    When the grid is refined to a tolerance, `value`, `gradient`, `h_bar` and `dual_value` may be
    extrapolated. `grid_value` and the arrays are always those of one grid.
    """

    value: float
    error_estimate: float | None
    error_parts: dict[str, float] | None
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


class _Size(NamedTuple):
    shape: Shape

    @property
    def dofs(self) -> int:
        return prod(self.shape)


@dataclass(eq=False, kw_only=True)
class _Answer(Answer[Solution]):
    value: float
    gradient: Array
    h_bar: float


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
    progress: Progress = lambda line: None,
) -> GridResult:
    """F̄(Q) by `method`, "fd" or "lp", on the grid of side `n`, or else refined to `tol`.

    The operator's sign is ignored. A failure to converge is reported in the result, not raised.
    """
    plan, Q = Plan(medium, method, scheme, iteration, controls, max_dofs), np.asarray(Q, dtype=float)
    steps = _Steps(plan, Q, n and checks.integer("n", n), tol or DEFAULT_TOL, progress)
    advice = f'{plan.advice}; try method = "fem"'
    goal = Goal(tol if n else tol or DEFAULT_TOL, plan.limit, advice=advice, unit="points")
    answer = adapt(steps, _Size(steps.shapes[0]), goal, progress)
    solution, grid = answer.solution, answer.solution.scheme.grid
    if not all(found.complete for found in grid_features.surveys(medium)):
        answer.warnings.append(INCOMPLETE)

    def shaped(values: Array) -> Array:
        return np.array(values).reshape(grid.shape + values.shape[1:])

    return GridResult(
        value=answer.value,
        error_estimate=answer.error,
        error_parts=answer.parts,
        gradient=answer.gradient,
        h_bar=answer.h_bar,
        dual_value=float(np.vdot(answer.gradient, Q) + answer.h_bar),
        grid_value=solution.value,
        negative_mass=solution.negative_mass,
        converged=not answer.reason,
        reason=answer.reason or "",
        dofs=grid.size,
        iterations=solution.iterations,
        warnings=answer.warnings,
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


class _Steps:
    def __init__(self, plan: Plan, Q: Array, n: int | None, tol: float, report: Progress) -> None:
        self._plan, self._Q, self._n, self._tol, self._report = plan, Q, n, tol, report
        self.shapes = plan.around(n) if n else [plan.coarsest()]
        monotone = plan.scheme == "monotone" or plan.medium.dim == 1
        self._second_opinion = 'try method = "fem"' if monotone else 'try scheme = "monotone"'

    def solve(self, discretisation: _Size, history: list[Solution]) -> Solution:
        return by_howard(self._plan, self._Q, discretisation.shape, history[-1] if history else None)

    def describe(self, solution: Solution, solver: str = "howard") -> str:
        sides = " × ".join(map(str, solution.scheme.grid.shape))
        return f"{solver} on {sides} points: {solution.value:.12g} after {solution.iterations} iterations"

    def refine(self, history: list[Solution]) -> _Size | str:
        last = history[-1].scheme.grid
        if self._n:
            return (
                _Size(self.shapes[len(history)]) if self.shapes[len(history) :] else "n is fixed; raise it."
            )
        if _doubt(history[-1]) and last.size >= _LAST_CHANCE:
            return f"finer grids will not help; {self._second_opinion}"
        return _Size(tuple(2 * side for side in last.shape))

    def estimate(self, history: list[Solution], final: bool) -> _Answer | None:
        if self._n and not final:
            return None
        answer = self._extrapolated(history)
        return self._as_asked(answer, history) if final or answer.meets(self._tol) else None

    def _extrapolated(self, history: list[Solution]) -> _Answer:
        """The limit of the last solutions that belong to one smooth sequence."""
        last, grid = history[-1], history[-1].scheme.grid
        sound = history[max((i + 1 for i, s in enumerate(history) if _doubt(s)), default=0) :]
        estimate, factor, cause = None, 0.0, _doubt(last)
        if not grid.medium.piecewise_constant and grid.size < _MIN_POINTS[grid.dim - 1]:
            cause = cause or "the grid is too coarse for an error estimate"
        if (missed := None if cause else grid_features.missed(last)) is None:
            cause = cause or f"there are {_CAUSES['geometry']}"
        else:
            rough, noise = grid_error.unresolved(last), max(solution.noise for solution in sound[-3:])
            if limit := grid_error.extrapolate([solution.value for solution in sound], rough + noise):
                # The extrapolation magnifies what the values are uncertain by, about eightfold.
                factor, rough = limit.factor, min(8 * rough, limit.error - noise)
                operator = 0.0 if self._plan.finite else SAFETY * grid_error.sampling_error(last)
                estimate = Estimate(
                    max(0.0, limit.error - noise - rough), rough, SAFETY * missed, noise, operator
                )
                cause = "it is mostly due to " + _CAUSES[max(_CAUSES, key=estimate.parts().__getitem__)]
            elif len(sound) < 4:
                cause = "there are too few grids for an error estimate"
            else:
                cause = "the grids' values do not converge steadily"
        coarse = history[-2] if factor else last
        value, A, h = (
            getattr(last, key) + factor * (getattr(last, key) - getattr(coarse, key))
            for key in ("value", "gradient", "h_bar")
        )
        scale = float(np.linalg.norm(A) * np.linalg.norm(self._Q) + abs(h))
        return _Answer(
            last, estimate, scale, 4 * last.noise * (not scale), cause=cause, value=value, gradient=A, h_bar=h
        )

    def _as_asked(self, best: _Answer, history: list[Solution]) -> _Answer:
        """The answer of the chosen solver, on the grid that was asked for or that suits it."""
        plan, shapes = self._plan, [solution.scheme.grid.shape for solution in history]
        start = history[shapes.index((self._n,) * len(self._Q) if self._n else plan.grid_for_solver(shapes))]
        solution = as_asked(plan, start, self._tol)
        if solution is not start:
            self._report(self.describe(solution, plan.solver))
        base = start if self._n else best  # without n, the extrapolation carries over
        answer = replace(
            best,
            solution=solution,
            value=base.value + (solution.value - start.value),
            gradient=base.gradient + (solution.gradient - start.gradient),
            h_bar=base.h_bar + (solution.h_bar - start.h_bar),
            warnings=plan.warnings + warnings_of(solution),
        )
        if best.estimate:
            sampled, gap = plan.count is not None and not plan.finite, abs(answer.value - best.value)
            part = "discretisation" if self._n else "operator" if sampled else "solver"
            answer.estimate = best.estimate + Estimate(**{part: gap})
            if not self._n and (gap > best.estimate.total or best.meets(self._tol)):
                answer.cause, answer.obstacle = (
                    "",
                    (
                        "that is mostly for want of controls; raise controls, or leave it unset"
                        if sampled
                        else f"this solver and Howard's iteration disagree; {self._second_opinion}"
                    ),
                )
        # The programme's measure is never negative. Where the scheme's is, the two solve different problems.
        if found := fault(solution) or (fault(start) if plan.solver == "lp" else ""):
            advice = 'try iteration = "howard"' if found.startswith("Euler") else self._second_opinion
            answer.fault = answer.obstacle = f"{found}; {advice}"
        if not self._n and start is not history[-1]:
            answer.warnings.append(
                f"{plan.solver} ran on {start.scheme.grid.size:,} points and gave {solution.value:.10g};"
                f" the value is corrected by Howard's iteration on up to {prod(shapes[-1]):,} points"
            )
        return answer


def _doubt(solution: Solution) -> str:
    """Why a solution does not belong to a smooth sequence, if it does not."""
    return fault(solution) or "the filter switches stencils, which spoils the order" * solution.switched
