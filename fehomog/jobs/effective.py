"""The homogenized operator, built from tangent planes as they are needed."""

import math
import os
import weakref
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell.continuation import Continuation
from fehomog.adapt.cell.error import CellAnswer
from fehomog.adapt.cell.steps import CellSolver
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import frozen_medium
from fehomog.jobs.two_scale import TwoScale
from fehomog.media.description import describe, is_homogeneous, slow_parts
from fehomog.media.medium import Medium, natural_dim
from fehomog.media.slow import slow_axes
from fehomog.operators.base import Operator
from fehomog.operators.held import Held
from fehomog.operators.planes import SAME, Coverage, EffectiveOperator
from fehomog.operators.tangents.convexity import check_convex
from fehomog.operators.tangents.table import Form, Plane, Tangents
from fehomog.results.dirichlet import DirichletResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError, InputError
from fehomog.support.options import DEFAULT_TOL, GRID_OPTIONS, Settings, SolverOptions, solver_options
from fehomog.support.parallel import on_root, spread, together
from fehomog.support.running import running


class Homogenized(EffectiveOperator):
    """An effective operator that solves a cell problem wherever it lacks a plane.

    Each is solved on one rank. With slow variables each has its own medium, and there is no one `solver`.
    """

    assembly: str | None = None  # the user's option, which must outlast the call of `homogenize`

    def __init__(self, medium: Medium, settings: Settings, comm: MPI.Intracomm) -> None:
        self.medium, self.settings, self.comm = medium, settings, comm
        F, self.solver = medium.operator, None
        if not medium.slow:
            self.solver = self._solver(None)
            weakref.finalize(self, self.solver.close)
        homogeneous, slow = not medium.slow and is_homogeneous(medium), slow_axes(F, medium.dim)
        form = Form(medium.dim, homogeneous, F.convex, F.is_linear, F.first_order, F.discounted, tuple(slow))
        super().__init__(form, F.sign, settings.tol or DEFAULT_TOL, describe(medium))
        self.warnings = list(medium.warnings)

    def _solver(self, x: Array | None) -> CellSolver:
        medium = frozen_medium(self.medium, None, None, x)
        return CellSolver(medium, self.settings, MPI.COMM_SELF, lambda line: None, keep=x is None)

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

    def features(self) -> list[Any]:
        return slow_parts(self.medium)

    def in_dimension(self, dim: int) -> None:
        if self.dim is None:
            Homogenized.__init__(self, Medium(self.medium.operator, dim), self.settings, self.comm)

    def at_least(self, tol: float) -> "Homogenized":
        """This operator if its cell problems are solved to `tol` or on fixed meshes, else one whose are."""
        fixed = self.settings.n or (self.medium.cell.given and not self.settings.tol)
        if fixed or self.tol <= tol or (self.solver and self.solver.meshes.exact):
            return self
        finer = Homogenized(self.medium, replace(self.settings, tol=tol), self.comm)
        finer.assembly = self.assembly
        return finer

    def run(self) -> Continuation | None:
        """What batches of cell problems share, for one task. So its answers depend on no task before it."""
        return Continuation(self.solver) if self.solver else None

    def solve_all[T](
        self, z: Array, x: Array, keep: Callable[[int, CellAnswer], T], comm: Any, run: Continuation | None
    ) -> list[T]:
        """What is kept of the cell problem at each jet, given its number and its answer. Collective."""
        form, spaces = self.tangents.form, list[Any]()

        def aim(i: int, solver: CellSolver | None = self.solver) -> Array:
            if solver and isinstance(held := solver.medium.operator, Held):
                held.Du, held.u = z[i, form.groups[1]], float(z[i, -1])
            return form.matrices(z[i])

        def checked(i: int, answer: CellAnswer) -> T:
            if answer.reason:
                where = self.point_text(z[i], x[i])
                raise ConvergenceError(f"the cell problem at {where} is not converged: {answer.reason}")
            return keep(i, answer)

        def graded(i: int) -> T:
            with closing(self._solver(form.points(x[i]))) as solver:
                answer = solver.solve(aim(i, solver), polish=False)
                spaces[:] = [s.space for s in answer.history]  # the next x may need the same, and finds them
                return checked(i, answer)

        with running(self.assembly):
            numbers = range(len(z))
            return run.solve_all(numbers, aim, checked, comm) if run else spread(comm, graded, numbers)

    def refine(
        self, z: Array, x: Array, comm: Any, goal: float, run: Continuation | None
    ) -> tuple[Array, Array]:
        """Add planes at those jets where none is known to be within the relative `goal`. Collective.

        Returns F̄ at each, and the error of that.
        """
        form, known = self.tangents.form, self.tangents
        if comm.size > 1:  # calls on single ranks may have added different planes
            known = Tangents(form, [plane for planes in comm.allgather(known.planes) for plane in planes])
        wanted: list[int] = []
        tol = run.tol if run and run.tol and run.tol > self.tol else 0.0
        for i in range(len(z)):
            twins = form.apart(z[i], z[wanted])[(x[wanted] == x[i]).all(axis=1)] <= goal
            index, distance, _ = known.touching(z[i], x[i])
            if (distance > goal or known.planes[index].tol > tol) and not twins.any():
                wanted.append(i)

        def plane(i: int, answer: CellAnswer) -> tuple[Plane, list[str]]:
            solution, (A, h) = answer.solution, answer.solution.plane
            slopes = np.append(A, solution.slopes[A.size :])
            if form.first_order:
                slopes[-1] = min(-slopes[-1], 0.0)
            errors = np.array([answer.error, answer.gradient_error], dtype=float)
            errors[1] += np.linalg.norm(A - solution.gradient)
            return Plane(z[wanted[i]], x[wanted[i]], slopes, h, errors[0], errors[1], tol), answer.warnings

        if found := self.solve_all(z[wanted], x[wanted], plane, comm, run):
            known = Tangents(form, [*known.planes, *(plane for plane, _ in found)])
            if not form.slow:  # otherwise nothing rests on convexity
                check_convex(
                    self.medium.operator,
                    known.z,
                    known.values,
                    known.slopes,
                    known.errors,
                    known.slope_errors,
                )
        self.tangents = known
        self.warnings = list(dict.fromkeys([*self.warnings, *(line for _, lines in found for line in lines)]))
        touching = np.reshape(list(map(known.touching, z, x)), (len(z), 3))
        own = touching[:, 0].astype(int)
        return (known.slopes[own] * z).sum(axis=1) + known.h[own], touching[:, 2]

    def errors_at(self, z: Array, x: Array, comm: Any) -> Array:
        values, errors = self.refine(z, x, MPI.COMM_SELF if comm is None else comm, SAME, self.run())
        return errors + np.abs(self._between(z, x)[0].value - values)

    def cover(
        self, radius: float = 1.0, gap: float = 3e-3, max_planes: int = 1000, *, box: Any = None
    ) -> Coverage:
        """Add planes until F̄ is met within the relative `gap` for all |(Q, p, u)| ≤ `radius`. Collective.

        For a positively homogeneous operator that is everywhere. Slow variables are covered between the two
        corners of `box`, by default the unit box. The gap is measured at new points before their planes are
        added, and recorded as twice the largest of the last batch, or for a game of the last four.
        """
        radius, gap = checks.positive("radius", radius), checks.positive("gap", gap)
        max_planes = checks.integer("max_planes", max_planes)
        self.in_dimension(dim := self.medium.dim)
        box = np.outer([0.0, 1.0], np.ones(dim)) if box is None else checks.numbers("box", box)
        if box.size != 2 * dim or len(box) != 2 or (box[0] >= box[1]).any():
            raise InputError(f"box: expected the lowest and the highest corner, each with {dim} coordinates")
        form, box, run = self.tangents.form, box.reshape(2, dim), self.run()
        self.tangents = self.tangents.within(0.0)
        z, x = _scattered(form, max_planes + 15, radius, box)
        first = form.jets(np.multiply.outer([-radius, 0, radius], np.eye(dim) / np.sqrt(dim)))
        self.refine(first, np.linspace(box[0], box[1], 3)[:, form.slow], self.comm, SAME, run)
        done, found, misses = 0, math.inf, [math.inf] * (1 if form.convex else 4)
        while found > gap and done < max_planes:
            batch = slice(done, done := min(done + max(16, done // 2), len(z)))
            before = self._between(z[batch], x[batch])[0].value
            values, errors = self.refine(z[batch], x[batch], self.comm, SAME, run)
            scale = self._between(z[batch], x[batch])[1]
            # Where two kinks of a game run close together it is missed by much, but seldom.
            misses = [*misses[1:], float(np.max((2 * np.abs(values - before) + errors) / scale))]
            found = max(misses)
        self.coverage = Coverage(math.inf if form.homogeneous else radius, found, box if form.slow else None)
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
        self.refine(self.tangents.z[:0], self.tangents.x[:0], self.comm, SAME, None)
        on_root(self.comm, lambda: EffectiveOperator.save(self, path))


def _scattered(form: Form, count: int, radius: float, box: Array) -> tuple[Array, Array]:
    """Jets that fill a ball, or its surface if only directions matter; and slow variables in the box."""
    from scipy import stats

    dim, upper = form.dim, np.triu_indices(form.dim)
    entries, lower = len(upper[0]), form.first_order * dim + form.discounted
    points = stats.qmc.Halton(1 + entries + lower + len(form.slow), seed=0).random(count)
    normal, M = np.zeros((count, entries + dim + 1)), np.zeros((count, dim, dim))
    normal[:, : entries + lower] = stats.norm.ppf(points[:, 1 : 1 + entries + lower])
    M[:, *upper] = normal[:, :entries] / np.sqrt(2)
    M = M + M.swapaxes(1, 2)
    M[:, range(dim), range(dim)] /= np.sqrt(2)
    z = form.jets(M, normal[:, entries:-1], normal[:, -1])
    lengths = radius * (np.ones(count) if form.homogeneous else np.minimum(1, 1.1 * points[:, 0]) ** 2)
    # Some x lie on the faces of the box, where the planes are furthest from being all around.
    shares, (low, high) = (1.1 * points[:, 1 + entries + lower :] - 0.05).clip(0, 1), box[:, form.slow]
    return z * (lengths / np.linalg.norm(z, axis=1))[:, None], low + shares * (high - low)


@solver_options("method", *GRID_OPTIONS, "estimate", "progress", "check")
def homogenize(F: Operator, *, dim: int | None = None, **options: Unpack[SolverOptions]) -> Homogenized:
    """The effective operator F̄ of `F`. Nothing is solved until it is used.

    Call it for F̄(Q), or its `gradient`, `plane` and `error`, with `p`, `u` and `x` as in `solve_cell`; those
    calls are not collective. It is an operator itself, so `solve_dirichlet` solves the homogenized problem
    with it.

    If neither `dim`, the operator nor the microstructure gives the dimension, the first use does.
    """
    job = Job(F, options)
    with together(job.comm):
        effective = Homogenized(Medium(job.F, dim), job.settings, job.comm)
    effective.assembly = options.get("assembly")
    if not (dim or natural_dim(job.F)):
        effective.dim, effective.coefficients = None, {}
    return effective
