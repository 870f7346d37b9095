"""What a microstructure is: a periodic division of space into numbered phases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from fehomog.support.checks import Array

if TYPE_CHECKING:
    from fehomog.geometry.meshdata import MeshData


class Microstructure:
    """A periodic cell and its phases. A pattern serves any dimension, so methods are told which."""

    dim: int | None = None
    """The dimension, if the data fix it."""
    names: Mapping[str, int] = MappingProxyType({})
    """Phase numbers by name."""
    given: bool = False
    """Whether it is a user's own grid, which is solved as it stands unless a tolerance is set."""
    warnings: Sequence[str] = ()
    """What the user should know about how the cell's file was read."""

    def phases(self, dim: int) -> tuple[int, ...]:
        """The phase numbers, ascending."""
        raise NotImplementedError

    def phase_at(self, y: Array) -> Array:
        """The phase at each of the points `y`, of shape (N, d), anywhere in space."""
        raise NotImplementedError

    def fractions(self, dim: int) -> Array:
        """The share of the cell that each of `phases` fills. By default it is that of a lattice of points."""
        side = round(2 ** (18 / dim))
        t = (np.indices((side,) * dim).reshape(dim, -1).T + 0.5) / side
        found, phases = self.phase_at(self.origin(dim) + t @ self.lattice(dim)), self.phases(dim)
        return np.bincount(np.searchsorted(phases, found), minlength=len(phases)) / len(t)

    def describe(self) -> dict[str, Any]:
        """Plain data for records. Two microstructures with equal descriptions are the same."""
        raise NotImplementedError

    def lattice(self, dim: int) -> Array:
        """The periods, as the rows of a matrix."""
        return np.eye(dim)

    def origin(self, dim: int) -> Array:
        """The corner from which the periods span the cell."""
        return np.zeros(dim)

    def wrap(self, y: Array) -> Array:
        """The points `y`, moved by whole periods into the cell."""
        lattice, origin = self.lattice(y.shape[1]), self.origin(y.shape[1])
        return y - np.floor((y - origin) @ np.linalg.inv(lattice)) @ lattice

    def coefficient(self, values: Mapping[int | str, Any]) -> "PerPhase":
        """A coefficient with the given value in each phase of this microstructure."""
        return PerPhase(self, values)


@dataclass(frozen=True)
class PerPhase:
    """A table of values by phase, with the microstructure that it refers to."""

    cell: Microstructure
    values: Mapping[int | str, Any]


class Tiled(Microstructure):
    """A box at the origin, cut into equal tiles of one phase each."""

    def tiles(self, dim: int) -> Array:
        """The phase of each tile. Axis i of the array is y(i+1)."""
        raise NotImplementedError

    def tile_counts(self, dim: int) -> tuple[int, ...]:
        """The number of tiles along each axis."""
        return self.tiles(dim).shape

    def steps(self, dim: int) -> list[Array]:
        """For each axis, the layers of tiles that differ from the layer before."""
        return steps_of(self.tiles(dim))

    def phases(self, dim: int) -> tuple[int, ...]:
        return tuple(np.unique(self.tiles(dim)).tolist())

    def phase_at(self, y: Array) -> Array:
        return self.tiles(y.shape[1])[self.tile_at(y)]

    def tile_at(self, y: Array) -> tuple[Array, ...]:
        """The indices of the tiles in which the points lie."""
        counts = self.tile_counts(y.shape[1])
        index = np.floor(y * (counts / np.diag(self.lattice(y.shape[1])))).astype(np.intp)
        return tuple((index % counts).T)

    def fractions(self, dim: int) -> Array:
        tiles, phases = self.tiles(dim).ravel(), self.phases(dim)
        return np.bincount(np.searchsorted(phases, tiles), minlength=len(phases)) / len(tiles)


def steps_of(tiles: Array) -> list[Array]:
    steps = []
    for axis in range(tiles.ndim):
        layers = np.moveaxis(tiles, axis, 0)
        others = tuple(range(1, tiles.ndim))
        steps.append(
            np.flatnonzero(
                np.append(np.any(layers[0] != layers[-1]), (layers[1:] != layers[:-1]).any(others))
            )
        )
    return steps


class Meshed(Microstructure):
    """A cell given by meshes that are fitted to its phases."""

    def periodic_mesh(self, dim: int, level: int) -> tuple["MeshData", Array]:
        """A mesh of the cell, and each mesh cell's vertices as numbered on the torus.

        Each level halves the mesh size. The vertex numbers, of shape (cells, vertices per cell),
        run from 0 without gaps, and periodic images share one. The mesh is fine enough for them
        to tell all its edges and faces apart. Every rank gets the same arrays.
        """
        raise NotImplementedError


class Shaped(Meshed):
    """A box at the origin, whose phases are bounded by surfaces that meshes are fitted to."""

    def phase_node(self, source: Any) -> int:
        """The phase as a node of the formulas of a `shapes.sources.Source`."""
        raise NotImplementedError

    def surveys(self, dim: int) -> Sequence[Any]:
        """What a search found of the phases' planes and small features, if they need one."""
        return ()
