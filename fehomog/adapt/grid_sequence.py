"""Howard's iteration on a sequence of grids, each started from the one before."""

from typing import NamedTuple

import numpy as np

from fehomog.adapt import grid_error as estimate
from fehomog.differences.grid import Grid, Shape
from fehomog.differences.iterations import Solution, howard
from fehomog.differences.plan import Plan
from fehomog.differences.schemes import Filtered, Sampled, Standard
from fehomog.support.checks import Array

MAX_NEGATIVE_MASS = 0.01
_MIN_POINTS = (32, 16**2, 8**3)  # on fewer, varying coefficients can look converged by chance
_LAST_CHANCE = 4096  # points; a fault on so fine a grid comes from a singularity


class Best(NamedTuple):
    """What the grids so far say about F̄(Q)."""

    value: float
    gradient: Array
    h_bar: float
    error: float | None
    cause: str  # of most of the error, or of there being no estimate


def radius(M: Array) -> float:
    """A bound, with room to spare, on the Hessians that an unbounded control set must serve."""
    return 1.25 * float(np.linalg.norm(M, axis=(1, 2)).max()) or 1.0


def fault(solution: Solution) -> str:
    """Why a grid's own solution cannot be trusted, if it cannot."""
    if not solution.failure and solution.negative_mass > MAX_NEGATIVE_MASS:
        return f"the measure has negative mass {solution.negative_mass:.2g}"
    return solution.failure


class Ladder:
    """The solutions so far, from coarse to fine."""

    def __init__(self, plan: Plan, Q: Array) -> None:
        self.plan, self.Q = plan, Q
        self.solutions: list[Solution] = []
        self._sound = 0  # how many of the last solutions belong to one smooth sequence
        self._doubt = ""  # why the last does not
        self.hopeless = False  # whether finer grids are unlikely to help

    def climb(self, shape: Shape) -> Solution:
        """Solve on one more grid."""
        grid, Q, plan = Grid(self.plan.medium, shape), self.Q, self.plan
        M = np.tile(Q, (grid.size, 1, 1))
        if self.solutions and not self.solutions[-1].failure:
            M = grid.inject(self.solutions[-1].hessians(), self.solutions[-1].scheme.grid.shape)
        if plan.scheme == "monotone":
            solution = howard(Sampled(grid, Q, plan.sample(plan.monotone_count, radius(M)), True), M)
        else:
            solution = howard(Standard(grid, Q), M)
        standard = solution
        if plan.scheme == "filtered":
            solution = self._filter(standard, M)
        switched = "" if solution is standard else "the filter switches stencils, which spoils the order"
        doubt = fault(solution) or switched
        self.hopeless = bool(doubt) and grid.size >= _LAST_CHANCE
        self._sound, self._doubt = 0 if doubt else self._sound + 1, doubt
        self.solutions.append(solution)
        return solution

    def _filter(self, standard: Solution, M: Array) -> Solution:
        """The standard solution solves the filtered scheme too, unless the filter acts on it."""
        grid, Q = standard.scheme.grid, self.Q
        monotone = Sampled(grid, Q, self.plan.sample(self.plan.monotone_count, radius(M)), True)
        # The width goes as h^(1/4), in units of the largest terms of F on the grid before. A
        # narrower filter acts at every corner between phases, and costs the order there.
        A, h = grid.operator.maximise(M, grid.p)[1:3]
        size = np.linalg.norm(A, axis=(1, 2)).max() * np.linalg.norm(M, axis=(1, 2)).max() + np.ptp(h)
        width = size / min(grid.shape) ** 0.25 + 1e-13 * np.abs(h).max()
        scheme = Filtered(Standard(grid, Q), monotone, width)
        if not standard.failure and not scheme.filtered(standard.u).any():
            standard.scheme = scheme
            return standard
        start = howard(monotone, M)
        solution = howard(scheme, u=start.u, damping=0.5)
        solution.iterations += standard.iterations + start.iterations
        return solution

    def best(self) -> Best:
        """The extrapolated value and its error."""
        last = self.solutions[-1]
        grid, plain = last.scheme.grid, Best(last.value, last.gradient, last.h_bar, None, "")
        if self._doubt:
            return plain._replace(cause=self._doubt)
        sound = self.solutions[-self._sound :]
        if not grid.medium.piecewise_constant and grid.size < _MIN_POINTS[grid.dim - 1]:
            return plain._replace(cause="the grid is too coarse for an error estimate")
        rough = estimate.unresolved(last)
        noise = rough + max(solution.noise for solution in sound[-3:])
        limit = estimate.extrapolate([solution.value for solution in sound], noise)
        if limit is None:
            few = "there are too few grids for an error estimate"
            return plain._replace(
                cause=few if len(sound) < 4 else "the grids' values do not converge steadily"
            )
        causes = {"the mesh size": limit.error - rough, "coefficients that jump inside grid cells": 8 * rough}
        sampling = self._sampling_error(last)
        causes["the sample of controls, which a larger `controls` refines"] = sampling
        coarse = sound[-2]
        return Best(
            last.value + limit.factor * (last.value - coarse.value),
            last.gradient + limit.factor * (last.gradient - coarse.gradient),
            last.h_bar + limit.factor * (last.h_bar - coarse.h_bar),
            limit.error + sampling,
            "it is mostly due to " + max(causes, key=causes.__getitem__),
        )

    def _sampling_error(self, solution: Solution) -> float:
        """Thrice the first-order gain from the controls that the monotone stencil's sample lacks."""
        scheme = solution.scheme
        if self.plan.finite or not isinstance(scheme, Sampled):
            return 0.0
        return 3 * float(np.abs(solution.mass) @ scheme.shortfall(solution.hessians()))
