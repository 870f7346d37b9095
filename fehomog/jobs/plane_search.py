"""Finds the tangent planes that a homogenized Dirichlet problem needs."""

from typing import Any

import numpy as np

from fehomog.fem.domains.base import Domain
from fehomog.fem.problems.dirichlet import Discrete
from fehomog.fem.spaces.probes import Located
from fehomog.jobs.effective import Homogenized
from fehomog.media.description import signatures
from fehomog.media.search.findings import scattered
from fehomog.operators.matrices import trace
from fehomog.operators.planes import SAME, EffectiveOperator
from fehomog.operators.tangents.smooth import interpolated, left_out
from fehomog.operators.tangents.table import Form
from fehomog.support.checks import Array
from fehomog.support.options import Progress

MAX_PLANES = 2000  # that one solve may add
_SURVEYED, _GRADED = 512, 4096  # points that each round draws from; more where coefficients may hide in x
_CELLS, _LOOSEST = (
    0.5,
    1e-3,
)  # the cell problems' share of the goal, of which they use about half; and their tol
_GAP = 0.4  # the share of the goal for what lies between the planes
_RARE = 2  # on a round's gap, for games and graded media
_FASTEST = 8  # the most that a round is believed to gain
_FEWEST = 3  # rounds; their points hit a part of the domain as small as a twentieth 19 times in 20
_MODES = 5  # of Green's function along each axis: it need be no sharper than the sample is dense
_FAILURES = 3  # of Newton's method, that more planes are given the chance to cure


class PlaneFinder:
    """Adds planes at the jets that a solution has, until those are no longer missed.

    Each round takes the jets at new points of the domain, so its gap is a fair sample.
    """

    def __init__(
        self, F: EffectiveOperator, domain: Domain, goal: float, comm: Any, report: Progress
    ) -> None:
        self._F, self._domain, self._goal, self._comm, self._report = F, domain, goal, comm, report
        points = domain.lower + scattered(8 * MAX_PLANES, domain.dim).T * (domain.upper - domain.lower)
        self._points, self._rounds, self._failures = points[domain.covers(points)], 0, 0
        self._form = form = F.tangents.form
        self._last = 0.0  # the gap of the round before
        if isinstance(F, Homogenized):
            self._run, F.curved = F.run(), form.supported
            z = form.jets(np.multiply.outer([1.0, -1.0] * (4 if form.slow else 1), np.eye(domain.dim)))
            F.refine(z, self._points[-len(z) :, form.slow], comm, SAME, self._run)
        self._limit = len(F) + MAX_PLANES

    def _jets(self, solution: Discrete) -> tuple[Array, Array]:
        """New points of the domain, and the solution's jets there."""
        F, space, count = self._F, solution.space, _GRADED if self._form.slow else _SURVEYED
        points = self._points.take(range(F.sampled, F.sampled + count), axis=0, mode="wrap")
        F.sampled += count + 1
        located = Located(space.mesh, points)
        lower: tuple[Array, ...] = ()
        if self._form.first_order:
            lower = located.values(space, solution.w), located.values(solution.u_space, solution.u)[:, 0]
        z = self._form.jets(located.hessians(space, solution.w), *lower)
        inside = located.found & np.isfinite(z).all(axis=1)
        return points[inside], z[inside]

    def _drawn(self, points: Array, z: Array, influence: Array, count: int) -> tuple[Array, Array]:
        """The numbers of some of the points, and their weights in a mean over all.

        Two thirds go to where the jet, or a graded medium, is unlike that of the nearest plane.
        """
        F, form, known = self._F, self._form, self._F.tangents
        near = known.near(z, points[:, form.slow], 1)
        novelties = [near.length * near.distance[:, 0] ** 2]
        if form.slow and isinstance(F, Homogenized):
            here, there = (signatures(F.medium, x, 32) for x in (points, form.points(known.x)))
            novelties.append(
                np.abs(here - there[near.planes[:, 0]]) @ (1 / (np.abs(here).mean(axis=0) + 1e-300))
            )
        parts = [influence * novelty for novelty in novelties]
        density = influence / influence.mean()
        density = density + 2 * np.mean([part / (part.mean() or 1.0) for part in parts], axis=0)
        marks = (np.arange(count) + F.sampled * np.sqrt(0.5) % 1) / count * density.sum()
        # In the order of their nearest planes, so that the draw is spread evenly over those.
        order = near.planes[:, 0].argsort(kind="stable")
        chosen = order[np.searchsorted(density[order].cumsum(), marks).clip(max=len(z) - 1)]
        return chosen, density.mean() / density[chosen]

    def _influence(self, points: Array) -> Array:
        """For each of some places, a row of how much the points count there; at the worst, 1 in the mean.

        It is Green's function of the Laplacian in the box around the domain. A drift would bend it.
        """
        domain, dim = self._domain, self._domain.dim
        if self._form.first_order:
            return np.ones((1, len(points)))
        widths, modes = (
            domain.upper - domain.lower,
            np.pi * (1 + np.indices((_MODES,) * dim).reshape(dim, -1).T),
        )
        places, sample = (
            np.sin((x - domain.lower)[:, None] / widths * modes).prod(axis=2) for x in (points[:32], points)
        )
        places /= ((modes / widths) ** 2).sum(axis=1)
        return np.abs(places @ sample.T) / (places @ sample.mean(axis=0)).max()

    def __call__(self, solution: Discrete) -> tuple[float, bool]:
        """The error of u that is due to the operator, and whether to solve again with the new planes."""
        F, form, (points, z) = self._F, self._form, self._jets(solution)
        self._rounds, self._failures = self._rounds + 1, self._failures + bool(solution.failure)
        if solution.failure and form.supported:  # the planes alone are convex, so that only a mesh can fail
            again, F.curved = F.curved, False
            return np.inf, again
        if not len(z) or (solution.failure and not isinstance(F, Homogenized)):
            return np.inf, False
        influence = self._influence(points)
        chosen, shares = self._drawn(points, z, influence.max(axis=0), min(16 + len(F) // 5, 128))
        z, x = z[chosen], points[chosen][:, form.slow]
        rough = interpolated(F.tangents, z, x, None, False)
        weights = shares * _response(form, rough.slopes, points[chosen], self._domain) * influence[:, chosen]

        def moved(changes: Array) -> float:
            """How far u moves at most, if F changes by so much at the points; with the sampling error."""
            terms = weights * np.abs(changes)
            return float((terms.mean(axis=1) + terms.std(axis=1) / np.sqrt(len(z))).max())

        if not isinstance(F, Homogenized):
            return moved(F.errors_at(z, x, None)), False
        smooth, allowed = interpolated(F.tangents, z, x, None, True), self._goal * solution.size()
        if self._run and self._run.tol and not F.settings.tol and not solution.failure:
            # The user has left the cell problems' tolerance open, so it is what this problem needs.
            scale = (form.lengths(rough.slopes) * form.lengths(z)).sum(axis=1) + np.abs(rough.h)
            self._run.tol = float(np.clip(_CELLS * allowed / (moved(scale) or 1.0), F.tol, _LOOSEST))
            F.tangents = F.tangents.within(2 * self._run.tol)
        values, errors = F.refine(z, x, self._comm, self._goal / 40, self._run)
        if solution.failure:  # the planes alone are elliptic for certain
            F.curved = False
            return np.inf, self._failures <= _FAILURES
        bounds = [moved(values - model.value) for model in (rough, smooth)]
        gap, cell_error = bounds[F.curved], moved(errors)
        # Where F̄ has kinks it is missed by much in few places, which a small sample may not hit.
        exact = form.linear and not form.slow
        gap = self._last = max(gap * (1 if form.supported else _RARE), self._last / _FASTEST * (not exact))
        self._report(f"{len(F)} tangent planes; without the last {len(z)}, u was off by up to {gap:.1e}")
        spare = max(_CELLS * allowed - cell_error, 0.0) * form.supported  # where the gap is well measured
        again = gap > max(_GAP * allowed + spare, cell_error / 2, 1e-14 * solution.size())
        again |= self._rounds < _FEWEST and not exact
        again &= len(F) < self._limit and self._rounds < 100
        if again:  # where F̄ has kinks and little else, the planes alone do better
            F.curved = not self._failures and bounds[True] < (2 if form.supported else 0.7) * bounds[False]
        if form.slow:  # a jump in x is located only to the spacing of the points
            response = (weights.max(axis=0) / shares * trace(form.matrices(rough.slopes))).max() / trace(
                F.arrays()[1]
            )
            gap += float((response * left_out(F.tangents)).max()) / _GRADED
        return gap + cell_error, again


def _response(form: Form, slopes: Array, points: Array, domain: Domain) -> Array:
    """How far a unit added to F moves u, at most, given the slopes at some points: by barriers."""
    A, radius = form.matrices(slopes), domain.diameter / 2
    size = trace(A)
    if not form.first_order:
        return radius**2 / 2 / size
    drift, discount = slopes[:, form.groups[1]], -slopes[:, -1]
    t = (np.arange(64) + 0.5) / 64

    def held(reach: float, inward: Array) -> float:
        """∫ r exp(kr) dr, where the drift is at most k times the diffusion, against the way out."""
        return float(reach**2 * np.mean(t * np.exp(np.clip(inward.max(), 0, 600 / reach) * reach * t)))

    out = points - (domain.lower + domain.upper) / 2
    out /= np.linalg.norm(out, axis=1, keepdims=True)
    bounds = [held(radius, -(drift * out).sum(axis=1) / np.einsum("ni,nij,nj->n", out, A, out))]
    for i, width in enumerate(domain.upper - domain.lower):  # or out through one face
        bounds += [held(width, way * drift[:, i] / A[:, i, i]) * (size / A[:, i, i]).max() for way in (1, -1)]
    if discount.min() > 0:
        bounds.append((size / discount).max())
    return min(bounds) / size
