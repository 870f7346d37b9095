"""The scheme and the solver that were asked for, on one grid."""

import numpy as np

from fehomog.differences import programme
from fehomog.differences.grid import Grid, Shape
from fehomog.differences.iterations import Solution, euler, howard
from fehomog.differences.plan import Plan
from fehomog.differences.schemes import Filtered, Sampled, Standard
from fehomog.support import checks
from fehomog.support.checks import Array

MAX_NEGATIVE_MASS = 0.01


def _radius(M: Array) -> float:
    """A bound, with room to spare, on the Hessians that an unbounded control set must serve."""
    return 1.25 * float(np.linalg.norm(M, axis=(1, 2)).max()) or 1.0


def fault(solution: Solution) -> str:
    """Why a grid's own solution cannot be trusted, if it cannot."""
    if not solution.failure and solution.negative_mass > MAX_NEGATIVE_MASS:
        return f"the measure has negative mass {solution.negative_mass:.2g}"
    return solution.failure


def by_howard(plan: Plan, Q: Array, shape: Shape, coarse: Solution | None) -> Solution:
    """Howard's iteration, started from the solution on the grid before."""
    grid = Grid(plan.medium, shape)
    M = np.tile(Q, (grid.size, 1, 1))
    if coarse and not coarse.failure:
        M = grid.inject(coarse.hessians(), coarse.scheme.grid.shape)
    if plan.scheme == "monotone":
        return howard(Sampled(grid, Q, plan.sample(plan.monotone_count, _radius(M)), True), M)
    standard = howard(Standard(grid, Q), M)
    if standard.failure and not grid.operator.convex:  # the players may answer each other in a cycle
        standard = howard(standard.scheme, u=standard.u, damping=0.3)
    return _filter(plan, standard, M) if plan.scheme == "filtered" else standard


def _filter(plan: Plan, standard: Solution, M: Array) -> Solution:
    """The standard solution solves the filtered scheme too, unless the filter acts on it."""
    grid, Q = standard.scheme.grid, standard.scheme.Q
    monotone = Sampled(grid, Q, plan.sample(plan.monotone_count, _radius(M)), True)
    # The width goes as h^(1/4), in units of the largest terms of F on the grid before. A
    # narrower filter acts at every corner between phases, and costs the order there.
    A, h = grid.operator.maximise(M, grid.p)[1:3]
    size = np.linalg.norm(A, axis=(1, 2)).max() * np.linalg.norm(M, axis=(1, 2)).max() + np.ptp(h)
    width = size / min(grid.shape) ** 0.25 + 1e-13 * np.abs(h).max()
    scheme = Filtered(Standard(grid, Q), monotone, width)
    if not standard.failure and not scheme.filtered(standard.u).any():
        standard.scheme = scheme
        return standard
    start = howard(monotone, M)
    solution = howard(scheme, u=start.u, damping=0.5)
    solution.switched = True
    solution.iterations += standard.iterations + start.iterations
    return solution


def as_asked(plan: Plan, start: Solution, tol: float) -> Solution:
    """The solution on the grid of `start`, by the solver and over the controls that were asked for."""
    scheme, monotone = start.scheme, plan.scheme == "monotone"
    sampled = plan.whole or (plan.count is not None and not plan.finite and plan.scheme != "filtered")
    if sampled:
        scheme = Sampled(
            scheme.grid, scheme.Q, plan.sample(plan.count or 2, _radius(start.hessians())), monotone
        )
    if plan.solver == "lp":
        return programme.solve(scheme, start, plan.whole)
    if plan.solver == "euler":
        return euler(scheme, min(1e-6 * tol, 1e-10))
    return howard(scheme, u=start.u) if sampled else start


def warnings_of(solution: Solution) -> list[str]:
    """What the user should know of a solution."""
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
