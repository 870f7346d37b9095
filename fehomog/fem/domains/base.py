"""What a domain of a Dirichlet problem is."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.probes import Located
from fehomog.geometry.locate import SLACK
from fehomog.media.base import Meshed, Tiled
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import Settings

DEFAULT_CELLS = 8  # per period, where the mesh cannot be fitted to the microstructure


class Domain:
    """A convex domain inside the box from `lower` to `upper`."""

    lower: Array
    upper: Array
    given = False
    """Whether it is the user's own mesh."""
    slack = SLACK
    """How far, in cell widths, a point of the domain may lie outside its meshes."""

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.upper - self.lower))

    def discretisations(
        self, medium: Medium, found: Survey, eps: float | None, settings: Settings
    ) -> Iterator[Discretisation]:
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
        located.require(key, x, self.contains(x))
        return located

    def describe(self) -> Any:
        """Plain data for records."""
        raise NotImplementedError


def cells_per_period(medium: Medium) -> int:
    """The fewest cells per period that can show the microstructure at all."""
    cell = medium.cell
    return max(2, *cell.tiles(medium.dim).shape) if isinstance(cell, Tiled) and not cell.given else 2


def require_resolved(medium: Medium, eps: float | None, n: int | None) -> None:
    """Refuse a number of cells per period that is too small."""
    if eps is not None and n is not None and n < (least := cells_per_period(medium)):
        raise InputError(f"n: {n} cells per period is too coarse for eps; this cell needs at least {least}")


def period_length(medium: Medium, eps: float) -> float:
    """The longest period in the domain."""
    return eps * float(np.linalg.norm(medium.cell.lattice(medium.dim), axis=1).max())
