"""A Dirichlet problem to a tolerance: refine until the solution stops changing, or say why it will not."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise

from mpi4py import MPI

import numpy as np

from fehomog.checks import Array
from fehomog.fem.boundaryvalue import Discrete, Equation, quadrature_error, solve_on
from fehomog.fem.domain import Domain
from fehomog.fem.estimate import SAFETY, remaining
from fehomog.fem.ladder import Rung
from fehomog.fem.points import Located, halton
from fehomog.fem.settings import Progress, Settings
from fehomog.fem.shared import space_on
from fehomog.microstructure.survey import survey
from fehomog.parallel import largest, together

_RTOL = 1e-10
_SOFT_BUDGET = 700_000  # unknowns, past which a solve that was given no tolerance does not refine
_USELESS = 0.2  # a relative error that is not converged even if no tolerance was given

type Model = Callable[[Discrete], tuple[float, bool]]
"""For an operator that is itself approximate: the error of u due to that, and whether to solve again."""


@dataclass(eq=False)
class Outcome:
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
        self._rest: Iterator[Rung] = iter([self._first.enriched()]) if self._fixed else rungs
        self._points = domain.lower + halton(2000, domain.dim) * (domain.upper - domain.lower)
        self._points = self._points[domain.contains(self._points)]
        self._values: list[Array] = []
        self._defects: list[float] = []

    def _solve(self, rung: Rung, start: Discrete | None, rtol: float = _RTOL) -> Discrete:
        space = space_on(rung.mesh(self._comm), rung.degree)
        if start is None:  # a probe outside the domain is reported before any work is done
            self._domain.locate("probes", space.mesh, self._probes)
        solution = solve_on(self._equation, space, self._settings.options, rtol, start)
        self._report(f"{space.dofs:,} unknowns at degree {space.degree}: {solution.steps} Newton steps")
        return solution

    def _record(self, solution: Discrete) -> None:
        located = Located(solution.space.mesh, self._points, 1e-8)
        values = located.values(solution.u_space, solution.u)[:, 0]
        self._values.append(np.where(located.found, values, np.nan))
        self._defects.append(solution.defect)

    def run(self, probes: Array, model: Model = lambda solution: (0.0, False)) -> Outcome:
        """Solve, with the error checked at `probes` too."""
        self._probes, self._points = probes, np.vstack([self._points, probes])
        solution, model_error, obstacle = (
            None,
            0.0,
            "the degree can rise no further on this mesh; give a finer one.",
        )
        error: float | None = None
        for index, rung in enumerate(chain([self._first], self._rest)):
            if solution is not None:
                obstacle = self._obstacle(index, rung) or ""
                if obstacle:
                    break
                if self._fixed:  # this rung only measures the error of the first
                    check = self._solve(rung, solution, max(_RTOL, 1e-3 * min(solution.defect, 0.1)))
                    self._record(check)
                    error = None if check.failure else self._error(solution, check, model_error)
                    obstacle = "this resolution is too coarse; raise n or degree."
                    break
            again = True
            while again:
                solution = self._solve(rung, solution)
                model_error, again = (0.0, False) if solution.failure else model(solution)
            assert solution
            if solution.failure:
                return Outcome(solution, None, f"on {solution.space.dofs:,} unknowns, {solution.failure}.")
            self._record(solution)
            error = self._error(solution, solution, model_error) if index else None
            if error is not None and error <= self._target(solution) and index > 1:
                break
            if (
                index > 1
                and error is not None
                and error <= 1.5 * (floor := model_error + self._facets(solution))
            ):
                cause = (
                    "the effective operator"
                    if model_error > floor / 2
                    else "the flat facets of a curved boundary"
                )
                obstacle = f"most of it is due to {cause}, which refinement here cannot mend."
                break
            obstacle = "the degree can rise no further on this mesh; give a finer one."
        assert solution
        return self._judge(solution, error, obstacle)

    def _obstacle(self, index: int, rung: Rung) -> str | None:
        settings = self._settings
        if self._fixed and not settings.estimate:
            return "none was asked for."
        soft = not (settings.tol or settings.max_dofs or index == 1)
        budget = _SOFT_BUDGET if soft else settings.budget
        if rung.dofs <= budget:
            return None
        advice = "set tol or max_dofs" if soft else "raise max_dofs"
        return f"the next mesh would have {rung.dofs:,} unknowns, past the budget of {budget:,}; {advice} to go on."

    def _noise(self) -> float:
        return 1e-11 * float(np.nanmax(np.abs(self._values[-1]), initial=0.0))

    def _target(self, solution: Discrete) -> float:
        return max(self.goal * solution.size(), 10 * self._noise())

    def _facets(self, solution: Discrete) -> float:
        """Moving the boundary by the gap moves u by the gap times its slope."""
        return solution.boundary_gap * largest(self._comm, np.linalg.norm(solution.w, axis=1))

    def _error(self, solution: Discrete, finest: Discrete, model_error: float) -> float | None:
        changes = [float(np.nanmax(np.abs(a - b), initial=0.0)) for a, b in pairwise(self._values)]
        # The maximum norm of u converges more slowly than F̄ does: at corners, only like the defect.
        error = remaining(changes, [defect ** (2 / 3) for defect in self._defects], self._noise())
        error += (
            1.5 * changes[-1] * (solution is not finest)
            + model_error
            + self._facets(solution)
            + self._noise()
        )
        error += SAFETY * quadrature_error(self._equation, finest, self._domain.diameter, self._fitted)
        return error if math.isfinite(error) else None

    def _judge(self, solution: Discrete, error: float | None, obstacle: str) -> Outcome:
        outcome, size = Outcome(solution, error), solution.size()
        if error is not None and error <= self._target(solution):
            return outcome
        if error is None and len(self._values) > 1:
            outcome.reason = f"the solution does not settle under refinement, and {obstacle}"
        elif error is None:
            text = f"no error estimate: {obstacle}"
            if self._settings.tol:
                outcome.reason = text
            elif self._settings.estimate:
                outcome.warnings.append(text.capitalize())
        elif self._settings.tol or (error > _USELESS * size and not self._fixed):
            outcome.reason = f"the error estimate is {error:.2g}, against a target of {self.goal * size:.2g}, and {obstacle}"
        elif not self._fixed or error > _USELESS * size:
            outcome.warnings.append(f"The error estimate is {error / size:.2g} of the range of u: {obstacle}")
        if not self._fitted:
            outcome.warnings.append("The coefficients jump inside mesh cells, so convergence is slow.")
        return outcome
