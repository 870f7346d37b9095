"""Rates of convergence of u^ε to ū, for periodic and for random media."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog import checks
from fehomog.checks import Array
from fehomog.confidence import MAX_SAMPLES, Interval, mean_interval, slope_interval
from fehomog.dirichlet import DirichletResult, read_region, solve_in
from fehomog.effective import Homogenized
from fehomog.errors import ConvergenceError, InputError
from fehomog.fem.domains.base import Domain, cells_per_period
from fehomog.fem.domains.box import Box
from fehomog.fem.element import element
from fehomog.fem.points import Located
from fehomog.fem.settings import Progress, Settings, read_comm, read_settings, reporter
from fehomog.microstructure.base import Tiled
from fehomog.microstructure.medium import Medium
from fehomog.microstructure.patterns import RandomTiles
from fehomog.microstructure.survey import survey
from fehomog.operators.base import Operator
from fehomog.parallel import largest, spread, together, total
from fehomog.problem import describe, describe_value, with_cell
from fehomog.result import Result

NORMS = ("sup", "l2", "l1")
RESOLVED = 0.25  # the largest share of an error that may be numerical, for it to enter the fit
_CHECKED = 2  # random samples for each ε that are solved again at a higher degree


@dataclass(eq=False, kw_only=True)
class RatesResult(Result):
    """The errors of u^ε against ū, and their rates. Each table is keyed by "sup", "l2" and "l1".

    Attributes:
        rates: Least-squares slopes of log error against log ε, over the ε that are `resolved`.
        confidence_intervals: Of the rates, at 90%.
        errors: For each ε; for a random medium their means, with 90% `error_intervals`.
        numerical_errors: For each ε, how much of its errors may be due to the discretisation and to ū.
    """

    job = "rates"

    rates: dict[str, float]
    confidence_intervals: dict[str, Interval]
    eps: Array
    errors: dict[str, Array]
    error_intervals: dict[str, Array] | None
    numerical_errors: dict[str, Array]
    resolved: Array
    samples: int


def convergence_rates(
    F: Operator,
    eps: Sequence[float] | Array,
    domain: Any = "box",
    f: Any = 1.0,
    g: Any = 0.0,
    *,
    samples: int = 20,
    seed: int | None = None,
    dim: int | None = None,
    n: int | None = None,
    degree: int | None = None,
    mesh: Any = None,
    image: Any = None,
    max_dofs: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    comm: Any = None,
    progress: bool | Progress = False,
    check: bool = True,
) -> RatesResult:
    """Measure how fast the solutions of F(D²u, x/ε) = f, u = g tend to the homogenized one.

    With the random pattern every tile of the domain, of width ε / tiles, is drawn anew for each ε and
    each of the `samples`, which are spread over the ranks. `seed` defaults to the pattern's.

    All ε share one resolution: `n` cells per period, at `degree` (by default 2). Where that mesh is a
    grid, ū is computed for the effective operator of the very same cell mesh, whose error would
    otherwise pass for homogenization error. Solving again at one degree more measures what is left.
    """
    start = time.perf_counter()
    comm = read_comm(comm, domain)
    F = with_cell(F, mesh, image, comm)
    with together(comm):
        sizes = checks.numbers("eps", eps)
        if sizes.ndim != 1 or len(set(sizes.tolist())) < 2 or (sizes <= 0).any():
            raise InputError("eps: expected a list of two or more different positive numbers")
        settings = read_settings(None, n, degree, "tensor", max_dofs, False, petsc_options)
    study = _Study(F, read_region(F, domain, dim, comm), f, g, settings, comm, reporter(progress, comm))
    samples = checks.integer("samples", samples, 2, MAX_SAMPLES) if study.random else 1
    seed = checks.integer("seed", getattr(study.medium.cell, "seed", 0) if seed is None else seed, 0)
    errors, numerical = study.run(sizes, samples, seed)

    means = errors.mean(axis=1)
    resolved = (numerical < RESOLVED * means).all(axis=1)
    enough = len(set(sizes[resolved].tolist())) > 1
    x = np.log(sizes[resolved]).repeat(samples)
    fits = [
        slope_interval(x, np.log(errors[resolved, :, i].ravel().clip(1e-300)))
        if enough
        else (math.nan, (math.nan,) * 2)
        for i in range(len(NORMS))
    ]
    unresolved = f"for eps = {sizes[~resolved].tolist()}, over {RESOLVED:.0%} of it may be numerical error"
    intervals = np.array(
        [[mean_interval(draws)[1] for draws in by_eps] for by_eps in errors.transpose(2, 0, 1)]
    )
    return RatesResult(
        rates={norm: rate for norm, (rate, _) in zip(NORMS, fits, strict=True)},
        confidence_intervals={norm: interval for norm, (_, interval) in zip(NORMS, fits, strict=True)},
        eps=sizes,
        errors=dict(zip(NORMS, means.T, strict=True)),
        error_intervals=dict(zip(NORMS, intervals, strict=True)) if study.random else None,
        numerical_errors=dict(zip(NORMS, numerical.T, strict=True)),
        resolved=resolved,
        samples=samples,
        converged=enough,
        reason=None
        if enough
        else f"{unresolved}, which leaves no rate; raise n or degree, or take larger eps.",
        warnings=[f"Left out of the fit: {unresolved}."] if enough and not resolved.all() else [],
        seconds=comm.bcast(time.perf_counter() - start),
        problem=describe(study.medium)
        | {
            "solve": study.settings.describe(),
            "dirichlet": {"domain": study.domain.describe(), "f": describe_value(f), "g": describe_value(g)},
            "rates": {"eps": sizes.tolist(), "samples": samples, "seed": seed},
        },
        comm=comm,
    ).finished(check)


class _Study:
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
            n = (
                None
                if domain.given
                else settings.n or max(2 * cells_per_period(medium), 4 + 4 * (not medium.piecewise_constant))
            )
            if self.random and medium.dim == 1 and not settings.n and not domain.given:
                n = cells_per_period(medium)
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
        tol = 1e-9 if self.medium.dim == 1 else 3e-3
        limits = [self._limit(F, tol) for F in operators]
        if self.medium.dim > 1:  # ū needs to be only a little more accurate than the smallest error
            smallest = self._errors(float(sizes.min()), degrees[0], limits[0], (seed, 0, 0), self._comm)[2]
            size = limits[0]._solution.size() * limits[0]._solution.space.volume
            if (needed := max(RESOLVED / 3 * smallest / max(size, 1e-300), 1e-5)) < tol:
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
        volume = limits[0]._solution.space.volume
        of_limit = math.inf if limits[0].error_estimate is None else limits[0].error_estimate
        return errors, 2 * changes[:, :_CHECKED].mean(axis=1) + of_limit * np.array([1, volume**0.5, volume])

    def _effective(self, degree: int, seed: int) -> Homogenized:
        medium, cell, fine = self.medium, self.medium.cell, self.settings
        media, per_period = [medium], fine.n or 0
        if isinstance(cell, RandomTiles):
            # Cells with exactly the expected share of each phase. In 1D one of those is exact.
            tiles = (
                Fraction(cell.fraction).limit_denominator(10**5).denominator
                if medium.dim == 1
                else 24 // medium.dim
            )
            draws = [
                cell.redrawn(tiles, seed, 2**31, i, balanced=True) for i in range(1 if medium.dim == 1 else 6)
            ]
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
