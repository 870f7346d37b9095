"""Which meshes a Dirichlet problem is solved on, and what else its error needs."""

from dataclasses import replace

from mpi4py import MPI

from fehomog.adapt.dirichlet.error import displaced, distance
from fehomog.adapt.dirichlet.layers import Layered, layered_edges
from fehomog.adapt.dirichlet.meshes import FINER_MESH, Bisected, Planned
from fehomog.adapt.dirichlet.steps import STALLED, DirichletSteps, Model, Task
from fehomog.adapt.estimate import Estimate
from fehomog.adapt.loop import INCOMPLETE, UNFITTED, Answer, Goal, adapt, judged
from fehomog.fem.domains.base import Domain, period_length
from fehomog.fem.domains.features import Features, oblique
from fehomog.fem.problems.dirichlet import Discrete, Equation
from fehomog.media.base import Meshed
from fehomog.media.features import survey, survey_box
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import Progress, Settings
from fehomog.support.parallel import largest, together

_BUDGET = 4_000_000  # unknowns
_SOFT_BUDGET = 700_000  # past which a solve without a tolerance stops; off grids, which cost more, a quarter
_REFERENCE_AIM = 1e-5  # of a solve that only measures another's error; it ends sooner, at half of that error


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
        medium, box = equation.medium, (domain.lower, domain.upper)
        with together(comm):
            source = survey_box([equation.f.field], *box, domain.covers, medium)
            self._found = Features(
                survey(medium, box), source, survey_box([equation.g.field], *box, domain.skirts)
            )
        periodic = any(self._found.medium.varies) or (medium.slow and isinstance(medium.cell, Meshed))
        if equation.eps is None and periodic:
            raise InputError('eps: the coefficients vary, so give their period, or "homogenized"')
        self._singular = bool(domain.outline and domain.outline.singular)
        as_given = domain.given and bool(settings.degree or not (settings.tol or self._singular))
        self._fixed = settings.n is not None or as_given
        local = not as_given and not domain.suits(medium, self._found, equation.eps, settings)
        meshes = self._bisected(settings) if local else None
        if meshes and domain.unfitted_meshes and not self._affordable(meshes):
            meshes = None
        self._meshes = meshes or self._planned()
        settings.admit(self._meshes.first.dofs)

    def _planned(self) -> Planned:
        domain, outline, settings = self._domain, self._domain.outline, self._settings
        medium, eps = self._equation.medium, self._equation.eps
        faceted = bool(outline and outline.sag)
        equation = replace(self._equation, outline=outline, weighted=self._singular, faceted=faceted)
        with together(self._comm):
            upcoming = domain.discretisations(medium, self._found, eps, settings)
            fitted = domain.fits(medium, self._found.medium, eps, settings)
            return Planned(equation, upcoming, fitted, domain.resolves(medium, eps))

    def _bisected(self, settings: Settings) -> Bisected | None:
        domain = self._domain
        if not domain.refinable:
            return None
        kind = Layered if layered_edges(domain.outline).any() else Bisected
        return kind(self._equation, domain.triangulation(), domain, self._found, settings, self._comm)

    def _affordable(self, meshes: Bisected) -> bool:
        """Whether they are fitted, and the budget has room for the second."""
        return meshes.fitted and meshes.first.enriched().dofs <= (self._settings.max_dofs or _BUDGET // 4)

    def _goal(self, meshes: Planned | Bisected, tol: float | None, aim: float | None, fixed: bool) -> Goal:
        settings, first = self._settings, meshes.first
        cost = 1 if first.fast or fixed else 4
        if fixed or tol or settings.max_dofs:
            budget, advice = settings.max_dofs or _BUDGET, "raise max_dofs"
        else:  # the second mesh gives the first estimate, so it is always worth its cost
            budget, advice = (
                max(_SOFT_BUDGET // cost, min(meshes.second_dofs, _BUDGET)),
                "set tol or max_dofs",
            )
        return Goal(tol, budget, aim, settings.estimate or not fixed, advice)

    def run(self, probes: Array, model: Model | None = None) -> Answer[Discrete]:
        """Solve. `probes` are only checked to lie in the domain."""
        settings, domain, meshes, fixed = self._settings, self._domain, self._meshes, self._fixed
        task = Task(domain, settings, self._comm, probes, model)
        goal = self._goal(meshes, settings.tol, None if fixed else self.goal, fixed)
        hidden = not meshes.resolving and self._hides(meshes.first.cells)
        replaceable = isinstance(meshes, Planned) and domain.refinable
        if fixed and replaceable and goal.estimate and (self._singular or hidden):
            answer = self._measured(task, goal)
        else:
            # In 3D bisection is slow, and pays only at kinks of g that no grid follows.
            cheap = domain.dim == 2 or (domain.dim == 3 and oblique(self._found.boundary))
            impatient = replaceable and not fixed and not self._equation.eps and cheap
            answer = self._run(DirichletSteps(task, meshes, goal, fixed, impatient=impatient))
        if not fixed and answer.obstacle in (STALLED, FINER_MESH) and (local := self._bisected(settings)):
            meshes = local
            answer = self._run(DirichletSteps(task, local, self._goal(local, settings.tol, self.goal, False)))
        if not meshes.fitted and not answer.fault and not answer.meets(self.goal):
            answer.warnings.append(UNFITTED)
        if not self._found.complete:
            answer.warnings.append(INCOMPLETE)
        if domain.outline and isinstance(meshes, Bisected) and answer.error is not None:
            apart = largest(self._comm, displaced(answer.solution, domain.outline.sag))
            if apart > answer.error:
                answer.warnings.append(
                    "The result is for the mesh's own straight facets. If they stand for a curved boundary,"
                    f" its solution differs by about {apart:.1g}; give a mesh of second order for that."
                )
        return answer

    def _hides(self, cells: float) -> bool:
        """Whether a feature may fall between the points of a mesh that was not made for it."""
        medium, eps = self._equation.medium, self._equation.eps
        period = period_length(medium, eps) if eps and not medium.piecewise_constant else None
        return self._found.finer_than(
            self._domain.width(cells), self._domain.upper - self._domain.lower, period
        )

    def _run(self, steps: DirichletSteps) -> Answer[Discrete]:
        meshes = steps.meshes
        answer = adapt(steps, meshes.first, steps.goal, self._report)
        if steps.goal.estimate and not (meshes.resolving or answer.fault) and self._hides(meshes.first.cells):
            answer.fault = (
                "the problem has features that are too narrow for the mesh, and none could be fitted to them."
            )
            judged(answer, steps.goal)
        return answer

    def _measured(self, task: Task, goal: Goal) -> Answer[Discrete]:
        """The solution on the first mesh, and its distance from one on meshes made for the problem."""
        bare, meshes = replace(goal, tol=None, estimate=False), self._meshes
        answer = self._run(DirichletSteps(task, meshes, bare, True))
        if answer.fault:
            return answer
        local, subject = self._bisected(task.settings.unresolved()), answer.solution
        assert local
        aim = self._goal(local, None, _REFERENCE_AIM, False)
        reference = self._run(DirichletSteps(task, local, aim, subject=subject))
        if reference.estimate:
            apart = 1.25 * distance(task.domain, subject, reference.solution, True)  # it is sampled
            answer.estimate = reference.estimate + Estimate(apart)
            answer.obstacle = FINER_MESH if task.domain.given else None
        else:
            answer.fault = (
                "the mesh does not resolve the problem's corners or narrow features, and no finer one did."
            )
        return judged(answer, goal)
