"""The solves behind a measurement of convergence rates."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog.checks import Array
from fehomog.dirichlet import DirichletResult, solve_in
from fehomog.effective import Homogenized
from fehomog.errors import ConvergenceError, InputError
from fehomog.fem.domains.base import Domain, cells_per_period
from fehomog.fem.domains.box import Box
from fehomog.fem.element import element
from fehomog.fem.points import Located
from fehomog.fem.settings import Progress, Settings
from fehomog.microstructure.base import Tiled
from fehomog.microstructure.medium import Medium
from fehomog.microstructure.patterns import RandomTiles
from fehomog.microstructure.survey import survey
from fehomog.operators.base import Operator
from fehomog.parallel import largest, spread, together, total

NORMS = ("sup", "l2", "l1")
RESOLVED = 0.25  # the largest share of an error that may be numerical, for it to enter the fit
_CHECKED = 2  # random samples for each ε that are solved again at a higher degree
_ENSEMBLE = {2: (24, 5), 3: (8, 4)}  # by dimension: tiles a side, and cells, that stand for a random medium


class Study:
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
                    "operator: on random tiles, rates need coefficients that are constant in each phase"
                )
            n = None if domain.given else settings.n or _default_cells(medium)
            self.settings = replace(settings, n=n, degree=settings.degree or 2)
            self._matched = isinstance(domain, Box) and domain.fits(
                medium, survey(medium), 1.0, self.settings
            )
            self._matched &= isinstance(medium.cell, Tiled) and medium.dim > 1

    def run(self, sizes: Array, samples: int, seed: int) -> tuple[Array, Array]:
        """The errors (ε, sample, norm), and how much of them may be numerical (ε, norm)."""
        assert self.settings.degree
        degrees = (self.settings.degree, self.settings.degree + 1)
        operators = [self._effective(degree, seed) for degree in degrees[: 1 + self._matched]]
        tol = 1e-9 if self.medium.dim == 1 else 1e-2 if self.random else 3e-3
        limits = [self._limit(F, tol) for F in operators]
        if self.medium.dim > 1:  # ū needs to be only a little more accurate than the smallest error
            smallest = self._errors(float(sizes.min()), degrees[0], limits[0], (seed, 0, 0), self._comm)[2]
            size = limits[0]._solution.size() * limits[0]._solution.space.volume
            floor = 3e-3 if self.random else 1e-5
            if (needed := max(RESOLVED / 3 * smallest / max(size, 1e-300), floor)) < tol / 2:
                limits = [self._limit(F, needed) for F in operators]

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
        return errors, 2 * changes[:, :_CHECKED].mean(axis=1) + _uncertainty(limits[0])

    def _effective(self, degree: int, seed: int) -> Homogenized:
        medium, cell, fine = self.medium, self.medium.cell, self.settings
        media, per_period = [medium], fine.n or 0
        if isinstance(cell, RandomTiles):
            # Cells with exactly the expected share of each phase. In 1D one of those is exact.
            tiles, count = _ENSEMBLE.get(
                medium.dim, (Fraction(cell.fraction).limit_denominator(10**5).denominator, 1)
            )
            draws = [cell.redrawn(tiles, seed, 2**31, i, balanced=True) for i in range(count)]
            media = [Medium(medium.operator.on(draw), medium.dim) for draw in draws]
            per_period = math.ceil(per_period / cell.count) * tiles
        if self._matched:
            return Homogenized(media, replace(fine, n=per_period, degree=degree, max_dofs=None), self._comm)
        tol = 1e-10 if medium.dim == 1 else 1e-3 if self.random else None
        return Homogenized(media, replace(fine, tol=tol, n=None, degree=None, estimate=True), self._comm)

    def _limit(self, F: Homogenized, tol: float) -> DirichletResult:
        settings = replace(self.settings, tol=tol, n=None, degree=None, estimate=True)
        none = np.empty((0, self.medium.dim))
        return solve_in(
            F, self._serial, self._f, self._g, None, none, settings, MPI.COMM_SELF, self._report, self._comm
        )

    def _errors(
        self, eps: float, degree: int, limit: DirichletResult, key: tuple[int, ...], comm: Any
    ) -> Array:
        """The norms of u^ε - ū, for the draw `key` if the medium is random."""
        F, cell, settings = self.medium.operator, self.medium.cell, replace(self.settings, degree=degree)
        domain = self.domain if comm is self._comm else self._serial
        period = eps
        if isinstance(cell, RandomTiles):  # one large cell that covers the domain
            tiles = math.ceil(np.max(domain.upper - domain.lower) * cell.count / eps - 1e-9)
            tiles += bool(domain.lower.any())
            F, period = F.on(cell.redrawn(tiles, *key)), eps * tiles / cell.count
            settings = replace(settings, n=settings.n and math.ceil(settings.n / cell.count) * tiles)
        fine = solve_in(
            F, domain, self._f, self._g, period, np.empty((0, domain.dim)), settings, comm, lambda line: None
        )
        if not fine.converged:
            raise ConvergenceError(f"not converged: for eps = {eps:g}, {fine.reason}")

        solution, bar = fine._solution, limit._solution
        mesh = solution.space.mesh
        rule = element(mesh.cell, 8 if mesh.dim == 1 else degree + 1)
        points = np.vstack([rule.points, element(mesh.cell, 2).nodes])
        values = solution.u_space.on_cells(solution.u, points)[..., 0]
        sup, sums = 0.0, np.zeros(2)
        for cells in np.array_split(np.arange(mesh.count), 1 + mesh.count // 4096):
            located = Located(bar.space.mesh, mesh.push(points, cells).reshape(-1, mesh.dim), 0.5)
            difference = np.abs(
                values[cells] - located.values(bar.u_space, bar.u).reshape(len(cells), len(points))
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
    pixels = max(cell.tiles(medium.dim).shape) if isinstance(cell, Tiled) else 0
    return max(2 * least, pixels, 4 if medium.piecewise_constant and pixels else 8)


def _uncertainty(limit: DirichletResult) -> Array:
    """The error of ū in the three norms. It vanishes on the boundary, as a dome does."""
    space = limit._solution.space
    error = math.inf if limit.error_estimate is None else limit.error_estimate
    return error * np.array([1, 0.75 * space.volume**0.5, 2 / 3 * space.volume])
