"""The steps that take a Dirichlet problem to a tolerance, in the maximum norm of u."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fehomog.adapt.estimate import SAFETY, Estimate, remaining
from fehomog.adapt.loop import ROUND_OFF, TOO_COARSE, UNFITTED, Answer, Goal, Schedule, adapt
from fehomog.fem.domains.base import Domain
from fehomog.fem.scheme.boundary import boundary_error
from fehomog.fem.scheme.dirichlet import Discrete, Equation, quadrature_error, solve_on
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.pool import space_on
from fehomog.fem.spaces.probes import Located
from fehomog.fem.spaces.transfer import transfer
from fehomog.geometry.sampling import halton
from fehomog.media.features import survey
from fehomog.support.checks import Array
from fehomog.support.options import Progress, Settings
from fehomog.support.parallel import largest, together

_FINER_MESH = "this mesh allows no more; give a finer one."
_RTOL = 1e-10
_BUDGET = 4_000_000  # unknowns
_SOFT_BUDGET = 700_000  # unknowns, past which a solve that was given no tolerance does not refine
_TRAINING = 30_000  # unknowns, up to which a mesh is cheap enough to be solved on many times

type Model = Callable[[Discrete], tuple[float, bool]]
"""For an operator that is itself approximate: the error of u due to that, and whether to solve again."""


class DirichletSolver:
    """Solves one Dirichlet problem. Without a tolerance, it aims for the relative error `aim`."""

    def __init__(
        self,
        equation: Equation,
        domain: Domain,
        settings: Settings,
        aim: float,
        comm: MPI.Intracomm,
        report: Progress,
    ) -> None:
        self._equation, self._domain, self._settings = equation, domain, settings
        self._comm, self._report, self.goal = comm, report, settings.tol or aim
        with together(comm):
            found = survey(equation.medium)
            self._fitted = domain.fits(equation.medium, found, equation.eps, settings)
            self._schedule = Schedule(domain.discretisations(equation.medium, found, equation.eps, settings))
        self._first = self._trained = self._schedule.first
        settings.admit(self._first.dofs)
        self._fixed = settings.n is not None or (domain.given and (not settings.tol or bool(settings.degree)))
        self._points = domain.lower + halton(4000, domain.dim) * (domain.upper - domain.lower)
        self._points = self._points[domain.contains(self._points)]
        self._values = np.empty(0)  # of the last u, at those points
        self._changes: list[float] = []
        self._model_error = 0.0

    def run(self, probes: Array, model: Model | None = None) -> Answer[Discrete]:
        """Solve, with the error checked at `probes` too."""
        settings, first = self._settings, self._first
        self._probes, self._points, self._model = probes, np.vstack([self._points, probes]), model
        if model and not self._fixed:  # settle the operator first, or its changes would pass for the mesh's
            head = filter(None, map(self._schedule.__getitem__, range(3)))
            self._trained = max(head, key=lambda planned: planned.dofs if planned.dofs <= _TRAINING else 0)
            self._settle(self._trained, None, model)
        if self._fixed or settings.tol or settings.max_dofs:
            budget, advice = settings.max_dofs or _BUDGET, "raise max_dofs"
        else:  # the second mesh gives the first estimate, so it is always worth its cost
            second = min((self._schedule[1] or first).dofs, _BUDGET)
            budget, advice = max(_SOFT_BUDGET // (1 if first.fast else 4), second), "set tol or max_dofs"
        aim, wanted = None if self._fixed else self.goal, settings.estimate or not self._fixed
        answer = adapt(self, first, Goal(settings.tol, budget, aim, wanted, advice), self._report)
        if not self._fitted and not answer.fault and not answer.meets(self.goal):
            answer.warnings.append(UNFITTED)
        return answer

    def _settle(
        self, planned: Discretisation, start: Discrete | None, model: Model | None, rtol: float = _RTOL
    ) -> Discrete:
        """Solve on one discretisation, again and again while `model` improves the operator."""
        space, again = space_on(planned.mesh(self._comm), planned.degree), False
        if start is None:  # a probe outside the domain is reported before any work is done
            self._domain.locate("probes", space.mesh, self._probes)
        while True:
            start = solve_on(self._equation, space, self._settings.options, rtol, start)
            if model and not start.failure:
                self._model_error, again = model(start)
            if start.failure or not again:
                return start

    def solve(self, discretisation: Discretisation, history: list[Discrete]) -> Discrete:
        last = history[-1] if history else None
        if self._fixed and last:  # one degree more only measures the error
            solution = self._settle(discretisation, last, None, max(_RTOL, 1e-3 * min(last.defect, 0.1)))
        elif self._fixed or discretisation.dofs > 8 * self._trained.dofs:
            # Much finer meshes may show Hessians that the operator was not made for.
            solution, self._trained = self._settle(discretisation, last, self._model), discretisation
        else:
            solution = self._settle(discretisation, last, None)
        if not solution.failure and (self._settings.estimate or not self._fixed):
            self._record(solution, last)
        return solution

    def _record(self, solution: Discrete, last: Discrete | None) -> None:
        """Note how far u has moved: at the sample points, and where the meshes allow it at every node."""
        space, u = solution.u_space, solution.u
        located = Located(space.mesh, self._points)
        values = np.where(located.found, located.values(space, u)[:, 0], np.nan)
        if last:
            change = float(np.nanmax(np.abs(values - self._values), initial=0.0))
            before = transfer(last.u_space, space, last.u)
            self._changes.append(
                change if before is None else max(change, largest(self._comm, np.abs(u - before)))
            )
        self._values = values

    def describe(self, solution: Discrete) -> str:
        space = solution.space
        return f"{space.dofs:,} unknowns at degree {space.degree}: {solution.steps} Newton steps"

    def estimate(self, history: list[Discrete], final: bool) -> Answer[Discrete] | None:
        if not final and (self._fixed or len(history) < 3 or history[-1].failure):
            return None
        solution, finest = history[0 if self._fixed else -1], history[-1]
        size, noise = solution.size(), 1e-11 * largest(self._comm, np.abs(solution.u))
        # A constant u has no range for the error to be relative to.
        answer = Answer(solution, None, size, 10 * noise if size < 1e3 * noise else 0.0)
        answer.unsettled = len(history) > 1
        if solution.failure:
            answer.fault = f"on {solution.space.dofs:,} unknowns, {solution.failure}."
        elif len(history) > 1 and not finest.failure:
            answer.estimate = self._estimate(solution, history, noise)
        if answer.estimate and not self._fixed and not answer.meets(self.goal):
            answer.obstacle = self._obstacle(answer.estimate, self.goal * size, noise)
        return answer

    def _estimate(self, solution: Discrete, history: list[Discrete], noise: float) -> Estimate | None:
        defects, finest = [s.defect for s in history], history[-1]
        if self._domain.given and finest.space.mesh.order > 1 and 0.7 * defects[-2] < defects[-1] < 0.01:
            defects = [0.0] * len(defects)  # the kinks between curved facets keep them from falling
        error = remaining(self._changes, defects, noise) + 1.5 * self._changes[-1] * (solution is not finest)
        return Estimate(
            max(error, 1.5 * boundary_error(solution.u_space, solution.u, self._equation.g)),
            SAFETY * quadrature_error(self._equation, finest, self._domain.diameter, self._fitted),
            # Moving the boundary by the gap moves u by the gap times its slope.
            solution.boundary_gap * largest(self._comm, np.linalg.norm(solution.w, axis=1)),
            noise,
            self._model_error,
        ).finite()

    def _obstacle(self, estimate: Estimate, target: float, noise: float) -> str | None:
        floor = estimate.operator + estimate.geometry
        if estimate.total <= 10 * noise:
            return ROUND_OFF
        if floor <= target or estimate.total > 1.5 * floor:
            return None
        cause = "the effective operator" if estimate.operator > floor / 2 else "the boundary's flat facets"
        return f"most of it is due to {cause}, which refinement here cannot mend."

    def refine(self, history: list[Discrete]) -> Discretisation | str:
        if history[-1].failure:
            return "the solver failed."
        if not self._fixed:
            return self._schedule[len(history)] or _FINER_MESH
        if len(history) == 1:
            return self._first.enriched()
        return _FINER_MESH if self._domain.given else TOO_COARSE
