"""The cell problem: find the constant F̄(Q) and a periodic u with F(Q + D²u, y) = F̄(Q)."""

from contextlib import closing
from functools import cache
from typing import Any, Unpack

import numpy as np

from fehomog.adapt.cell import CellSolver
from fehomog.adapt.cell_error import CellAnswer
from fehomog.fem.scheme.fields import policy_makers
from fehomog.fem.scheme.potential import potential, potential_space
from fehomog.fem.spaces.fields import broken, by_cells, continuous, fields_on
from fehomog.fem.spaces.space import Space
from fehomog.jobs.arguments import Job
from fehomog.media.description import describe
from fehomog.media.medium import Medium, cell_of
from fehomog.operators.base import Operator
from fehomog.results.cell import CellResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import (
    SolverOptions,
    solver_options,
)
from fehomog.support.parallel import together


def read_point(operator: Operator, Q: Any) -> tuple[Medium, Array]:
    """The medium, and Q as a checked matrix of its dimension."""
    Q = checks.symmetric("Q", Q, cell_of(operator).dim or operator.dim)
    if (size := np.abs(Q).max()) and not 1e-100 < size < 1e100:
        raise InputError(f"Q: its size, {size:g}, must be between 1e-100 and 1e100; change the units")
    return Medium(operator, len(Q)), Q


@solver_options()
def solve_cell(F: Operator, Q: Any, **options: Unpack[SolverOptions]) -> CellResult:
    """F̄(Q), with its error, gradient, corrector, invariant measure and optimal policy.

    `Q` is a symmetric matrix, or a number in 1D. `tol` is met when `error_estimate ≤ tol·(|Ā||Q| + |h̄|)`.

    Raises:
        InputError: The problem is wrongly stated.
        ConvergenceError: The result, which it carries, cannot be trusted.
    """
    job = Job(F, options)
    comm, settings = job.comm, job.settings
    with together(comm):
        medium, Q = read_point(job.F, Q)
    if settings.method == "fem":
        with closing(CellSolver(medium, settings, comm, job.report)) as solver:
            result = cell_result(solver.solve(job.F.sign * Q), medium, comm)
    else:
        from fehomog.jobs.grid_cell import solve_by_grid

        result = solve_by_grid(medium, Q, settings, comm, job.report)
    if comm.size > 1:
        result.fields.prepare("corrector", "measure", "policy")
    result.problem["solve"] = {"Q": Q.tolist(), **settings.describe_method()}
    return job.finished(result)


def cell_result(answer: CellAnswer, medium: Medium, comm: Any) -> CellResult:
    """An answer as users get it, with the operator's sign applied. It takes over the level's policy."""
    solution, policy, phases = answer.solution, answer.problem.policy, answer.problem.phases
    space, measure, w, sign = solution.space, solution.measure, solution.state.w, medium.operator.sign
    margin = policy.cordes_margin()

    @cache
    def corrector() -> tuple[Space, Array]:
        target = potential_space(space)
        return target, sign * potential(space, w, target)

    makers = {
        "phases": lambda: by_cells(space.mesh, phases),
        "corrector": lambda: continuous(*corrector()),
        "measure": lambda: broken(space, policy.density(measure.zeta) * (space.volume / measure.mass)),
    }
    return CellResult(
        Q=sign * solution.Q + 0.0,
        value=solution.value,
        error_estimate=answer.error,
        error_parts=answer.parts,
        gradient=sign * measure.A + 0.0,
        gradient_error=answer.gradient_error,
        h_bar=measure.h,
        dual_value=solution.dual,
        negative_mass=measure.negative_mass,
        cordes_margin=margin,
        method="fem",
        dofs=space.dofs,
        newton_iterations=solution.steps,
        linear_iterations=solution.linear_steps,
        history=[{"dofs": s.space.dofs, "degree": s.space.degree, "value": s.value} for s in answer.history],
        converged=answer.reason is None,
        reason=answer.reason,
        warnings=answer.warnings + cordes_warning(margin),
        seconds=0.0,
        problem=describe(medium),
        comm=comm,
        fields=fields_on(space.mesh, makers | policy_makers(policy, w, sign)),
    )


def cordes_warning(margin: float | None) -> list[str]:
    """What to tell the user about a Cordes margin."""
    if margin is None or margin > 0:
        return []
    return [
        f"The Cordes condition fails (margin {margin:.2g}), so the scheme is not known to be stable here,"
        " and the error estimate rests on the observed convergence alone."
    ]
