"""The steps that take a Dirichlet problem through one sequence of meshes, in the maximum norm of u."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log

from mpi4py import MPI

import numpy as np

from fehomog.adapt.dirichlet.error import Part, Signs, distance, quadrature_error, search_error, signs_of
from fehomog.adapt.dirichlet.meshes import FINER_MESH, Bisected, Planned, divisible
from fehomog.adapt.estimate import Estimate, calibrated
from fehomog.adapt.loop import ROUND_OFF, TOO_COARSE, Answer, Goal
from fehomog.fem.domains.base import Domain
from fehomog.fem.problems.dirichlet import Accuracy, Discrete, solve_on
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.support.checks import Array, point_text
from fehomog.support.options import Settings
from fehomog.support.parallel import largest, together

STALLED = "these meshes gain too little."
_RTOL = 1e-10
_ALGEBRAIC = 0.03  # the share of a mesh's expected error that residuals may make
_LEAST = 2.0  # times the signs of an error; for the Laplacian 1 would do
_SPREAD = 4.0  # times the worst cell's error, past which an error is taken to come from many cells
_ERRATIC = 3.0  # the factor by which an error may miss its trend, at a kink that the meshes do not follow
_RETRIES = 3  # finer meshes after failures, which a mesh that is coarse for the drift or anisotropy causes
_TRAINING = 30_000  # unknowns, up to which a mesh is cheap enough to be solved on many times

type Model = Callable[[Discrete], tuple[float, bool]]
"""For an operator that is itself approximate: the error of u due to that, and whether to solve again."""


@dataclass(eq=False)
class Task:
    """What all sequences of one problem share."""

    domain: Domain
    settings: Settings
    comm: MPI.Intracomm
    probes: Array
    model: Model | None
    model_error: float = 0.0


class DirichletSteps:
    """With `fixed`, the first mesh is the answer, and one degree more measures its error.

    If the meshes serve only to measure the error of another solution, that is the `subject`.
    With `impatient`, they are given up when they gain too little.
    """

    def __init__(
        self,
        task: Task,
        meshes: Planned | Bisected,
        goal: Goal,
        fixed: bool = False,
        subject: Discrete | None = None,
        impatient: bool = False,
    ) -> None:
        self._task, self.meshes, self.goal, self._equation = task, meshes, goal, meshes.equation
        self._fixed, self._subject, self._impatient = fixed, subject, impatient
        self._tol = goal.tol or goal.aim or 0.0
        self._signs: list[Signs] = []  # of the solutions since the last failure
        self._changes: list[float] = []
        self._quadrature: Part | None = None  # of the last solution, if its other errors called for it
        self._trained = 0

    def _settle(self, planned: Discretisation, start: Discrete | None, train: bool) -> Discrete:
        """With `train`, solve again and again while the model improves the operator."""
        task, rtol, atol = self._task, _RTOL, 0.0
        space = self._equation.space(planned.mesh(task.comm), planned.degree)
        if start is None:  # a probe outside the domain is reported before any work is done
            task.domain.locate("probes", space.mesh, task.probes)
        while True:
            if start and self._fixed and start.space is not space:  # one degree more only measures the error
                rtol = max(_RTOL, 1e-3 * min(start.defect, 0.1))
            elif start and not start.failure:
                atol = _ALGEBRAIC * self._expected(start) / task.domain.response
            accuracy = Accuracy(rtol, atol, self.goal.estimate)
            start, again = solve_on(self._equation, space, task.settings.options, accuracy, start), False
            train |= bool(start.failure)  # which may be the fault of how the planes are joined
            if train and task.model:
                task.model_error, again = task.model(start)
                self._trained = 0 if start.failure else planned.dofs
            if not again:
                return start

    def _expected(self, start: Discrete) -> float:
        """The next solution's error. It does not depend on the tolerance, so nor do the meshes."""
        totals = [signs.total for signs in self._signs[-2:]]
        if not totals:  # the operator is being trained
            return self._tol * start.size() / 10
        return totals[-1] * min(totals[-1] / totals[0] if len(totals) > 1 and totals[0] else 0.03, 0.3)

    def solve(self, discretisation: Discretisation, history: list[Discrete]) -> Discrete:
        last = history[-1] if history else None
        if not last and self._task.model and not self._fixed and isinstance(self.meshes, Planned):
            # Settle the operator first, or its changes would pass for the mesh's.
            head = filter(None, map(self.meshes.schedule.__getitem__, range(3)))
            self._settle(
                max(head, key=lambda planned: planned.dofs * (planned.dofs <= _TRAINING)), None, True
            )
        # Much finer meshes may show Hessians that the operator was not made for.
        train = not last if self._fixed else discretisation.dofs > 8 * self._trained
        solution, self._quadrature = self._settle(discretisation, last, train and not self._subject), None
        if solution.failure:
            self._signs, self._changes = [], []
        elif solution.traces:
            self._signs.append(signs_of(self._equation, self._task.domain, solution, self.meshes.moves))
            if len(self._signs) > 1 and last:
                self._changes.append(distance(self._task.domain, last, solution, self.meshes.moves))
        return solution

    def describe(self, solution: Discrete) -> str:
        space = solution.space
        return f"{space.dofs:,} unknowns at degree {space.degree}: {solution.steps} Newton steps"

    def estimate(self, history: list[Discrete], final: bool) -> Answer[Discrete] | None:
        if not final and (self._fixed or len(self._signs) < self.meshes.fewest):
            return None
        solution, finest = history[0 if self._fixed else -1], history[-1]
        size, noise = solution.size(), 1e-11 * largest(self._task.comm, np.abs(solution.u))
        # A constant u has no range for the error to be relative to.
        answer = Answer(solution, None, size, 10 * noise if size < 1e3 * noise else 0.0)
        answer.unsettled = len(history) > 1
        if solution.failure:
            answer.fault = f"on {solution.space.dofs:,} unknowns, {solution.failure}."
        elif len(self._signs) > 1:
            if self._subject:
                answer.floor = max(answer.floor, distance(self._task.domain, self._subject, finest, True) / 2)
            answer.estimate = self._estimate(solution, history, noise).finite()
            if answer.estimate and not final and not answer.meets(self._tol):
                answer.obstacle = self._obstacle(
                    history, answer.estimate, max(self._tol * size, answer.floor), noise
                )
            if answer.estimate and (final or answer.obstacle or answer.meets(self._tol)):
                self._quadrature = self._quadrature or quadrature_error(
                    self._equation, finest, self.meshes.fitted
                )
                answer.estimate += Estimate(
                    quadrature=self._quadrature.error, operator=search_error(self._equation, finest)
                )
        return answer

    def _estimate(self, solution: Discrete, history: list[Discrete], noise: float) -> Estimate:
        signs, totals = self._signs[-1], [signs.total for signs in self._signs[-3:]]
        # Between solutions that are exact but for their residuals, a change calibrates nothing.
        distances = np.cumsum(self._changes[:-3:-1])[::-1] * (np.array(totals[:-1]) > 10 * noise)
        # Two changes are not both small by accident, so they may show that the guess was too high.
        least = _LEAST * (1 - 2 / 3 * signs.correlated / (signs.total or 1) * (len(distances) > 1))
        error = calibrated(totals, distances.tolist(), least) * signs.discretisation / (signs.total or 1)
        if solution is not history[-1]:
            error += 1.5 * self._changes[-1]
        solver = noise + 2 * solution.residual * self._task.domain.response
        return Estimate(error, 0.0, signs.boundary + signs.slivers.error, solver, self._task.model_error)

    def _obstacle(
        self, history: list[Discrete], estimate: Estimate, target: float, noise: float
    ) -> str | None:
        if estimate.total <= 10 * noise:
            return ROUND_OFF
        if estimate.operator > max(target, estimate.total / 1.5):
            return "most of it is due to the effective operator, which refinement here cannot mend."
        if self._equation.faceted and estimate.geometry > target:
            return STALLED
        if len(self._signs) < 4:
            return None
        dofs, totals = [history[k].space.dofs for k in (-3, -1)], [self._signs[k].total for k in (-3, -1)]
        if self._impatient and totals[1] > totals[0] / 8:
            return STALLED
        # Even at half as high an order again, the target may be out of reach.
        order = 1.5 * max(log(totals[0] / max(totals[1], 1e-300)), 0) / log(dofs[1] / dofs[0])
        reachable = estimate.discretisation * (dofs[1] / self.goal.budget) ** order
        if self.goal.tol and 20 * dofs[1] > self.goal.budget and reachable > _ERRATIC * target:
            return f"at this rate it would pass the budget of {self.goal.budget:,}; {self.goal.advice}."
        return None

    def refine(self, history: list[Discrete]) -> Discretisation | str:
        meshes, last = self.meshes, history[-1]
        if last.failure and (self._fixed or sum(bool(s.failure) for s in history) > _RETRIES):
            return "the solver failed."
        if self._fixed and len(history) == 1:
            return meshes.first.enriched()
        if self._fixed:
            return FINER_MESH if self._task.domain.given else TOO_COARSE
        if isinstance(meshes, Planned):
            return meshes.schedule[len(history)] or FINER_MESH
        mesh, degree = last.space.mesh, last.space.degree
        assert mesh.refinement
        whole = mesh.refinement.mesh
        if last.failure:
            return meshes.halved(whole, degree)
        signs, open_ = self._signs[-1], divisible(whole)
        local = mesh.gathered(signs.blamed)
        if local.max() > 4 * local[open_].max():
            where = point_text(whole.nodes[local.argmax()].mean(axis=0).round(9) + 0.0)
            return (
                f"round-off allows no smaller cells at {where}, where u is too steep or g jumps; raise tol."
            )
        parts = [signs.spread, signs.slivers, *([self._quadrature] if self._quadrature else [])]
        level = max(local[open_].max(), *(part.error / _SPREAD for part in parts))
        shares = [mesh.gathered(part.shares) for part in parts if part.error > _SPREAD * local[open_].max()]
        with together(mesh.comm):
            return meshes.refined(whole, degree, local * open_, level, shares, self.goal.budget)
