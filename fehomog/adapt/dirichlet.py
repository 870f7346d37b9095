"""A Dirichlet problem to a tolerance: refine until the solution stops changing, or say why it will not."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from mpi4py import MPI

import numpy as np

from fehomog.adapt.estimate import ROUND_OFF, SAFETY, TOO_COARSE, UNFITTED, remaining
from fehomog.fem.domains.base import Domain
from fehomog.fem.scheme.boundary import boundary_error
from fehomog.fem.scheme.dirichlet import Discrete, Equation, quadrature_error, solve_on
from fehomog.fem.spaces.discretisation import Rung
from fehomog.fem.spaces.pool import space_on
from fehomog.fem.spaces.probes import Located
from fehomog.fem.spaces.space import Space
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
_USELESS = 0.2  # a relative error that is not converged even if no tolerance or resolution was given

type Model = Callable[[Discrete], tuple[float, bool]]
"""For an operator that is itself approximate: the error of u due to that, and whether to solve again."""


@dataclass(eq=False)
class Refined:
    """A solution with its estimated error in the maximum norm."""

    solution: Discrete
    error: float | None
    reason: str | None = None
    warnings: list[str] = field(default_factory=list)


class Refiner:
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
        self._probes: Array
        self._comm, self._report, self.goal = comm, report, settings.tol or aim
        with together(comm):
            found = survey(equation.medium)
            self._fitted = domain.fits(equation.medium, found, equation.eps, settings)
            rungs = domain.rungs(equation.medium, found, equation.eps, settings)
            self._first = next(rungs)
        settings.admit(self._first.dofs)
        self._fixed = settings.n is not None or (domain.given and (not settings.tol or bool(settings.degree)))
        self._rest: Iterator[Rung] = rungs
        self._points = domain.lower + halton(4000, domain.dim) * (domain.upper - domain.lower)
        self._points = self._points[domain.contains(self._points)]
        self._last: tuple[Space, Array, Array] | None = None  # u, and its values at the points
        self._changes: list[float] = []
        self._largest = 0.0
        self._defects: list[float] = []
        self._model_error = 0.0

    def _solve(self, rung: Rung, start: Discrete | None, rtol: float = _RTOL) -> Discrete:
        space = space_on(rung.mesh(self._comm), rung.degree)
        if start is None:  # a probe outside the domain is reported before any work is done
            self._domain.locate("probes", space.mesh, self._probes)
        solution = solve_on(self._equation, space, self._settings.options, rtol, start)
        self._report(f"{space.dofs:,} unknowns at degree {space.degree}: {solution.steps} Newton steps")
        return solution

    def _record(self, solution: Discrete) -> None:
        """Note how far u has moved: at the sample points, and where the meshes allow it at every node."""
        space, u = solution.u_space, solution.u
        located = Located(space.mesh, self._points)
        values = np.where(located.found, located.values(space, u)[:, 0], np.nan)
        if self._last:
            change = float(np.nanmax(np.abs(values - self._last[2]), initial=0.0))
            before = transfer(self._last[0], space, self._last[1])
            self._changes.append(
                change if before is None else max(change, largest(self._comm, np.abs(u - before)))
            )
        self._last, self._largest = (space, u, values), largest(self._comm, np.abs(u))
        self._defects.append(solution.defect)

    def run(self, probes: Array, model: Model | None = None) -> Refined:
        """Solve, with the error checked at `probes` too."""
        self._probes, self._points = probes, np.vstack([self._points, probes])
        if self._fixed:
            return self._run_fixed(model)
        head, trained = [self._first, *islice(self._rest, 2)], self._first
        if model:  # settle the operator first, so that its changes do not pass for those of the mesh
            trained = max(head, key=lambda rung: rung.dofs if rung.dofs <= _TRAINING else 0)
            self._settle(trained, None, model)
        solution, error, obstacle = None, None, _FINER_MESH
        for index, rung in enumerate(chain(head, self._rest)):
            if index and (found := self._obstacle(index, rung)):
                obstacle = found
                break
            # Much finer meshes may show Hessians that the operator was not made for.
            renew = model if rung.dofs > 8 * trained.dofs else None
            solution, trained = self._settle(rung, solution, renew), rung if renew else trained
            if solution.failure:
                break
            self._record(solution)
            error = self._error(solution, solution) if index else None
            if index < 2 or error is None:
                continue
            if self._target(solution) < error <= 10 * self._noise():
                obstacle = ROUND_OFF
                break
            floor = self._model_error + self._facets(solution)
            if error <= self._target(solution) or (floor > self._target(solution) and error <= 1.5 * floor):
                cause = (
                    "the effective operator"
                    if self._model_error > floor / 2
                    else "the boundary's flat facets"
                )
                obstacle = f"most of it is due to {cause}, which refinement here cannot mend."
                break
        assert solution
        return self._judge(solution, error, obstacle)

    def _run_fixed(self, model: Model | None) -> Refined:
        """Solve on the first rung. One degree more only measures its error."""
        solution, richer = self._settle(self._first, None, model), self._first.enriched()
        error, obstacle = None, self._obstacle(1, richer)
        if not solution.failure and not obstacle:
            check = self._solve(richer, solution, max(_RTOL, 1e-3 * min(solution.defect, 0.1)))
            self._record(solution)
            self._record(check)
            error = None if check.failure else self._error(solution, check)
        return self._judge(solution, error, obstacle or (_FINER_MESH if self._domain.given else TOO_COARSE))

    def _settle(self, rung: Rung, start: Discrete | None, model: Model | None) -> Discrete:
        """Solve on one rung, again and again while `model` improves the operator."""
        while True:
            start, again = self._solve(rung, start), False
            if model and not start.failure:
                self._model_error, again = model(start)
            if not again:
                return start

    def _obstacle(self, index: int, rung: Rung) -> str | None:
        settings = self._settings
        if self._fixed and not settings.estimate:
            return "none was asked for."
        soft = not (settings.tol or settings.max_dofs or index == 1)
        budget = _SOFT_BUDGET // (1 if rung.fast else 4) if soft else settings.max_dofs or _BUDGET
        if rung.dofs <= budget:
            return None
        advice = "set tol or max_dofs" if soft else "raise max_dofs"
        return f"the next mesh would have {rung.dofs:,} unknowns, past the budget of {budget:,}; {advice}."

    def _noise(self) -> float:
        return 1e-11 * self._largest

    def _target(self, solution: Discrete) -> float:
        # A constant u has no range for the error to be relative to.
        size, noise = solution.size(), self._noise()
        return 10 * noise if size < 1e3 * noise else self.goal * size

    def _facets(self, solution: Discrete) -> float:
        """Moving the boundary by the gap moves u by the gap times its slope."""
        return solution.boundary_gap * largest(self._comm, np.linalg.norm(solution.w, axis=1))

    def _error(self, solution: Discrete, finest: Discrete) -> float | None:
        defects = self._defects
        if self._domain.given and finest.space.mesh.order > 1 and 0.7 * defects[-2] < defects[-1] < 0.01:
            defects = [0.0] * len(defects)  # the kinks between curved facets keep them from falling
        error = remaining(self._changes, defects, self._noise())
        error += 1.5 * self._changes[-1] * (solution is not finest)
        error = max(error, 1.5 * boundary_error(solution.u_space, solution.u, self._equation.g))
        error += self._model_error + self._facets(solution) + self._noise()
        error += SAFETY * quadrature_error(self._equation, finest, self._domain.diameter, self._fitted)
        return error if math.isfinite(error) else None

    def _judge(self, solution: Discrete, error: float | None, obstacle: str) -> Refined:
        outcome, size = Refined(solution, error), solution.size()
        if solution.failure:
            return Refined(solution, None, f"on {solution.space.dofs:,} unknowns, {solution.failure}.")
        if error is not None and error <= self._target(solution):
            return outcome
        if error is None and self._changes:
            outcome.reason = f"the solution does not settle under refinement, and {obstacle}"
        elif error is None:
            text = f"no error estimate: {obstacle}"
            if self._settings.tol:
                outcome.reason = text
            elif self._settings.estimate:
                outcome.warnings.append(text.capitalize())
        elif self._settings.tol or error > (1 if self._fixed else _USELESS) * size:
            found = f"the error estimate is {error:.2g}, against a target of {self.goal * size:.2g}"
            outcome.reason = f"{found}, and {obstacle}"
        elif not self._fixed or error > _USELESS * size:
            outcome.warnings.append(f"The error estimate is {error / size:.2g} of the range of u: {obstacle}")
        if not self._fitted:
            outcome.warnings.append(UNFITTED)
        return outcome
