"""Finds the supporting planes that a homogenized Dirichlet problem needs."""

from typing import Any

import numpy as np

from fehomog.fem.domains.base import Domain
from fehomog.fem.scheme.dirichlet import Discrete
from fehomog.fem.spaces.probes import Located
from fehomog.geometry.sampling import halton
from fehomog.jobs.effective import Homogenized
from fehomog.operators.matrices import trace
from fehomog.operators.planes import EffectiveOperator
from fehomog.operators.rounded import Rounded
from fehomog.support.options import Progress

MAX_PLANES = 2000  # that one solve may add


class PlaneFinder:
    """Adds supporting planes at the Hessians that a solution has, until those are no longer missed.

    Each round takes the Hessians at new points of the domain, so its gap is a fair sample.
    """

    def __init__(
        self, F: EffectiveOperator, domain: Domain, goal: float, comm: Any, report: Progress
    ) -> None:
        self._F, self._domain, self._goal, self._comm, self._report = F, domain, goal, comm, report
        points = domain.lower + halton(8 * MAX_PLANES, domain.dim) * (domain.upper - domain.lower)
        self._points, self._rounds = points[domain.contains(points)], 0
        if isinstance(F, Homogenized):
            F.tighten(np.multiply.outer([1.0, -1.0], np.eye(domain.dim)), comm)
        self._limit = len(F) + MAX_PLANES

    def __call__(self, solution: Discrete) -> tuple[float, bool]:
        F, space = self._F, solution.space
        count = min(16 + len(F) // 5, 128)
        points = self._points.take(np.arange(F.sampled, F.sampled + 4 * count), axis=0, mode="wrap")
        located = Located(space.mesh, points)
        inside = np.flatnonzero(located.found)[:count]
        M = located.hessians(space, solution.w)[inside]
        F.sampled, self._rounds = F.sampled + int(inside[-1]) + 1, self._rounds + 1
        # A constant δ added to f changes u by at most δ·diameter² / (8 tr A).
        weight = self._domain.diameter**2 / (8 * trace(F.maximise(M, {}).A))
        if isinstance(F, Homogenized):
            before = Rounded(F).evaluate(M, {}).value
            values, errors = F.refine(M, self._comm, self._goal / 10)
            gaps = weight * np.abs(values - before)
        else:
            gaps, errors = np.zeros(len(M)), F.tighten(M, self._comm)
        gap, cell_error = float(gaps.mean() + gaps.std() / np.sqrt(len(M))), float(np.mean(weight * errors))
        self._report(f"{len(F)} supporting planes; without the last {len(M)}, u was off by up to {gap:.1e}")
        again = gap > max(self._goal * solution.size() / 2, cell_error / 2, 1e-14 * solution.size())
        return gap + cell_error, again and len(F) < self._limit and self._rounds < 100
