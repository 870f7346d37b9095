"""The sequence of ever finer discretisations of a cell that a solve goes through."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count, islice
from math import ceil, factorial, prod

import numpy as np

from fehomog.fem.spaces.discretisation import (
    Discretisation,
    grid_discretisation,
    level_for,
    mesh_discretisation,
    triangulation_discretisation,
)
from fehomog.fem.spaces.mesh import Grid
from fehomog.geometry.gridlines import (
    RATIO,
    divided,
    even_nodes,
    graded_nodes,
    graded_schedule,
    narrowed_nodes,
    smooth_schedule,
    with_planes,
)
from fehomog.geometry.triangulation import Refinement, Triangulation, of_grid
from fehomog.media.base import Meshed, Shaped, Tiled
from fehomog.media.features import Survey
from fehomog.media.fitting.fitted import fit_cell
from fehomog.media.fitting.regional import Regional
from fehomog.media.medium import Medium
from fehomog.operators.held import Tilted
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import Settings

_ANISOTROPIC = 12  # ratio of eigenvalues, from which corners in 2D need so many layers that grids are slower
_CROWDED = 30_000  # unknowns of a first grid through all narrow features, past which simplices are cheaper
_CHECKED = 20_000  # unknowns, up to which an image is solved again at one degree more, for a sharper estimate


class CellMeshes:
    """How a medium is discretised. It does not depend on the tolerance, which only says where to stop.

    Attributes:
        fixed: The first mesh is the answer. A second, if there is one, serves only to estimate its error.
        exact: The first mesh has no discretisation error.
        fit: If the meshes are fitted to interfaces, what they need to stay so.
        sampled: The medium as the meshes' cells see it.
        unfitted: Whether coefficients jump inside cells.
        start: If the meshes are refined locally, the first. Otherwise they are all `planned`.
    """

    def __init__(self, medium: Medium, found: Survey, settings: Settings) -> None:
        self._medium, self._found, self._settings = medium, found, settings
        cell, dim = medium.cell, medium.dim
        self.fixed = settings.n is not None or (cell.given and settings.tol is None)
        layered = isinstance(cell, Tiled) and medium.piecewise_constant and sum(found.varies) <= 1
        self.exact = medium.constant or (layered and not isinstance(medium.operator, Tilted))
        self.start: Triangulation | None = None
        self.fit = fit_cell(medium, found) if self._wants_fit() else None
        self.sampled = Regional(medium, self.fit) if self.fit else medium
        self.unfitted = self.fit is None and (found.unfitted or isinstance(cell, Shaped))
        if self.fixed or self.exact:
            return
        if self.fit:
            self.start = self.fit.mesh
        elif isinstance(cell, Meshed):
            mesh, vertices = cell.periodic_mesh(dim, 0)
            self.start = None if mesh.cell_type == "hexahedron" else Triangulation.of(mesh, vertices)
        elif self._local_corners:
            grid = of_grid(self._torus([even_nodes(breaks, 4) for breaks in found.breaks]), True)
            self.start = replace(grid, phases=cell.phase_at(grid.nodes.mean(axis=1)))

    @cached_property
    def anisotropy(self) -> float:
        """The largest ratio of the eigenvalues of A, at Hessians and points that are spread at random."""
        medium = self._medium
        random, dim, count = np.random.default_rng(0), medium.dim, 512
        M = random.normal(size=(count, dim, dim)) * np.logspace(-2, 2, count)[:, None, None]
        p = medium.sample(medium.cell.origin(dim) + random.random((count, dim)) @ medium.cell.lattice(dim))
        values = np.linalg.eigvalsh(medium.operator.maximise(M + M.swapaxes(1, 2), p).A)
        return float(np.max(values[:, -1] / np.maximum(values[:, 0], 1e-300 + 1e-15 * np.abs(values[:, -1]))))

    @cached_property
    def _local_corners(self) -> bool:
        medium = self._medium
        if medium.dim != 2 or not self._found.corners:
            return False
        return self._settings.simplices or self.anisotropy > _ANISOTROPIC

    def _wants_fit(self) -> bool:
        medium, found = self._medium, self._found
        if medium.constant or (medium.piecewise_constant and not isinstance(medium.cell, Shaped)):
            return False
        if isinstance(medium.cell, Meshed):
            planes = any(map(len, found.kinks))
            return (
                isinstance(medium.cell, Shaped)
                or found.unfitted
                or found.bent
                or planes
                or len(found.spots) > 0
            )
        if self.fixed:  # an even grid was asked for
            return False
        crowded = len(found.spots) > 0 and next(self._even()).dofs > _CROWDED
        return found.unfitted or found.bent or crowded or self._local_corners

    def planned(self) -> Iterator[Discretisation]:
        """The sequence, if it can be known in advance."""
        cell, found, settings = self._medium.cell, self._found, self._settings
        if self.fixed:
            tiled = isinstance(cell, Tiled)
            first = self.at(settings.n, settings.degree or (1 if cell.given or tiled else 2))
            alone = tiled and cell.given and first.enriched().dofs > min(_CHECKED, settings.budget)
            return iter([first] if alone else [first, first.enriched()])
        if isinstance(cell, Meshed):
            return self._meshed()
        if self.exact:
            return iter([self._grid([even_nodes(b, 1) for b in found.breaks], 1)])
        if found.unfitted or not found.corners:
            return self._even()
        if (second := next(self._graded(1)).dofs) <= settings.budget / 5:  # the third is then within it
            # Where the second is cheap, the first only takes time.
            return self._graded(int(second < 4000 and not settings.degree))
        return self._plain()  # too many corners to grade them all

    def at(self, n: int | None, degree: int) -> Discretisation:
        """The mesh with at least `n` cells a side; with None, a user's mesh or image as it stands."""
        cell, dim = self._medium.cell, self._medium.dim
        if self.fit:
            mesh, wanted = self.fit.mesh, factorial(dim) * (0.8 * (n or 0)) ** dim
            self._settings.admit(int(min(dim * (n or 0) ** dim * degree**dim, 1e18)))
            while len(mesh) < wanted:
                mesh = self.fit.snapped(
                    Refinement.of(mesh).bisected(mesh.volumes > mesh.volumes.sum() / wanted).mesh
                )
            return triangulation_discretisation(Refinement.of(mesh), degree)
        if isinstance(cell, Meshed):
            self._settings.admit_axis(n or 0)
            planned = mesh_discretisation(cell, dim, level_for(cell, dim, n), degree)
            self._settings.admit(planned.dofs)
            return planned
        assert isinstance(cell, Tiled)
        shape = cell.tile_counts(dim)
        if cell.given:
            if n is not None and n < max(shape):
                raise InputError(f"n: {n} is coarser than the image, which has {max(shape)} pixels a side")
            counts = [pixels * ceil((n or 1) / max(shape)) for pixels in shape]
        else:
            counts = [n or 1] * dim
        pixels = cell.given and degree == 1 and not self._settings.simplices
        self._settings.admit(dim * prod(counts) * degree**dim, pixels)
        axes = [even_nodes(breaks, n) for breaks, n in zip(self._found.breaks, counts, strict=True)]
        return self._grid(axes, degree)

    def _torus(self, axes: list[Array]) -> tuple[Array, ...]:
        """Nodes in the cell, from fractions of its periods. A torus needs three cells along each axis."""
        periods = np.diag(self._medium.cell.lattice(self._medium.dim))
        axes = [x if len(x) > 3 else divided(x, 4 // (len(x) - 1)) for x in axes]
        return tuple(x * period for x, period in zip(axes, periods, strict=True))

    def _grid(self, axes: list[Array], degree: int, parts: float = 1, depth: int = 0) -> Discretisation:
        """The grid of `axes`, and of the lines that narrow features ask for: `parts` times as close.

        At a cusp the cells shrink fourfold, `depth` times and a few more.
        """
        found, spots, resolved = self._found, self._found.spots, []
        for i, (nodes, cusps) in enumerate(zip(axes, found.cusps, strict=True)):
            planes = np.concatenate([found.breaks[i], found.kinks[i]])
            if not self._medium.piecewise_constant:
                nodes = with_planes(nodes, planes)
            demands = spots.width[:, i] < 1
            low, high = (np.append(end[demands, i], cusps) for end in (spots.low, spots.high))
            width = np.append(spots.width[demands, i], np.full(len(cusps), RATIO ** (3 + depth)))
            resolved.append(narrowed_nodes(nodes, low, high, width, parts))
        grid = Grid(self._torus(resolved), True, self._settings.simplices)
        return grid_discretisation(grid, self._settings.degree or degree)

    def _meshed(self) -> Iterator[Discretisation]:
        cell, dim, degree = self._medium.cell, self._medium.dim, self._settings.degree
        assert isinstance(cell, Meshed)
        if cell.given and not degree and not self._found.unfitted:
            yield from (mesh_discretisation(cell, dim, 0, k) for k in (1, 2))
            degree = 3
        # A pattern's curved interface is approximated at fourth order, which degree 2 matches.
        yield from (mesh_discretisation(cell, dim, level, degree or 2) for level in count())

    def _even(self) -> Iterator[Discretisation]:
        found = self._found
        for step, (degree, n) in enumerate(smooth_schedule(found.unfitted or bool(self._settings.degree))):
            planes = map(np.union1d, found.breaks, found.kinks)
            axes = [
                even_nodes(x, n if varies else 1, every=True)
                for x, varies in zip(planes, found.varies, strict=True)
            ]
            yield self._grid(axes, degree, n / 4, step)

    def _graded(self, start: int) -> Iterator[Discretisation]:
        found, settings = self._found, self._settings
        schedule = graded_schedule(bool(settings.degree), sum(found.varies))
        for degree, layers, parts in islice(schedule, start, None):
            axes = [
                graded_nodes(breaks, layers, parts)
                if len(breaks)
                else even_nodes(breaks, degree + 3 * parts if varies else 1)
                for breaks, varies in zip(found.breaks, found.varies, strict=True)
            ]
            yield self._grid(axes, degree, parts, layers)

    def _plain(self) -> Iterator[Discretisation]:
        n = max(len(breaks) for breaks in self._found.breaks)
        cell = self._medium.cell
        shape = cell.tile_counts(self._medium.dim) if isinstance(cell, Tiled) and cell.given else None
        axes = [even_nodes(breaks, shape[i] if shape else n) for i, breaks in enumerate(self._found.breaks)]
        if not self._settings.degree:
            yield from (self._grid(axes, degree) for degree in (1, 2))
        for step in count():
            yield self._grid([divided(x, 2**step) for x in axes], 3, 2**step, step)
