"""The homogenized operator, built from supporting planes as they are needed."""

import math
import os
import weakref
from dataclasses import replace
from statistics import NormalDist
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell import CellSolver
from fehomog.geometry.sampling import halton
from fehomog.jobs.arguments import Job
from fehomog.jobs.two_scale import TwoScale
from fehomog.media.description import describe, is_homogeneous
from fehomog.media.medium import Medium, natural_dim
from fehomog.operators.base import Operator
from fehomog.operators.planes import Coverage, EffectiveOperator, Plane
from fehomog.results.dirichlet import DirichletResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError
from fehomog.support.options import (
    DEFAULT_TOL,
    GRID_OPTIONS,
    Settings,
    SolverOptions,
    solver_options,
)
from fehomog.support.parallel import on_root, spread, together


class Homogenized(EffectiveOperator):
    """An effective operator that solves a cell problem wherever it lacks a plane.

    Each is solved on one rank and from a cold start, so a plane depends neither on the ranks nor on
    what came before.
    """

    def __init__(self, medium: Medium, settings: Settings, comm: MPI.Intracomm) -> None:
        self.medium, self.settings, self.comm = medium, settings, comm
        self.solver = CellSolver(medium, settings, MPI.COMM_SELF, lambda line: None, keep=True)
        weakref.finalize(self, self.solver.close)
        tol = settings.tol or DEFAULT_TOL
        super().__init__(medium.dim, medium.operator.sign, tol, is_homogeneous(medium), describe(medium))
        self.warnings: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        """The planes and the problem. The copy works on its own process, with a solver of its own."""
        state = {key: value for key, value in vars(self).items() if key not in ("solver", "comm")}
        return state | {"medium": (self.medium.operator, self.medium.dim)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Homogenized.__init__(self, Medium(*state.pop("medium")), state["settings"], MPI.COMM_SELF)
        vars(self).update(state)

    def __copy__(self) -> "Homogenized":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def two_scale(self, u_bar: DirichletResult, eps: float, spacing: float) -> TwoScale:
        """What `u_bar.two_scale` returns."""
        self.in_dimension(u_bar.fields.mesh.dim)
        return TwoScale(u_bar, self, eps, spacing)

    def at_least(self, tol: float) -> "Homogenized":
        """This operator if its cell problems are solved to `tol` or on fixed meshes, else one whose are."""
        if self.solver.meshes.fixed or self.solver.meshes.exact or self.tol <= tol:
            return self
        return Homogenized(self.medium, replace(self.settings, tol=tol), self.comm)

    def _plane(self, Q: Array) -> tuple[Plane, list[str]]:
        answer = self.solver.solve(Q, polish=False)
        if answer.reason:
            shown = (self.sign * Q).tolist()
            raise ConvergenceError(f"the cell problem at Q = {shown} is not converged: {answer.reason}")
        # A fixed mesh without an estimate defines its own discrete operator, and that is what this is.
        return Plane(Q, *answer.solution.plane, answer.error or 0.0), answer.warnings

    def refine(self, M: Array, comm: MPI.Intracomm, goal: float) -> tuple[Array, Array]:
        """Add planes at those of the Hessians `M` where none is known to be within the relative `goal`.

        Returns F̄ at each, and the error of that.
        """
        if comm.size > 1:  # calls on single ranks may have added different planes
            merged = [plane for planes in comm.allgather(list(self._planes.values())) for plane in planes]
            self._planes = {}
            self._add(merged)
        wanted: list[Array] = []
        for Q in M:
            reach = goal * np.linalg.norm(Q) / 4
            if self._closest(Q)[0] > reach and not any(
                np.linalg.norm(Q - other) <= reach for other in wanted
            ):
                wanted.append(Q + 0.0)
        found = spread(comm, self._plane, wanted)
        self._add([plane for plane, _ in found])
        self.warnings = list(dict.fromkeys([*self.warnings, *(line for _, lines in found for line in lines)]))
        own = {plane.Q.tobytes(): np.vdot(plane.A, plane.Q) + plane.h for plane, _ in found}
        after = self._choose(M, None).value
        exact = np.array([own.get((Q + 0.0).tobytes(), value) for Q, value in zip(M, after, strict=True)])
        return exact, np.array([self._near(Q) for Q in M])

    def in_dimension(self, dim: int) -> None:
        """Settle the dimension, if it is still open."""
        if self.dim is None:
            Homogenized.__init__(self, Medium(self.medium.operator, dim), self.settings, self.comm)

    def tighten(self, M: Array, comm: Any) -> Array:
        self.in_dimension(M.shape[-1])
        return self.refine(M, MPI.COMM_SELF if comm is None else comm, 1e-12)[1]

    def cover(self, radius: float = 1.0, gap: float = 3e-3, max_planes: int = 1000) -> Coverage:
        """Add planes until they are within the relative `gap` of F̄ for all |Q| ≤ `radius`. Collective.

        For a positively homogeneous operator that is every Q. The gap is measured at new points
        before their planes are added, and recorded as twice the largest of the last batch.
        """
        radius, gap = checks.positive("radius", radius), checks.positive("gap", gap)
        max_planes, dim = checks.integer("max_planes", max_planes), self.medium.dim
        upper = np.triu_indices(dim)
        points = halton(2 * max_planes + 16, len(upper[0]) + 1)
        M = np.zeros((len(points), dim, dim))
        M[:, *upper] = np.vectorize(NormalDist().inv_cdf)(points[:, 1:])
        M = M + M.swapaxes(1, 2)
        M[:, range(dim), range(dim)] /= np.sqrt(2)
        lengths = radius * (np.ones(len(M)) if self._scales else np.minimum(1, 1.1 * points[:, 0]) ** 2)
        M *= (lengths / np.linalg.norm(M, axis=(1, 2)))[:, None, None]
        self.tighten(np.multiply.outer([-radius, 0, radius], np.eye(dim) / np.sqrt(dim)), self.comm)
        done, found = 0, math.inf
        while found > gap and done < max_planes:
            batch = M[done : min(done + max(16, done // 2), max_planes + 15)]
            before = self._choose(batch, None).value
            values, errors = self.refine(batch, self.comm, 1e-12)
            done += len(batch)
            found = float(np.max((2 * np.abs(values - before) + errors) / self._scale(batch)))
        self.coverage = Coverage(math.inf if self._scales else radius, found)
        if found > gap:
            raise ConvergenceError(
                f"with {len(self)} planes the gap is {found:.2g}, above {gap:.2g}; raise gap or max_planes",
                self,
            )
        return self.coverage

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the planes as JSON, for `load_effective`. Collective.

        If there are none yet, `cover` runs first.
        """
        if not any(self.comm.allgather(len(self))):
            self.cover()
        self.tighten(np.empty((0, *self._A.shape[1:])), self.comm)
        on_root(self.comm, lambda: EffectiveOperator.save(self, path))


@solver_options("method", *GRID_OPTIONS, "estimate", "progress", "check")
def homogenize(F: Operator, *, dim: int | None = None, **options: Unpack[SolverOptions]) -> Homogenized:
    """The effective operator F̄ of `F`. Nothing is solved until it is used.

    Call it for F̄(Q), or its `gradient` and `error`; those calls are not collective. It is an
    operator itself, so `solve_dirichlet` solves the homogenized problem with it.

    If neither `dim`, the operator nor the microstructure gives the dimension, the first use does.
    """
    job = Job(F, options)
    with together(job.comm):
        effective = Homogenized(Medium(job.F, dim), job.settings, job.comm)
    effective.dim = dim or natural_dim(job.F)
    return effective
