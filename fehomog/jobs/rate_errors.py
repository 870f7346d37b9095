"""The solves behind a measurement of convergence rates."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fehomog.fem.domains.base import Domain, cells_per_period
from fehomog.fem.domains.box import Box
from fehomog.fem.spaces.element import element
from fehomog.fem.spaces.probes import Located
from fehomog.fem.spaces.space import Space
from fehomog.jobs.dirichlet import solve_in
from fehomog.jobs.effective import Homogenized
from fehomog.media.base import Tiled
from fehomog.media.features import survey
from fehomog.media.medium import Medium
from fehomog.media.patterns import RandomTiles
from fehomog.operators.base import Operator
from fehomog.support.checks import Array
from fehomog.support.confidence import mean_interval
from fehomog.support.errors import ConvergenceError, InputError
from fehomog.support.options import Progress, Settings
from fehomog.support.parallel import largest, spread, together, total

NORMS = ("sup", "l2", "l1")
RESOLVED = 0.25  # the largest share of an error that may be numerical, for it to enter the fit
_CHECKED = 2  # random samples for each ε that are solved again at a higher degree
_ENSEMBLE = {2: (16, 6), 3: (8, 4)}  # by dimension: tiles a side, and cells, that stand for a random medium


class _Limit(NamedTuple):
    """ū, with its error in each of the norms."""

    space: Space
    u: Array
    error: Array


class RateErrors:
    """The solves behind the rates. ū is solved whole on every rank, so it can be evaluated anywhere."""

    def __init__(
        self, F: Operator, domain: Domain, f: Any, g: Any, settings: Settings, comm: Any, report: Progress
    ) -> None:
        self.domain, self._f, self._g, self._comm, self._report = domain, f, g, comm, report
        self._serial = domain.replicated()
        with together(comm):
            self.medium = medium = Medium(F, domain.dim)
            self.random = isinstance(medium.cell, RandomTiles)
            if medium.constant:
                raise InputError("operator: its coefficients are constant, so there is nothing to homogenize")
            if self.random and not medium.piecewise_constant:
                raise InputError(
                    "operator: on random tiles, rates need coefficients that are constant in each phase,"
                    " without slow variables"
                )
            n = None if domain.given else settings.n or _default_cells(medium)
            self.settings = replace(settings, n=n, degree=settings.degree or 2)
            self._matched = isinstance(domain, Box) and domain.fits(
                medium, survey(medium, (domain.lower, domain.upper)), 1.0, self.settings
            )
            self._matched &= isinstance(medium.cell, Tiled) and medium.dim > 1

    def run(self, sizes: Array, samples: int, seed: int) -> tuple[Array, Array]:
        """The errors (ε, sample, norm), and how much of them may be numerical (ε, norm)."""
        assert self.settings.degree
        degrees = (self.settings.degree, self.settings.degree + 1)
        operators = [self._effective(degree, seed) for degree in degrees[: 1 + self._matched]]
        F = self.medium.operator
        cheap = self.medium.dim == 1 and F.convex and not (self.medium.slow or F.first_order)
        tol = 1e-9 if cheap else 3e-3
        limits = [self._limit(members, tol) for members in operators]
        if not cheap and not self.random:
            # ū needs to be only a little more accurate than the smallest error.
            smallest = self._errors(float(sizes.min()), degrees[0], limits[0], (), self._comm)[2]
            size = float(np.ptp(limits[0].u)) * limits[0].space.volume
            least = 1e-7 if self.medium.dim == 1 else 1e-5
            if (needed := max(RESOLVED / 3 * smallest / max(size, 1e-300), least)) < tol:
                limits = [self._limit(members, needed) for members in operators]

        def measure(task: tuple[int, int], comm: Any = MPI.COMM_SELF) -> Array:
            i, sample = task
            both = degrees if sample < _CHECKED else degrees[:1]
            found = [
                self._errors(sizes[i], k, limits[j % len(limits)], (seed, i, sample), comm)
                for j, k in enumerate(both)
            ]
            self._report(f"eps = {sizes[i]:g}, sample {sample + 1} of {samples}: error {found[0][0]:.3g}")
            return np.array([found[0], np.abs(found[-1] - found[0])])

        tasks = [(i, sample) for i in range(len(sizes)) for sample in range(samples)]
        results = (
            spread(self._comm, measure, tasks) if self.random else [measure(t, self._comm) for t in tasks]
        )
        errors, changes = np.moveaxis(np.reshape(results, (len(sizes), samples, 2, len(NORMS))), 2, 0)
        return errors, 2 * changes[:, :_CHECKED].mean(axis=1) + limits[0].error

    def _effective(self, degree: int, seed: int) -> list[Homogenized]:
        """The effective operator; for a random medium, those of several cells that stand for it."""
        medium, cell, fine = self.medium, self.medium.cell, self.settings
        media, per_period = [medium], fine.n or 0
        if isinstance(cell, RandomTiles):
            # Each cell has the expected share of the phases. In 1D one such cell is exact.
            exact = Fraction(cell.fraction).limit_denominator(10**5).denominator
            tiles, count = _ENSEMBLE.get(medium.dim, (exact, 1))
            draws = [cell.redrawn(tiles, seed, 2**31, i, balanced=True) for i in range(count)]
            media = [Medium(medium.operator.on(draw), medium.dim) for draw in draws]
            per_period = math.ceil(per_period / cell.count) * tiles
        if self._matched:
            settings = replace(fine, n=per_period, degree=degree, max_dofs=None)
        else:
            tol = 1e-10 if medium.dim == 1 else 1e-3 if self.random else None
            settings = replace(fine, tol=tol, n=None, degree=None, estimate=True)
        return [Homogenized(member, settings, self._comm) for member in media]

    def _limit(self, members: list[Homogenized], tol: float) -> _Limit:
        """ū. For several operators it is the mean of their solutions, which then share one mesh."""
        dim, settings = self.medium.dim, replace(self.settings, tol=tol, n=None, degree=None, estimate=True)
        if len(members) > 1:
            settings = replace(settings, n=None if self.domain.given else 24 // dim, degree=5 - dim)
        problem = (self._serial, self._f, self._g, None, np.empty((0, dim)), settings)
        solves = [solve_in(F, *problem, MPI.COMM_SELF, self._report, self._comm) for F in members]
        space, values = solves[0][1].u_space, np.array([solution.u for _, solution in solves])
        error = np.mean([math.inf if r.error_estimate is None else r.error_estimate for r, _ in solves])
        if len(members) > 1:
            mean, (_, high) = mean_interval(values.reshape(len(members), -1)[:, values.std(axis=0).argmax()])
            error += high - mean
        # The error vanishes on the boundary, as a dome does.
        norms = np.array([1, 0.75 * space.volume**0.5, 2 / 3 * space.volume])
        return _Limit(space, values.mean(axis=0), error * norms)

    def _errors(self, eps: float, degree: int, limit: _Limit, key: tuple[int, ...], comm: Any) -> Array:
        """The norms of u^ε - ū, for the draw `key` if the medium is random."""
        F, cell, settings = self.medium.operator, self.medium.cell, replace(self.settings, degree=degree)
        domain = self.domain if comm is self._comm else self._serial
        period = eps
        if isinstance(cell, RandomTiles):  # one large cell that covers the domain
            tiles = math.ceil(np.max(domain.upper - domain.lower) * cell.count / eps - 1e-9)
            tiles += bool(domain.lower.any())
            F, period = F.on(cell.redrawn(tiles, *key)), eps * tiles / cell.count
            settings = replace(settings, n=settings.n and math.ceil(settings.n / cell.count) * tiles)
        fine, solution = solve_in(
            F, domain, self._f, self._g, period, np.empty((0, domain.dim)), settings, comm, lambda line: None
        )
        if not fine.converged:
            raise ConvergenceError(f"not converged: for eps = {eps:g}, {fine.reason}")

        mesh = solution.space.mesh
        rule = element(mesh.cell, 8 if mesh.dim == 1 else degree + 1)
        points = np.vstack([rule.points, element(mesh.cell, 2).nodes])
        values = solution.u_space.on_cells(solution.u, points)[..., 0]
        sup, sums = 0.0, np.zeros(2)
        for cells in np.array_split(np.arange(mesh.count), 1 + mesh.count // 4096):
            located = Located(limit.space.mesh, mesh.push(points, cells).reshape(-1, mesh.dim), 0.5)
            difference = np.abs(
                values[cells] - located.values(limit.space, limit.u).reshape(len(cells), len(points))
            )
            weights = np.abs(np.linalg.det(mesh.jacobians(rule.points, cells))) * rule.weights
            inner = difference[:, : len(rule.points)]
            sup, sums = (
                max(sup, difference.max(initial=0.0)),
                sums + np.array([np.vdot(weights, inner**2), np.vdot(weights, inner)]),
            )
        squares, plain = total(comm, sums)
        return np.array([largest(comm, sup), math.sqrt(squares), plain])


def _default_cells(medium: Medium) -> int:
    """Cells per period: two for each tile, but one for a pixel, and one where that is exact."""
    cell, least = medium.cell, cells_per_period(medium)
    if isinstance(cell, RandomTiles) and medium.dim == 1:
        return least
    pixels = max(cell.tile_counts(medium.dim)) if isinstance(cell, Tiled) else 0
    return max(2 * least, pixels, 4 if medium.piecewise_constant and pixels else 8)
