"""What a domain of a Dirichlet problem is."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fehomog.fem.domains.features import Features, rough
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.probes import Located
from fehomog.geometry.locate import SLACK
from fehomog.geometry.outline import Outline
from fehomog.geometry.piecewise import batches
from fehomog.geometry.polygon import enclosed
from fehomog.geometry.triangulation import Triangulation
from fehomog.media.base import Meshed, Tiled
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import Settings

DEFAULT_CELLS = 8  # per period, where the mesh cannot be fitted to the microstructure


class Domain:
    """A domain inside the box from `lower` to `upper`."""

    lower: Array
    upper: Array
    given = False
    """Whether it is the user's own mesh."""
    slack = SLACK
    """How far, in cell widths, a point of the domain may lie outside its meshes."""
    offset: Callable[[Array], Array] | None = None
    """If meshes only approximate the boundary: the distance of points from it."""
    unfitted_meshes = True
    """Whether its own `discretisations` can stand in for fitted ones that would be too large."""
    sides: Array | None = None
    """In 2D, the ends of the boundary's facets, if it is given by those."""
    outline: Outline | None = None
    """The boundary of the user's mesh, in 2D and 3D."""

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.upper - self.lower))

    @property
    def response(self) -> float:
        """A bound on u, if Δu = 1 and g = 0: that of a ball or a slab around the domain."""
        return min(self.diameter**2 / self.dim, float((self.upper - self.lower).min()) ** 2) / 8

    def discretisations(
        self, medium: Medium, found: Features, eps: float | None, settings: Settings
    ) -> Iterator[Discretisation]:
        """Ever finer discretisations of its own. If `settings.n` is set, the first is the one asked for."""
        raise NotImplementedError

    def suits(self, medium: Medium, found: Features, eps: float | None, settings: Settings) -> bool:
        """Whether those serve the problem better than local refinement does, or were asked for."""
        plain = not (rough(found.source) or rough(found.boundary) or (eps and rough(found.medium)))
        return settings.n is not None or (plain and self.fits(medium, found.medium, eps, settings))

    def resolves(self, medium: Medium, eps: float | None) -> bool:
        """Whether they are narrower at narrow features."""
        return False

    def width(self, cells: float) -> float:
        """About that of the widest cell, in a first mesh of so many boxes."""
        return 1.5 * float((self.upper - self.lower).prod() / cells) ** (1 / self.dim)

    @property
    def refinable(self) -> bool:
        """Whether it has a `triangulation`."""
        return self.dim > 1

    def triangulation(self) -> Triangulation:
        """A coarse mesh for local refinement. Collective."""
        raise NotImplementedError

    def snapped(self, mesh: Triangulation) -> Triangulation:
        """A refinement of that, with its boundary moved onto the true one."""
        return mesh

    def fits(self, medium: Medium, found: Survey, eps: float | None, settings: Settings) -> bool:
        """Whether the coefficients jump only between the cells of those meshes."""
        return eps is None or not (
            found.unfitted or isinstance(medium.cell, Meshed) or any(map(len, found.breaks))
        )

    def contains(self, x: Array) -> Array:
        """Which points may be in the domain. The mesh decides about these."""
        return np.ones(len(x), dtype=bool)

    def covers(self, x: Array) -> Array:
        """Which points are in the domain or close to it, as far as is known without a mesh."""
        inside = self.contains(x) if self.sides is None else enclosed(x, *self.sides.swapaxes(0, 1))
        return inside | self.skirts(x)

    def skirts(self, x: Array) -> Array:
        """Likewise for its boundary."""
        close = np.full(len(x), self.sides is None)
        if self.sides is not None:
            low, high = self.sides.min(axis=1) - self.margin, self.sides.max(axis=1) + self.margin
            for part in batches(len(x), len(low)):
                close[part] = ((x[part, None] >= low) & (x[part, None] <= high)).all(axis=2).any(axis=1)
        return close

    @property
    def margin(self) -> Array:
        """What is close along each axis: more than half a tile of the raster on which features are sought."""
        return (self.upper - self.lower) / (100 if self.dim == 2 else 16)

    def replicated(self) -> "Domain":
        """This domain, for solves on single ranks. Collective."""
        return self

    def locate(self, key: str, mesh: Mesh, x: Array) -> Located:
        """Find points in a mesh of the domain, and refuse those that are outside it. Collective."""
        located = Located(mesh, x, self.slack)
        located.require(key, x, self.contains(x))
        return located

    def describe(self) -> Any:
        """Plain data for records."""
        raise NotImplementedError


def cells_per_period(medium: Medium) -> int:
    """The fewest cells per period that can show the microstructure at all."""
    cell = medium.cell
    return max(2, *cell.tile_counts(medium.dim)) if isinstance(cell, Tiled) and not cell.given else 2


def require_resolved(medium: Medium, eps: float | None, n: int | None) -> None:
    """Refuse a number of cells per period that is too small."""
    if eps is not None and n is not None and n < (least := cells_per_period(medium)):
        raise InputError(f"n: {n} cells per period is too coarse for eps; this cell needs at least {least}")


def period_length(medium: Medium, eps: float) -> float:
    """The longest period in the domain."""
    return eps * float(np.linalg.norm(medium.cell.lattice(medium.dim), axis=1).max())
