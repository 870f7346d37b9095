"""Any policy gives a linear operator, an invariant measure, and a lower bound on F̄."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell.error import unestimated
from fehomog.adapt.cell.steps import TIGHT, CellSolver
from fehomog.adapt.loop import Goal, judged
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.spaces.fields import nearest_values
from fehomog.fem.spaces.space import Space
from fehomog.fem.spaces.usermesh import wrap_torus
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import cell_result, frozen_medium, read_point, solve_cell
from fehomog.media.base import PerPhase
from fehomog.media.description import describe
from fehomog.media.hints import with_hints_of
from fehomog.media.medium import Medium, cell_of, natural_dim
from fehomog.operators.base import Operator, require_convex
from fehomog.operators.frozen import Frozen, Linearized
from fehomog.operators.held import Held, unwrapped
from fehomog.results.cell import Bounds, CellResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import SolverOptions, read_settings
from fehomog.support.parallel import on_root, together

_MAX_CONTROLS = 300_000  # in the finest sample that the search for a constant control draws from


def invariant_measure(F: Operator, policy: Any, Q: Any = None, **options: Any) -> CellResult:
    """The cell problem for one policy α(y) of `F`, which need not be the optimal one.

    The result's `measure` is the policy's invariant measure ρ. Its `gradient` is Ā = ∫Aρ and its
    `h_bar` is ∫hρ, so that its `value`, Ā:Q + h̄, and `lower_bound(Q)` at any Q lie below F̄.

    Args:
        F: The operator.
        policy: The control: a number or an expression, or a list of those for a control with several
            components; a table of such by phase; a function of points of shape (d, N) that returns
            shape (N,) or (m, N); or the `policy` of an earlier result.
        Q: Where `value` and the corrector are wanted; by default I.
        options: As for `solve_cell`, with `p`, `u` and `x`.
    """
    discrete = hasattr(policy, "function_space")
    point = _point(options)
    job = Job(F, cast(SolverOptions, options), policy.function_space.mesh if discrete else None)
    if discrete:
        return job.finished(_on_its_mesh(job, policy, Q, point, options))
    F, comm, options = job.F, job.comm, _inner(job, options)
    with together(comm):
        Q = np.eye(natural_dim(F) or 2) if Q is None else read_point(F, Q)[1]
        cell = policy.cell if isinstance(policy, PerPhase) and not cell_of(F).describe() else cell_of(F)
        frozen = Frozen(F, _components(policy, len(Q))).on(cell)
    return solve_cell(frozen, Q, **point, **options)


def _point(options: dict[str, Any]) -> dict[str, Any]:
    """Take the frozen variables out of the options."""
    return {key: options.pop(key, None) for key in "pux"}


def _inner(job: Job, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for a solve with an operator that is already on its cell."""
    return {**options, "comm": job.comm, "mesh": None, "image": None}


def _components(policy: Any, dim: int) -> list[Any]:
    """The policy as one scalar coefficient for each component of the control."""
    policy = policy.values if isinstance(policy, PerPhase) else policy
    if isinstance(policy, Mapping):
        parts = {phase: _components(value, dim) for phase, value in policy.items()}
        if len({len(part) for part in parts.values()}) != 1:
            raise InputError("policy: every phase needs a control with the same number of components")
        return [dict(zip(parts, column, strict=True)) for column in zip(*parts.values(), strict=True)]
    if not callable(policy):
        return np.array(policy, dtype=object).ravel().tolist()

    def rows(y: Array) -> Array:
        values = np.asarray(policy(y), dtype=float)
        if values.shape[-1:] == y.shape[1:]:
            return values.reshape(-1, y.shape[1])
        if values.shape[:1] == y.shape[1:]:
            return values.reshape(y.shape[1], -1).T
        return np.multiply.outer(values.ravel(), np.ones(y.shape[1]))

    count = len(rows(np.full((dim, 11), 0.3)))
    return [with_hints_of(policy, lambda y, i=i: rows(y)[i]) for i in range(count)]


def _freeze(level: CellProblem, control: Array) -> None:
    """Fix the control at the level's quadrature points."""
    F = level.medium.operator
    frozen = Frozen(unwrapped(F), list(control.T))
    level.policy.operator = Held(frozen, F.Du, F.u) if isinstance(F, Held) else frozen
    level.policy.p = {**level.policy.p, **dict(zip(frozen.names, control.T, strict=True))}


def _on_its_mesh(
    job: Job, policy: Any, Q: Any, point: Mapping[str, Any], options: Mapping[str, Any]
) -> CellResult:
    """A policy that is a Function is discrete, and so is its measure: there is nothing to refine."""
    F, settings = job.F, job.settings
    for key in options.keys() - {"progress", "check", "comm", "mesh", "image", "petsc_options"}:
        raise InputError(f"{key}: has no meaning for a policy that is a Function, whose own mesh is used")
    mesh = wrap_torus("policy", policy.function_space.mesh)
    space = Space(mesh, max(1, policy.function_space.ufl_element().embedded_superdegree))
    control = nearest_values(policy, space)
    Q = np.eye(mesh.dim) if Q is None else checks.symmetric("Q", Q, mesh.dim)
    given = Medium(F, mesh.dim)
    medium = frozen_medium(given, **point)
    with closing(CellProblem(medium, space, settings.options)) as level:
        _freeze(level, control)
        solution = level.solve(F.sign * Q, TIGHT)
    answer = judged(unestimated([solution], 0, level), Goal(None, 0, estimate=False))
    answer.warnings.append("No error estimate: a policy that is a Function is solved on its own mesh only.")
    return replace(cell_result(answer, medium, job.comm), problem=describe(given))


def lower_bounds(F: Operator, Q: Any, **options: Any) -> Bounds:
    """Bounds on F̄(Q) by linearization, for any convex operator. The options are those of `solve_cell`."""
    point = _point(options)
    job = Job(F, cast(SolverOptions, options))
    F, comm, options = job.F, job.comm, _inner(job, options)
    with together(comm):
        given, Q = read_point(F, Q)
        require_convex(F, "lower_bounds")
        medium = frozen_medium(given, **point)
    F.tighten(F.sign * Q[None], comm)
    held = medium.operator if isinstance(medium.operator, Held) else Held(F, np.zeros(len(Q)), 0.0)
    linear = Linearized(F, F.sign * Q, held.Du, held.u)
    linearization = solve_cell(linear.on(medium.cell), Q, **point, **options)
    control = on_root(comm, lambda: _best_constant(medium, F.sign * Q))
    return Bounds(linearization, invariant_measure(F, control.tolist(), Q, **point, **options), control)


def _best_constant(medium: Medium, Q: Array) -> Array:
    """Try a coarse sample of the controls on a coarse mesh, then ever finer samples near the best.

    Whatever control this finds gives a valid bound, so the search need not be exact.
    """
    F, dim = medium.operator, medium.dim
    with closing(
        CellSolver(medium, read_settings(tol=0.5, max_dofs=10**9), MPI.COMM_SELF, lambda line: None)
    ) as solver:
        level = solver.problem(1 if (second := solver.schedule[1]) and second.dofs <= 5000 else 0)
        tried: dict[bytes, float] = {}

        def value(control: Array) -> float:
            if control.tobytes() not in tried:
                _freeze(level, np.broadcast_to(control, (len(level.space.weights), len(control))))
                solution = level.solve(Q, 1e-7)
                tried[control.tobytes()] = solution.value if solution.sound else -np.inf
            return tried[control.tobytes()]

        optimal = level.solve(Q, 1e-6)
        radius = 1.01 * float(np.abs(Q + level.space.hessian(optimal.state.w)).max())
        count, sample = 8, F.controls(dim, 8, radius)
        best = max(sample, key=value)
        while (
            count < 2**15 and len(sample) < len(finer := F.controls(dim, 2 * count, radius)) <= _MAX_CONTROLS
        ):
            neighbours = round(1.5 * (len(finer) / len(sample)) ** 1.6)
            count, sample = 2 * count, finer
            near = sample[np.argsort(np.linalg.norm(sample - best, axis=1), kind="stable")[:neighbours]]
            best = max([best, *near], key=value)
        return best
