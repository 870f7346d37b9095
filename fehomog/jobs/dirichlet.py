"""The Dirichlet problem F(D²u, x/ε) = f, u = g, and its homogenized counterpart."""

from typing import Any, Unpack

from fehomog.adapt.dirichlet.solver import DirichletSolver
from fehomog.fem.domains.base import Domain, period_length
from fehomog.fem.domains.read import read_domain
from fehomog.fem.problems.dirichlet import Datum, Discrete, Equation
from fehomog.fem.scheme.fields import policy_makers
from fehomog.fem.spaces.fields import broken, continuous, fields_on
from fehomog.geometry.locate import read_points
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import cordes_warning
from fehomog.jobs.effective import Homogenized
from fehomog.jobs.plane_search import PlaneFinder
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
    """Solve F(D²u, ∇u, u, x, x/ε) = f in a domain, with u = g on its boundary.

    Args:
        F: The operator, which may be an effective one.
        domain: "box", the unit box; "disc", the unit disc or ball about 0; a pair of the lowest and
            the highest corner of a box; a `Polygon`, or just its vertices; a mesh file; or a DOLFINx
            mesh. In 3D it must be convex.
        f: A number, an expression in x1, x2, x3, or a function of points of shape (d, N).
        g: Likewise. It must be defined in the cells next to the boundary too.
        eps: The coefficients are taken at y = x/eps, so for a cell of size 1 this is their period. Or
            "homogenized", short for passing `homogenize(F)`. Leave it out if nothing depends on y.
        dim: The dimension, where nothing else fixes it; by default 2.
        probes: Points at which to report u.
        tol: Refine until `error_estimate ≤ tol·(max u - min u)`. Unset, the solver aims for 1e-4, or
            1e-3 with `eps` or an effective operator, and warns if that would be costly; a user's mesh
            is then solved as given, unless it has an obtuse or re-entrant corner.
        n: Solve on one mesh, with this many cells per period; without a period, across the domain.

    Raises:
        InputError: The problem is wrongly stated, a domain in 3D is not convex, or a mesh is too
            coarse for `eps`.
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
        elif not (medium.constant or medium.slow or isinstance(F, EffectiveOperator)):
            raise InputError('eps: the coefficients vary, so give their period, or "homogenized"')
        points = read_points("probes", probes, region.dim)
    result = solve_in(F, region, f, g, period, points, settings, comm, job.report)[0]
    width = float((region.upper - region.lower).max())
    # Where the cell has a size of its own, eps may have been taken for the period.
    if result.period and result.period > 1.001 * width / (2 if result.period == period else 8):
        result.warnings.append(
            f"The coefficients have the period {result.period:g}, which is eps times the size of the cell,"
            f" and is not small against the domain's width of {width:g}."
        )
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
        data = Datum("f", f, domain.dim), Datum("g", g, domain.dim, F.sign)
    eps = None if medium.constant or effective else eps
    equation = Equation(Medium(Rounded(F)) if isinstance(F, Homogenized) else medium, eps, *data)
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
        period=eps and period_length(medium, eps),
        planes=len(F) if isinstance(F, EffectiveOperator) else None,
        cordes_margin=margin,
        dofs=space.dofs,
        degree=space.degree,
        newton_iterations=solution.steps,
        linear_iterations=solution.linear_steps,
        converged=outcome.reason is None,
        reason=outcome.reason,
        warnings=medium.warnings
        + outcome.warnings
        + cordes_warning(margin)
        + (F.warnings if isinstance(F, Homogenized) else []),
        seconds=0.0,
        problem=record,
        comm=comm,
        fields=fields_on(space.mesh, makers | policy_makers(solution.policy, solution.w, sign)),
        _operator=F if effective else None,
    )
    return result, solution
