"""Domains of Dirichlet problems, and the ever finer meshes of each."""

import os
from collections.abc import Iterator
from functools import partial
from itertools import chain, count, islice, product
from math import ceil, factorial, log, prod
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from fehomog import checks
from fehomog.checks import Array
from fehomog.errors import InputError
from fehomog.fem.boundary import require_convex
from fehomog.fem.element import TENSOR_CELLS
from fehomog.fem.gather import collect, is_dolfinx, wrap
from fehomog.fem.ladder import Rung, grid_rung, mesh_rung
from fehomog.fem.mesh import Grid, Mesh, tiled_mesh
from fehomog.fem.nodes import RATIO, divided, even_nodes, graded_nodes, graded_schedule, smooth_schedule
from fehomog.fem.points import Located
from fehomog.fem.settings import Settings
from fehomog.fem.shared import on_data
from fehomog.microstructure.base import Meshed, Tiled
from fehomog.microstructure.medium import Medium
from fehomog.microstructure.meshdata import MeshData, merged
from fehomog.microstructure.survey import Survey
from fehomog.parallel import largest, together

DEFAULT_CELLS = 8  # per period, where the mesh cannot be fitted to the microstructure


class Domain:
    """A convex domain inside the box from `lower` to `upper`."""

    lower: Array
    upper: Array
    given = False
    """Whether it is the user's own mesh."""
    slack = 1e-8
    """How far, in cell widths, a point of the domain may lie outside its meshes."""

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.upper - self.lower))

    def rungs(self, medium: Medium, found: Survey, eps: float | None, settings: Settings) -> Iterator[Rung]:
        """Ever finer discretisations. If `settings.n` is set, the first is the one asked for."""
        raise NotImplementedError

    def fits(self, medium: Medium, found: Survey, eps: float | None, settings: Settings) -> bool:
        """Whether the coefficients jump only between the cells of those meshes."""
        return eps is None or not (
            found.unfitted or isinstance(medium.cell, Meshed) or any(map(len, found.breaks))
        )

    def contains(self, x: Array) -> Array:
        """Which points may be in the domain. The mesh decides about these."""
        return np.ones(len(x), dtype=bool)

    def replicated(self) -> "Domain":
        """This domain, for solves on single ranks. Collective."""
        return self

    def locate(self, key: str, mesh: Mesh, x: Array) -> Located:
        """Find points in a mesh of the domain, and refuse those that are outside it. Collective."""
        located = Located(mesh, x, self.slack)
        if not (inside := located.found & self.contains(x)).all():
            raise InputError(f"{key}: the point {checks.point_text(x[~inside][0])} is outside the domain")
        return located

    def describe(self) -> Any:
        """Plain data for records."""
        raise NotImplementedError


def cells_per_period(medium: Medium) -> int:
    """The fewest cells per period that can show the microstructure at all."""
    cell = medium.cell
    return max(2, *cell.tiles(medium.dim).shape) if isinstance(cell, Tiled) and not cell.given else 2


def _require_resolved(medium: Medium, eps: float | None, n: int | None) -> None:
    if eps is not None and n is not None and n < (least := cells_per_period(medium)):
        raise InputError(f"n: {n} cells per period is too coarse for eps; this cell needs at least {least}")


def _period(medium: Medium, eps: float) -> float:
    return eps * float(np.linalg.norm(medium.cell.lattice(medium.dim), axis=1).max())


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
            return not medium.cell.given or (settings.n or np.inf) >= max(medium.cell.tiles(self.dim).shape)
        return self._copies(medium, eps) is not None

    def rungs(self, medium: Medium, found: Survey, eps: float | None, settings: Settings) -> Iterator[Rung]:
        n, degree, cell = settings.n, settings.degree, medium.cell
        _require_resolved(medium, eps, n)
        if eps is None:
            steps = ((degree or k, *rest) for k, *rest in graded_schedule(bool(degree)))
            if n is not None:
                return iter([self._grid([np.linspace(0, 1, n + 1)] * self.dim, degree or 1, settings)])
            return (
                self._grid([self._walls(layers, parts)] * self.dim, k, settings) for k, layers, parts in steps
            )
        if isinstance(cell, Meshed) and (copies := self._copies(medium, eps)) is not None:
            return self._copied(cell, eps, *copies, settings)
        return (
            self._periodic(medium, found, eps, *step, settings)
            for step in self._patterns(medium, found, eps, settings)
        )

    def _walls(self, layers: int, parts: int) -> Array:
        """Nodes on [0, 1] that close in on the ends, where the corners of the box are."""
        return graded_nodes(np.zeros(1), min(layers, 8), parts + 1)

    def _grid(self, fractions: list[Array], degree: int, settings: Settings) -> Rung:
        nodes = tuple(
            np.interp(t, (0, 1), ends) for t, *ends in zip(fractions, self.lower, self.upper, strict=True)
        )
        return grid_rung(Grid(nodes, False, settings.simplices), degree)

    def _patterns(
        self, medium: Medium, found: Survey, eps: float, settings: Settings
    ) -> Iterator[tuple[list[Array], int, int]]:
        """For each rung: the nodes of one period, the degree, and the fewest cells across the box."""
        fitted, degree = self.fits(medium, found, eps, settings), settings.degree
        breaks = found.breaks if fitted or found.unfitted else [np.empty(0)] * self.dim
        if settings.n is not None:
            yield [even_nodes(b, settings.n) for b in breaks], degree or 1, 1
        elif not fitted:
            for step in count():
                n = DEFAULT_CELLS * 2 ** (step if degree else max(0, step - 1))
                yield [even_nodes(b, n) for b in breaks], degree or min(step + 1, 2), n
        elif isinstance(medium.cell, Tiled) and medium.cell.given:
            pixels = [
                even_nodes(b, n) for b, n in zip(breaks, medium.cell.tiles(self.dim).shape, strict=True)
            ]
            for k, split in chain([] if degree else [(1, 1), (2, 1)], ((3, 2**step) for step in count())):
                yield [divided(x, split) for x in pixels], degree or k, 4 * split
        elif found.corners:
            start = [] if degree else [(1, 0, 1), (2, 0, 1), (2, 1, 1), (3, 2, 1)]
            for k, layers, parts in chain(
                start, islice(graded_schedule(bool(degree)), 0 if degree else 3, None)
            ):
                axes = [
                    graded_nodes(b, layers, parts) if len(b) else even_nodes(b, 4 * parts) for b in breaks
                ]
                yield axes, degree or k, 4 * parts
        else:
            for k, n in chain([] if degree else [(1, 4)], smooth_schedule(bool(degree))):
                yield [even_nodes(b, n, every=True) for b in breaks], degree or k, 2 * n

    def _periodic(
        self,
        medium: Medium,
        found: Survey,
        eps: float,
        pattern: list[Array],
        degree: int,
        across: int,
        settings: Settings,
    ) -> Rung:
        lattice = medium.cell.lattice(self.dim)
        periods = eps * np.abs(lattice).max(axis=0)
        sizes, axes = self.upper - self.lower, []
        settings.admit_axis(
            max(len(t) * size / period for t, size, period in zip(pattern, sizes, periods, strict=True))
        )
        for i, (t, period) in enumerate(zip(pattern, periods, strict=True)):
            if not found.varies[i] and settings.n is None and isinstance(medium.cell, Tiled):
                # Along a laminate, only the layers at the walls have the scale of eps.
                axes.append(
                    self._walls(degree + max(0, ceil(log(sizes[i] / period, 1 / RATIO)) - 1), across // 4)
                )
                continue
            starts = np.arange(np.floor(self.lower[i] / period), np.ceil(self.upper[i] / period))
            x = (period * (starts[:, None] + t[:-1]).ravel() - self.lower[i]) / sizes[i]
            x = np.concatenate([[0.0], x[(x > 1e-10) & (x < 1 - 1e-10)], [1.0]])
            axes.append(divided(x, np.ceil(across * np.diff(x) - 1e-6).clip(1).astype(int)))
        return self._grid(axes, degree, settings)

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
    ) -> Iterator[Rung]:
        def rung(level: int, degree: int) -> Rung:
            def make(comm: MPI.Intracomm) -> Mesh:
                return tiled_mesh(comm, *cell.periodic_mesh(self.dim, level), eps, first, counts)

            return Rung(
                make, mesh_rung(cell, self.dim, level, 1).cells * prod(counts.tolist()), self.dim, degree
            )

        if settings.n is not None:
            side = mesh_rung(cell, self.dim, 0, 1).cells ** (1 / self.dim)
            yield rung(max(0, ceil(log(settings.n / side, 2) - 0.25)), settings.degree or 1)
        if not settings.degree:
            yield rung(0, 1)
        yield from (rung(level, settings.degree or 2) for level in count())


class Disc(Domain):
    """The unit disc or ball about the origin, in curved tensor cells: a cube, and a shell around it."""

    slack = 0.05

    def __init__(self, dim: int) -> None:
        self.lower, self.upper = -np.ones(dim), np.ones(dim)

    @property
    def diameter(self) -> float:
        return 2.0

    def describe(self) -> Any:
        return "disc"

    def contains(self, x: Array) -> Array:
        return np.linalg.norm(x, axis=1) <= 1 + 1e-9

    def rungs(self, medium: Medium, found: Survey, eps: float | None, settings: Settings) -> Iterator[Rung]:
        _require_resolved(medium, eps, settings.n)
        degree = settings.degree
        if settings.n is not None:
            steps: Iterator[tuple[int, float]] = iter([(degree or 1, settings.n)])
        elif eps is None:
            steps = (
                (degree or min(step + 2, 5 - self.dim), 4 * (step + 1) * 1.2 ** max(0, step - 2))
                for step in count()
            )
        else:
            least = max(DEFAULT_CELLS // 2, cells_per_period(medium))
            steps = ((degree or 2, least * 2**step) for step in count())
        for k, n in steps:
            # Cells across the cube. With the shell there are twice as many across the domain.
            side = 2 * ceil(n / 4 if eps is None else 0.6 * n / min(1.0, _period(medium, eps)))
            yield Rung(partial(self._mesh, side), side**self.dim * (1 + self.dim), self.dim, k)

    def _mesh(self, side: int, comm: MPI.Intracomm) -> Mesh:
        dim, cell = self.dim, TENSOR_CELLS[self.dim - 1]
        equal = basix.LagrangeVariant.equispaced
        nodes = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], 2, equal).points

        def block(shape: tuple[int, ...]) -> Array:
            return (np.indices(shape).reshape(dim, -1).T[:, None] + nodes) / shape

        half = 0.4  # of the cube's side
        blocks = [half * (2 * block((side,) * dim) - 1)]
        shell = block((side // 2, *(side,) * (dim - 1)))
        for axis, sign in product(range(dim), (-1, 1)):
            face = np.insert(2 * shell[..., 1:] - 1, axis, sign, axis=2)
            ray = np.tan(np.pi / 4 * face)  # equal angles along the sphere
            ray /= np.linalg.norm(ray, axis=2, keepdims=True)
            blocks.append(half * face + shell[..., :1] * (ray - half * face))
        points = np.concatenate(blocks)
        return on_data(comm, merged(cell, 2, points, np.zeros(len(points), dtype=int)))


class Given(Domain):
    """The user's own mesh. Only the degree rises on it: refining would turn a curve's facets into a polygon."""

    given, slack = True, 0.1

    def __init__(self, mesh: Mesh, name: str) -> None:
        require_convex(mesh)
        self._mesh, self._name = mesh, name
        nodes = mesh.nodes()
        self.lower = np.array([-largest(mesh.comm, -x) for x in nodes.T])
        self.upper = np.array([largest(mesh.comm, x) for x in nodes.T])
        self._width = largest(mesh.comm, np.ptp(nodes, axis=1))
        self._count = mesh.native.topology.index_map(mesh.dim).size_global

    def describe(self) -> Any:
        return {"mesh": self._name, "cells": self._count}

    def replicated(self) -> Domain:
        return (
            self
            if self._mesh.comm.size == 1
            else Given(on_data(MPI.COMM_SELF, collect(self._mesh)), self._name)
        )

    def rungs(self, medium: Medium, found: Survey, eps: float | None, settings: Settings) -> Iterator[Rung]:
        if settings.n is not None:
            raise InputError("n: has no meaning on a domain that is given as a mesh")
        if eps is not None and self._width > 1.001 * (
            limit := _period(medium, eps) / cells_per_period(medium)
        ):
            raise InputError(
                f"domain: the mesh is too coarse for eps = {eps:g}: it has cells {self._width:.3g} wide, and they"
                f' may be at most {limit:.3g}. Refine it, or use eps = "homogenized".'
            )
        cells = self._count / (1 if self._mesh.cell in TENSOR_CELLS else factorial(self.dim))
        first = settings.degree or (
            1 if settings.tol or cells * self.dim * 3**self.dim > settings.budget else 2
        )
        last = first if settings.degree else 9 - 2 * self.dim + 1
        return (Rung(lambda comm: self._mesh, cells, self.dim, degree) for degree in range(first, last + 1))


def read_domain(domain: Any, dim: int | None, comm: MPI.Intracomm) -> Domain:
    """The domain that the user named. `dim` is used where the domain does not fix it. Collective."""
    if isinstance(domain, Domain):
        return domain
    if is_dolfinx(domain):
        native = domain[0] if isinstance(domain, tuple) else domain
        if comm.Compare(native.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("comm: differs from the communicator of the domain's mesh")
        return Given(wrap("domain", native), "DOLFINx")
    name = domain.strip().casefold() if isinstance(domain, str) else None
    if name in ("disc", "disk", "ball"):
        return Disc(dim or 2) if dim != 1 else Box(-np.ones(1), np.ones(1))
    if name == "box":
        return Box(np.zeros(dim or 2), np.ones(dim or 2))
    if isinstance(domain, str | os.PathLike | MeshData):
        from fehomog.microstructure.meshfile import read_mesh

        if isinstance(domain, str) and not os.path.splitext(domain)[1]:
            checks.choice("domain", domain, ("box", "disc"))
        with together(comm):
            data = domain if isinstance(domain, MeshData) else read_mesh(domain, phases=False, key="domain")
        return Given(on_data(comm, data), data.digest())
    corners = checks.numbers("domain", domain)
    corners = corners.reshape(2, 1) if corners.shape == (2,) else corners
    if corners.shape not in ((2, 1), (2, 2), (2, 3)) or (corners[0] >= corners[1]).any():
        raise InputError(
            'domain: expected "box", "disc", a mesh, or the lowest and the highest corner of a box'
        )
    return Box(*corners)
