"""The Dirichlet problem F(D²u, x/ε) = f, u = g, and its homogenized counterpart."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from fehomog.adapt.dirichlet import DirichletSolver
from fehomog.fem.domains.base import Domain
from fehomog.fem.domains.read import read_domain
from fehomog.fem.scheme.dirichlet import Discrete, Equation
from fehomog.fem.scheme.fields import policy_makers
from fehomog.fem.spaces.fields import broken, continuous, fields_on
from fehomog.geometry.locate import read_points
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import cordes_warning
from fehomog.jobs.effective import Homogenized
from fehomog.jobs.plane_search import PlaneFinder
from fehomog.media.coefficient import Field
from fehomog.media.description import describe, describe_value
from fehomog.media.medium import Medium, cell_of, natural_dim
from fehomog.operators.base import Operator
from fehomog.operators.planes import EffectiveOperator
from fehomog.operators.rounded import Rounded
from fehomog.results.dirichlet import DirichletResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import (
    GRID_OPTIONS,
    Progress,
    Settings,
    SolverOptions,
    solver_options,
)
from fehomog.support.parallel import together


@solver_options("method", *GRID_OPTIONS)
def solve_dirichlet(
    F: Operator,
    domain: Any = "box",
    f: Any = 0.0,
    g: Any = 0.0,
    eps: float | str | None = None,
    *,
    dim: int | None = None,
    probes: Any = (),
    **options: Unpack[SolverOptions],
) -> DirichletResult:
    """Solve F(D²u, x/ε) = f in a convex domain, with u = g on its boundary.

    Args:
        F: The operator, which may be an effective one.
        domain: "box", the unit box; "disc", the unit disc or ball about 0; a pair of the lowest and
            the highest corner of a box; a mesh file; or a DOLFINx mesh.
        f: A number, an expression in x1, x2, x3, or a function of points of shape (d, N).
        g: Likewise. It must be defined in the cells next to the boundary too.
        eps: The period; or "homogenized", short for passing `homogenize(F)`. Leave it out if the
            coefficients are constant.
        dim: The dimension, where nothing else fixes it; by default 2.
        probes: Points at which to report u.
        tol: Refine until `error_estimate ≤ tol·(max u - min u)`. Unset, the solver aims for 1e-4, or
            1e-3 with `eps` or an effective operator, and warns if that would be costly; a user's mesh
            is then solved as given.
        n: Solve on one mesh, with this many cells per period; without a period, across the domain.

    Raises:
        InputError: The problem is wrongly stated, the domain is not convex, or it is meshed too
            coarsely for `eps`.
        ConvergenceError: The result, which it carries, cannot be trusted.
    """
    job = Job(F, options, domain)
    F, comm, settings = job.F, job.comm, job.settings
    region = read_region(F, domain, dim, comm)
    with together(comm):
        medium, period = Medium(F, region.dim), None
        if isinstance(eps, str):
            checks.choice("eps", eps.replace("is", "iz"), ["homogenized"])
            if not isinstance(F, EffectiveOperator):
                F = Homogenized(medium, settings.unresolved(), comm)
        elif eps is not None:
            period = checks.positive("eps", eps)
            if not 1e-100 < period < 1e100:
                raise InputError(f"eps: must be between 1e-100 and 1e100, got {period:g}")
        elif not medium.constant:
            raise InputError('eps: the coefficients vary, so give their period, or "homogenized"')
        points = read_points("probes", probes, region.dim)
    result = solve_in(F, region, f, g, period, points, settings, comm, job.report)[0]
    if comm.size > 1:
        result.fields.prepare("u")
    return job.finished(result)


def read_region(F: Operator, domain: Any, dim: int | None, comm: Any) -> Domain:
    """The domain, in the dimension that it, `dim` or the operator gives. Collective."""
    dim = None if dim is None else checks.integer("dim", dim, 1, 3)
    region = read_domain(domain, dim or natural_dim(F), comm)
    if dim not in (None, region.dim):
        raise InputError(f"dim: is {dim}, but the domain is {region.dim}D")
    return region


def _data(key: str, spec: Any, dim: int, sign: int) -> tuple[Callable[[Array], Array], bool]:
    """f or g as a checked function, times `sign`; and whether it is constant."""
    if hasattr(spec, "function_space"):
        raise InputError(f"{key}: give a number, an expression or a Python function, not a DOLFINx Function")
    values = Field(key, spec, dim, letter="x")

    def checked(x: Array) -> Array:
        result = values(x)
        if not np.isfinite(result).all():
            raise InputError(
                f"{key}: must be finite, but is not at x = {checks.point_text(x[~np.isfinite(result)][0])}"
            )
        return result if sign == 1 else -result

    return checked, values.constant


def solve_in(
    F: Operator,
    domain: Domain,
    f: Any,
    g: Any,
    eps: float | None,
    probes: Array,
    settings: Settings,
    comm: Any,
    report: Progress,
    team: Any = None,
) -> tuple[DirichletResult, Discrete]:
    """`solve_dirichlet` for arguments that have been read. With sign = -1, it is -u that is solved for.

    If every rank of `team` solves this same problem, they share its cell problems.
    """
    effective = isinstance(F, EffectiveOperator)
    if isinstance(F, Homogenized):
        F.in_dimension(domain.dim)
        F = F.at_least(settings.tol / 4) if settings.tol else F
    with together(comm):
        medium = Medium(F, domain.dim)
        (source, uniform), (values, _) = _data("f", f, domain.dim, 1), _data("g", g, domain.dim, F.sign)
    eps = None if medium.constant else eps
    equation = Equation(
        Medium(Rounded(F)) if isinstance(F, Homogenized) else medium, eps, source, values, uniform
    )
    solver = DirichletSolver(equation, domain, settings, 1e-3 if eps or effective else 1e-4, comm, report)
    if isinstance(F, EffectiveOperator):
        outcome = solver.run(
            probes, PlaneFinder(F, domain, solver.goal, comm if team is None else team, report)
        )
    else:
        outcome = solver.run(probes)

    solution, sign = outcome.solution, F.sign
    space, margin = solution.space, solution.policy.cordes_margin()
    makers = {"u": lambda: continuous(solution.u_space, sign * solution.u)}
    if eps and cell_of(F).describe():
        makers["phases"] = lambda: broken(
            space, medium.cell.phase_at(space.points() / eps), exact_values=True
        )
    kind = "homogenized" if effective else eps
    problem = {"domain": domain.describe(), "f": describe_value(f), "g": describe_value(g), "eps": kind}
    record = describe(medium) | {"solve": settings.describe(), "dirichlet": problem | {"slack": domain.slack}}
    if isinstance(F, Homogenized):  # so that a loaded result can solve the same cell problems
        record["homogenize"] = {"class": type(F.medium.operator).__name__, "solve": F.settings.describe()}
    result = DirichletResult(
        probes=sign * domain.locate("probes", space.mesh, probes).values(solution.u_space, solution.u)[:, 0]
        + 0.0,
        probe_points=probes,
        error_estimate=outcome.error,
        error_parts=outcome.parts,
        eps=kind,
        planes=len(F) if isinstance(F, EffectiveOperator) else None,
        cordes_margin=margin,
        dofs=space.dofs,
        degree=space.degree,
        newton_iterations=solution.steps,
        linear_iterations=solution.linear_steps,
        converged=outcome.reason is None,
        reason=outcome.reason,
        warnings=outcome.warnings
        + cordes_warning(margin)
        + (F.warnings if isinstance(F, Homogenized) else []),
        seconds=0.0,
        problem=record,
        comm=comm,
        fields=fields_on(space.mesh, makers | policy_makers(solution.policy, solution.w, sign)),
        _operator=F if effective else None,
    )
    return result, solution
