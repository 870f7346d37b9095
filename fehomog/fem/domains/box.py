"""Boxes, on grids or on copies of the cell's own mesh."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count, dropwhile
from math import ceil, log, prod
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fehomog.fem.domains.base import DEFAULT_CELLS, Domain, require_resolved
from fehomog.fem.domains.features import Features, oblique, resolving, rough
from fehomog.fem.spaces.discretisation import (
    Discretisation,
    grid_discretisation,
    level_for,
    mesh_discretisation,
)
from fehomog.fem.spaces.mesh import Grid, Mesh, tiled_mesh
from fehomog.geometry.gridlines import (
    RATIO,
    divided,
    even_nodes,
    graded_nodes,
    graded_schedule,
    smooth_schedule,
)
from fehomog.geometry.triangulation import Triangulation, of_grid
from fehomog.media.base import Meshed, Shaped, Tiled
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.options import Settings


class Step(NamedTuple):
    """Of a schedule: the degree, the layers toward a singular plane, and the cells in the last layer."""

    degree: int
    layers: int
    parts: int


class Box(Domain):
    """A box. Each rank makes only its own part of the meshes."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    def describe(self) -> Any:
        return [self.lower.tolist(), self.upper.tolist()]

    def fits(self, medium: Medium, found: Survey, eps: float | None, settings: Settings) -> bool:
        if eps is None or found.unfitted:
            return eps is None
        if isinstance(medium.cell, Tiled):
            return not medium.cell.given or (settings.n or np.inf) >= max(medium.cell.tile_counts(self.dim))
        return self._copies(medium, eps) is not None

    def suits(self, medium: Medium, found: Features, eps: float | None, settings: Settings) -> bool:
        if settings.n is not None:
            return True
        if oblique(found.source) or (self.dim == 2 and not eps and rough(found.boundary)):
            return False
        if eps and isinstance(medium.cell, Meshed):
            return not isinstance(medium.cell, Shaped) and super().suits(medium, found, eps, settings)
        return not (eps and oblique(found.medium))

    def resolves(self, medium: Medium, eps: float | None) -> bool:
        return not (eps and isinstance(medium.cell, Meshed) and self._copies(medium, eps))

    def skirts(self, x: Array) -> Array:
        return (np.minimum(x - self.lower, self.upper - x) < self.margin).any(axis=1)

    def triangulation(self) -> Triangulation:
        sizes = self.upper - self.lower
        counts = np.round((4 if self.dim < 3 else 2) * sizes / sizes.min()).clip(2, 256).astype(int)
        return of_grid([*map(np.linspace, self.lower, self.upper, counts + 1)], False)

    def discretisations(
        self, medium: Medium, found: Features, eps: float | None, settings: Settings
    ) -> Iterator[Discretisation]:
        n, degree, cell = settings.n, settings.degree, medium.cell
        require_resolved(medium, eps, n)
        settings.admit_axis(n or 0)
        if eps is None:
            steps = (Step(degree or k, *rest) for k, *rest in graded_schedule(bool(degree), self.dim))
            if n is not None:
                even = [np.linspace(0, 1, n + 1)] * self.dim
                return iter([self._grid(even, found, Step(degree or 1, 0, 1), settings)])
            return (self._grid([self._walls(*step[1:])] * self.dim, found, step, settings) for step in steps)
        if isinstance(cell, Meshed) and (copies := self._copies(medium, eps)) is not None:
            return self._copied(cell, eps, *copies, settings)
        return (
            self._periodic(medium, found, eps, *step, settings)
            for step in self._patterns(medium, found.medium, eps, settings)
        )

    def _walls(self, layers: int, parts: int) -> Array:
        """Nodes on [0, 1] that close in on the ends, where the corners of the box are."""
        return graded_nodes(np.zeros(1), min(layers, 8), parts + 1)

    def _grid(
        self, fractions: list[Array], found: Features, step: Step, settings: Settings
    ) -> Discretisation:
        """The grid with these lines, and those that f and g ask for."""
        kinks = tuple(map(np.union1d, found.boundary.breaks, found.boundary.kinks))  # there w jumps
        for data in (found.source, replace(found.boundary, breaks=kinks)):
            fractions = [resolving(t, data, axis, *step[1:]) for axis, t in enumerate(fractions)]
        nodes = tuple(
            np.interp(t, (0, 1), ends) for t, *ends in zip(fractions, self.lower, self.upper, strict=True)
        )
        return grid_discretisation(Grid(nodes, False, settings.simplices), step.degree)

    def _patterns(
        self, medium: Medium, found: Survey, eps: float, settings: Settings
    ) -> Iterator[tuple[list[Array], Step, int]]:
        """For each mesh: the nodes of one period, the step, and the fewest cells across the box."""
        fitted, degree = self.fits(medium, found, eps, settings), settings.degree
        breaks = found.breaks if fitted or found.unfitted else [np.empty(0)] * self.dim
        if settings.n is not None:
            yield [even_nodes(b, settings.n) for b in breaks], Step(degree or 1, 0, 1), 1
        elif not fitted:
            for step in count():
                n = DEFAULT_CELLS * 2 ** (step if degree else max(0, step - 1))
                yield (
                    [even_nodes(b, n) for b in breaks],
                    Step(degree or min(step + 1, 2), 0, n // DEFAULT_CELLS),
                    n,
                )
        elif isinstance(medium.cell, Tiled) and medium.cell.given:
            pixels = [
                even_nodes(b, n) for b, n in zip(breaks, medium.cell.tile_counts(self.dim), strict=True)
            ]
            for k, split in chain([] if degree else [(1, 1), (2, 1)], ((3, 2**step) for step in count())):
                yield [divided(x, split) for x in pixels], Step(degree or k, k // 2, split), 4 * split
        elif found.corners:
            start = [] if degree else [(1, 0, 1), (2, 0, 1), (2, 1, 1), (3, 2, 1)]
            for k, layers, parts in chain(
                start,
                dropwhile(lambda step: start and step <= start[-1], graded_schedule(bool(degree), self.dim)),
            ):
                axes = [
                    graded_nodes(b, layers, parts) if len(b) else even_nodes(b, 4 * parts) for b in breaks
                ]
                yield axes, Step(degree or k, layers, parts), 4 * parts
        else:
            for k, n in chain([] if degree else [(1, 4)], smooth_schedule(bool(degree))):
                yield [even_nodes(b, n, every=True) for b in breaks], Step(degree or k, k - 1, n // 4), 2 * n

    def _periodic(
        self,
        medium: Medium,
        found: Features,
        eps: float,
        pattern: list[Array],
        step: Step,
        across: int,
        settings: Settings,
    ) -> Discretisation:
        lattice = medium.cell.lattice(self.dim)
        periods = eps * np.abs(lattice).max(axis=0)
        sizes, axes = self.upper - self.lower, []
        if not medium.piecewise_constant:  # the pattern has its jumps already
            within = replace(found.medium, breaks=(np.empty(0),) * self.dim)
            pattern = [resolving(t, within, axis, *step[1:]) for axis, t in enumerate(pattern)]
        settings.admit_axis(
            max(len(t) * size / period for t, size, period in zip(pattern, sizes, periods, strict=True))
        )
        for i, (t, period) in enumerate(zip(pattern, periods, strict=True)):
            if not found.medium.varies[i] and settings.n is None and isinstance(medium.cell, Tiled):
                # Along a laminate, only the layers at the walls have the scale of eps.
                axes.append(
                    self._walls(
                        step.degree + max(0, ceil(log(sizes[i] / period, 1 / RATIO)) - 1), across // 4
                    )
                )
                continue
            starts = np.arange(np.floor(self.lower[i] / period), np.ceil(self.upper[i] / period))
            x = (period * (starts[:, None] + t[:-1]).ravel() - self.lower[i]) / sizes[i]
            x = np.concatenate([[0.0], x[(x > 1e-10) & (x < 1 - 1e-10)], [1.0]])
            axes.append(divided(x, np.ceil(across * np.diff(x) - 1e-6).clip(1).astype(int)))
        return self._grid(axes, found, step, settings)

    def _copies(self, medium: Medium, eps: float) -> tuple[Array, Array] | None:
        """If whole copies of the cell's mesh fill the box: the index of the first, and their numbers."""
        cell = medium.cell
        assert isinstance(cell, Meshed)
        lattice, points = cell.lattice(self.dim), cell.periodic_mesh(self.dim, 0)[0].points
        periods = np.diag(lattice)
        if not np.allclose(lattice, np.diag(np.ptp(points, axis=0)), rtol=0, atol=1e-9 * periods.max()):
            return None
        ends = (np.array([self.lower, self.upper]) / eps - points.min(axis=0)) / periods
        whole = np.rint(ends).astype(np.int64)
        return (whole[0], whole[1] - whole[0]) if np.abs(ends - whole).max() < 1e-8 else None

    def _copied(
        self, cell: Meshed, eps: float, first: Array, counts: Array, settings: Settings
    ) -> Iterator[Discretisation]:
        def planned(level: int, degree: int) -> Discretisation:
            def make(comm: MPI.Intracomm) -> Mesh:
                return tiled_mesh(comm, *cell.periodic_mesh(self.dim, level), eps, first, counts)

            return Discretisation(
                make,
                mesh_discretisation(cell, self.dim, level, 1).cells * prod(counts.tolist()),
                self.dim,
                degree,
            )

        if settings.n is not None:
            yield planned(level_for(cell, self.dim, settings.n), settings.degree or 1)
        if not settings.degree:
            yield planned(0, 1)
        yield from (planned(level, settings.degree or 2) for level in count())
