"""F̄ and Ā over many Q."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell.continuation import Continuation
from fehomog.adapt.cell.steps import CellSolver
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import cordes_warning, frozen_medium, lower_order, read_point
from fehomog.jobs.sweeps.farm import Sweep, digest, farm
from fehomog.media.description import describe, is_homogeneous
from fehomog.media.medium import Medium
from fehomog.media.slow import read_vector
from fehomog.operators.base import Operator
from fehomog.operators.tangents.convexity import check_convex
from fehomog.results.sweep import EigenvalueGrid, Point, SweepResult, read_matrices
from fehomog.support.checks import Array
from fehomog.support.options import Settings, SolverOptions, solver_options
from fehomog.support.parallel import together
from fehomog.support.plain import plain


@solver_options()
def sweep(
    F: Operator,
    Q: Any,
    *,
    p: Any = None,
    u: Any = None,
    x: Any = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[SolverOptions],
) -> SweepResult:
    """F̄ and Ā at each of many Q. The points are spread over the ranks, and each is solved on one.

    Args:
        F: The operator.
        Q: A list of matrices (of numbers in 1D), or an `eigenvalue_grid`.
        p: With `u` and `x`, what is frozen at all the points, as in `solve_cell`.
        out: A directory for the results. Each point is written as soon as it is known, and the same
            call resumes a sweep that was killed. One that holds another problem's sweep is refused.
        progress: Whether to show a bar on standard error.

    A point that fails does not stop the others: the `ConvergenceError` at the end carries them all.
    """
    job = Job(F, options)
    F, settings = job.F, job.settings
    with ExitStack() as stack:
        with together(job.comm):
            matrices = read_matrices(Q, F)
            given = read_point(F, matrices[0])[0]
            medium = frozen_medium(given, p, u, x)
            held = lower_order(medium.operator, np.zeros(given.dim), 0.0)
            record: dict[str, Any] = {
                "Q": digest(matrices),
                "grid": Q if isinstance(Q, EigenvalueGrid) else None,
            }
            record |= {key: held[key] for key in "pu" if held}
            record |= {"x": read_vector("x", x, given.dim)} if given.slow else {}
            problem = describe(given) | {"solve": settings.describe_method(), "sweep": plain(record)}
            plan = Sweep(
                Point, "Q", matrices, problem, medium, _along_ray if is_homogeneous(medium) else None
            )
            new_run = _runs(medium, settings, stack)
        points, rest = farm(job, plan, new_run, out, bool(options.get("progress")))
    if settings.method == "fem":
        _check_convex(F, [point for point in points if point.converged])
    result = SweepResult(points=points, **rest)
    if out is not None:
        result.save(out)
    return job.finished(result)


def _along_ray(point: Point, Q: Array) -> Point:
    """The point at the multiple Q of its own."""
    if np.array_equal(Q, point.Q) or point.value is None or point.h_bar is None or point.gradient is None:
        return replace(point, Q=Q)
    factor = float(np.linalg.norm(Q) / np.linalg.norm(point.Q))
    value = factor * (point.value - point.h_bar) + point.h_bar
    rounding = 2e-14 * (np.linalg.norm(point.gradient) * np.linalg.norm(Q) + abs(point.h_bar))
    error = None if point.error_estimate is None else factor * point.error_estimate + float(rounding)
    return replace(point, Q=Q, value=value, error_estimate=error)


def _check_convex(F: Operator, points: list[Point]) -> None:
    names = ("Q", "value", "gradient", "error_estimate", "gradient_error")
    check_convex(F, *(np.array([getattr(point, name) for point in points], dtype=float) for name in names))


def _runs(medium: Medium, settings: Settings, stack: ExitStack) -> Callable[[], Callable[[Array], Point]]:
    """A function that starts a run of neighbouring solves on this rank."""
    if settings.method != "fem":
        return lambda: partial(_by_grid, medium, settings)
    solver = stack.enter_context(closing(CellSolver(medium, settings, MPI.COMM_SELF, lambda _: None, True)))
    return lambda: partial(_by_elements, medium.operator, Continuation(solver))


def _by_grid(medium: Medium, settings: Settings, Q: Array) -> Point:
    from fehomog.jobs.grid_cell import solve_by_grid

    result = solve_by_grid(medium, Q, settings, MPI.COMM_SELF, lambda line: None)
    return Point(*(getattr(result, name) for name in Point.__dataclass_fields__))


def _by_elements(F: Operator, run: Continuation, Q: Array) -> Point:
    answer = run.solve(F.sign * Q)
    solution, measure, error = answer.solution, answer.solution.measure, answer.gradient_error
    (A, h), lower = solution.plane, lower_order(F, measure.drift, measure.discount)
    shift = math.hypot(np.linalg.norm(A - measure.A), h - measure.h)
    return Point(
        Q=Q,
        value=solution.value,
        error_estimate=answer.error,
        gradient=F.sign * A + 0.0,
        h_bar=h,
        converged=answer.reason is None,
        reason=answer.reason,
        warnings=answer.warnings + cordes_warning(answer.problem.policy.cordes_margin()),
        gradient_error=None if error is None else error + shift,
        b_bar=lower.get("b_bar"),
        c_bar=lower.get("c_bar"),
    )
