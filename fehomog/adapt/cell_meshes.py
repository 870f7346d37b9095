"""The sequence of ever finer discretisations of a cell that a solve goes through."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice
from math import ceil, prod

import numpy as np

from fehomog.fem.spaces.discretisation import (
    Discretisation,
    grid_discretisation,
    level_for,
    mesh_discretisation,
)
from fehomog.fem.spaces.mesh import Grid
from fehomog.geometry.gridlines import divided, even_nodes, graded_nodes, graded_schedule, smooth_schedule
from fehomog.media.base import Meshed, Tiled
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import DEFAULT_TOL, Settings


class CellMeshes:
    """The meshes for a medium.

    A `lean` sequence is for many solves, most of which are easier than the hardest.

    Attributes:
        fixed: The first mesh is the answer, and the second serves only to estimate its error.
        exact: The first mesh has no discretisation error.
        graded: The error is that of corners, and falls steadily.
    """

    def __init__(self, medium: Medium, found: Survey, settings: Settings, lean: bool = False) -> None:
        self._pace = (settings.tol or DEFAULT_TOL) * (3 if lean else 1)
        self._medium, self._found, self._settings = medium, found, settings
        cell = medium.cell
        self.fixed = settings.n is not None or (cell.given and settings.tol is None)
        self.exact = medium.constant or (
            isinstance(cell, Tiled) and medium.piecewise_constant and sum(found.varies) <= 1
        )
        self.graded = False
        if self.fixed:
            first = self.at(
                settings.n, settings.degree or (1 if cell.given or isinstance(cell, Tiled) else 2)
            )
            self._sequence: Callable[[], Iterator[Discretisation]] = lambda: iter((first, first.enriched()))
        elif isinstance(cell, Meshed):
            self._sequence = self._meshed
        elif self.exact:
            self._sequence = lambda: iter([self._grid([even_nodes(b, 1) for b in found.breaks], 1)])
        elif found.unfitted or not found.corners:
            self._sequence = self._even
        elif (third := next(self._graded(2)).dofs) <= settings.budget:
            # Most solves need the fourth mesh. Where that is cheap, the first only takes time.
            self._sequence, self.graded = (
                partial(self._graded, int(third < 20_000 and not settings.degree)),
                True,
            )
        else:  # too many corners to grade them all
            self._sequence = self._plain

    def __iter__(self) -> Iterator[Discretisation]:
        return self._sequence()

    def at(self, n: int | None, degree: int) -> Discretisation:
        """The mesh with at least `n` cells a side; with None, a user's mesh or image as it stands."""
        cell, dim = self._medium.cell, self._medium.dim
        if isinstance(cell, Meshed):
            self._settings.admit_axis(n or 0)
            planned = mesh_discretisation(cell, dim, level_for(cell, dim, n), degree)
            self._settings.admit(planned.dofs)
            return planned
        assert isinstance(cell, Tiled)
        shape = cell.tiles(dim).shape
        if cell.given:
            if n is not None and n < max(shape):
                raise InputError(f"n: {n} is coarser than the image, which has {max(shape)} pixels a side")
            counts = [pixels * ceil((n or 1) / max(shape)) for pixels in shape]
        else:
            counts = [n or 1] * dim
        self._settings.admit(dim * prod(counts) * degree**dim)
        axes = [even_nodes(breaks, n) for breaks, n in zip(self._found.breaks, counts, strict=True)]
        return self._grid(axes, degree)

    def _grid(self, axes: list[Array], degree: int) -> Discretisation:
        periods = np.diag(self._medium.cell.lattice(self._medium.dim))
        # A torus needs three cells along each axis.
        axes = [x if len(x) > 3 else divided(x, 4 // (len(x) - 1)) for x in axes]
        nodes = tuple(x * period for x, period in zip(axes, periods, strict=True))
        return grid_discretisation(
            Grid(nodes, True, self._settings.simplices), self._settings.degree or degree
        )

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
        for degree, n in smooth_schedule(found.unfitted or bool(self._settings.degree)):
            axes = zip(found.breaks, found.varies, strict=True)
            yield self._grid(
                [even_nodes(breaks, n if varies else 1, every=True) for breaks, varies in axes], degree
            )

    def _graded(self, start: int) -> Iterator[Discretisation]:
        found, settings = self._found, self._settings
        schedule = graded_schedule(bool(settings.degree), self._pace, sum(found.varies))
        for degree, layers, parts in islice(schedule, start, None):
            axes = [
                graded_nodes(breaks, layers, parts)
                if len(breaks)
                else even_nodes(breaks, degree + 3 * parts if varies else 1)
                for breaks, varies in zip(found.breaks, found.varies, strict=True)
            ]
            yield self._grid(axes, degree)

    def _plain(self) -> Iterator[Discretisation]:
        n = max(len(breaks) for breaks in self._found.breaks)
        cell = self._medium.cell
        shape = cell.tiles(self._medium.dim).shape if isinstance(cell, Tiled) and cell.given else None
        axes = [even_nodes(breaks, shape[i] if shape else n) for i, breaks in enumerate(self._found.breaks)]
        if not self._settings.degree:
            yield from (self._grid(axes, degree) for degree in (1, 2))
        for step in count():
            yield self._grid([divided(x, 2**step) for x in axes], 3)
