"""The cell problem: find the constant F̄(Q) and a periodic u with F(Q + D²u, y) = F̄(Q)."""

from contextlib import closing
from functools import cache
from typing import Any, Unpack

import numpy as np

from fehomog.adapt.cell.error import CellAnswer
from fehomog.adapt.cell.steps import CellSolver
from fehomog.fem.scheme.fields import policy_makers
from fehomog.fem.scheme.potential import potential, potential_space
from fehomog.fem.spaces.fields import broken, by_cells, continuous, fields_on
from fehomog.fem.spaces.space import Space
from fehomog.jobs.arguments import Job
from fehomog.media.description import describe
from fehomog.media.medium import Medium, cell_of
from fehomog.media.phases.fractions import phase_fractions
from fehomog.media.slow import freeze, read_vector
from fehomog.operators.base import Operator
from fehomog.operators.held import Held
from fehomog.results.cell import CellResult
from fehomog.results.fields import Maker
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import (
    SolverOptions,
    solver_options,
)
from fehomog.support.parallel import together
from fehomog.support.plain import plain

PREPARED = 1_000_000  # unknowns, past which fields cost more than the solve, and are made only on request


def read_point(operator: Operator, Q: Any) -> tuple[Medium, Array]:
    """The medium, and Q as a checked matrix of its dimension."""
    Q = checks.symmetric("Q", Q, cell_of(operator).dim or operator.dim)
    if (size := np.abs(Q).max()) and not 1e-100 < size < 1e100:
        raise InputError(f"Q: its size, {size:g}, must be between 1e-100 and 1e100; change the units")
    return Medium(operator, len(Q)), Q


def frozen_medium(medium: Medium, p: Any, u: Any, x: Any) -> Medium:
    """The medium of the cell problem at a user's p, u and x."""
    F = freeze(medium.operator, medium.dim, p, u, x)
    return medium if F is medium.operator else Medium(F, medium.dim)


@solver_options()
def solve_cell(
    F: Operator, Q: Any, *, p: Any = None, u: Any = None, x: Any = None, **options: Unpack[SolverOptions]
) -> CellResult:
    """F̄(Q), with its error, gradient, corrector, invariant measure and optimal policy.

    `Q` is a symmetric matrix, or a number in 1D. `tol` is met when `error_estimate ≤ tol·(|Ā||Q| + |h̄|)`.
    With a drift, a discount or slow variables this is F̄(Q, p, u, x): the gradient `p` and the value `u`,
    by default 0, and the point `x` are frozen. |b̄||p| + |c̄u| then counts in the tolerance too.

    Raises:
        InputError: The problem is wrongly stated.
        ConvergenceError: The result, which it carries, cannot be trusted.
    """
    job = Job(F, options)
    comm, settings = job.comm, job.settings
    with together(comm):
        given, Q = read_point(job.F, Q)
        medium = frozen_medium(given, p, u, x)
    if settings.method == "fem":
        with closing(CellSolver(medium, settings, comm, job.report)) as solver:
            result = cell_result(solver.solve(job.F.sign * Q), medium, comm)
    else:
        from fehomog.jobs.grid_cell import solve_by_grid

        result = solve_by_grid(medium, Q, settings, comm, job.report)
    if comm.size > 1 and result.dofs <= PREPARED:
        result.fields.prepare("corrector", "measure", "policy")
    result.x = read_vector("x", x, len(Q)) if given.slow else None
    point = {key: value for key in "Qpux" if (value := getattr(result, key)) is not None}
    result.problem = describe(given) | {"solve": plain(point) | settings.describe_method()}
    return job.finished(result)


def cell_result(answer: CellAnswer, medium: Medium, comm: Any) -> CellResult:
    """An answer as users get it, with the operator's sign applied. It takes over the level's policy."""
    solution, sign = answer.solution, medium.operator.sign
    measure = solution.measure
    return CellResult(
        Q=sign * solution.Q + 0.0,
        value=solution.value,
        gradient=sign * measure.A + 0.0,
        gradient_error=answer.gradient_error,
        h_bar=measure.h,
        dual_value=solution.dual,
        method="fem",
        convex=medium.operator.convex,
        fields=fields_on(solution.space.mesh, cell_makers(answer, solution.state.w, sign)),
        **lower_order(medium.operator, measure.drift, measure.discount),
        **statistics(answer, medium, comm),
    )


def lower_order(F: Operator, drift: Array | None, discount: float) -> dict[str, Any]:
    """A result's p, u, b̄ and c̄, with the sign applied, if the operator has first-order terms."""
    return F.signed(drift, discount) if isinstance(F, Held) and drift is not None else {}


def statistics(answer: CellAnswer, medium: Medium, comm: Any) -> dict[str, Any]:
    """What the results of all the problems on a cell have in common."""
    solution, margin = answer.solution, answer.problem.policy.cordes_margin()
    history = [{"dofs": s.space.dofs, "degree": s.space.degree, "value": s.value} for s in answer.history]
    return {
        "error_estimate": answer.error,
        "error_parts": answer.parts,
        "negative_mass": solution.measure.negative_mass,
        "cordes_margin": margin,
        "dofs": solution.space.dofs,
        "newton_iterations": solution.steps,
        "linear_iterations": solution.linear_steps,
        "history": history,
        "phase_fractions": phase_fractions(medium),
        "converged": answer.reason is None,
        "reason": answer.reason,
        "warnings": [*medium.warnings, *answer.warnings, *cordes_warning(margin)],
        "seconds": 0.0,
        "problem": describe(medium),
        "comm": comm,
    }


def cell_makers(answer: CellAnswer, w: Array, sign: int) -> dict[str, Maker]:
    """The fields of an answer, where `w` is the gradient of the corrector, or of several side by side."""
    policy, phases = answer.problem.policy, answer.problem.medium_phases()
    space, measure = answer.solution.space, answer.solution.measure

    @cache
    def corrector() -> tuple[Space, Array]:
        target, parts = potential_space(space), np.hsplit(w, w.shape[1] // space.dim)
        return target, sign * np.hstack([potential(space, part, target) for part in parts])

    makers = {
        "phases": lambda: by_cells(space.mesh, phases),
        "corrector": lambda: continuous(*corrector()),
        "measure": lambda: broken(space, policy.density(measure.zeta) * (space.volume / measure.mass)),
    }
    return makers | policy_makers(policy, w, sign)


def cordes_warning(margin: float | None) -> list[str]:
    """What to tell the user about a Cordes margin."""
    if margin is None or margin > 0:
        return []
    return [
        f"The Cordes condition fails (margin {margin:.2g}), so the scheme is not known to be stable here,"
        " and the error estimate rests on the observed convergence alone."
    ]
