"""The built-in patterns of square tiles."""

from typing import Any

import numpy as np

from fehomog.media.base import PerPhase, Tiled
from fehomog.support import checks
from fehomog.support.checks import MAX_TILES, Array
from fehomog.support.errors import InputError


class Uniform(Tiled):
    """The unit cell with the one phase 0, for coefficients that are constants or functions."""

    def tiles(self, dim: int) -> Array:
        return np.zeros((1,) * dim, dtype=np.int8)

    def describe(self) -> dict[str, Any]:
        return {}


class Stripes(Tiled):
    """Two layers: phase 1 is y1 > 1/2."""

    def tiles(self, dim: int) -> Array:
        return np.arange(2).reshape((2,) + (1,) * (dim - 1))

    def describe(self) -> dict[str, Any]:
        return {"pattern": "stripes"}


class Checkerboard(Tiled):
    """Tiles of side 1/2 in alternating phases: phase 0 is the tile at the origin."""

    def tiles(self, dim: int) -> Array:
        return np.indices((2,) * dim).sum(axis=0) % 2

    def describe(self) -> dict[str, Any]:
        return {"pattern": "checkerboard"}


class RandomTiles(Tiled):
    """`tiles` tiles a side, each in phase 1 with probability `fraction`, independently.

    The draw depends on `seed` alone: not on the number of ranks, nor on the version of NumPy.
    """

    def __init__(self, tiles: int = 8, fraction: float = 0.5, seed: int = 0) -> None:
        self.count = checks.integer("tiles", tiles)
        self.fraction = checks.number("fraction", fraction)
        if not 0 <= self.fraction <= 1:
            raise InputError(f"fraction: must be from 0 to 1, got {fraction}")
        self.seed = checks.integer("seed", seed, 0)
        self._key: tuple[int, ...] = ()
        self._balanced = False
        self._drawn: dict[int, Array] = {}

    def redrawn(self, tiles: int, seed: int, *key: int, balanced: bool = False) -> "RandomTiles":
        """An independent draw for each `key`. A `balanced` one has exactly the expected share of phase 1."""
        other = RandomTiles(tiles, self.fraction, seed)
        other._key, other._balanced = key, balanced
        return other

    def _uniforms(self, dim: int) -> Array:
        """One number in [0, 1) for each tile. NumPy keeps the raw stream of PCG64 fixed."""
        if self.count**dim > MAX_TILES:
            raise InputError(f"tiles: {self.count} a side in {dim}D is past the limit of {MAX_TILES:,} tiles")
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=self._key)).random_raw(
            (self.count,) * dim
        )
        return (bits >> np.uint64(11)) * 2.0**-53

    def tiles(self, dim: int) -> Array:
        if dim not in self._drawn:
            draws = self._uniforms(dim)
            if self._balanced:
                draws = (draws.ravel().argsort().argsort().reshape(draws.shape) + 0.5) / draws.size
            self._drawn[dim] = (draws < self.fraction).astype(np.int8)
        return self._drawn[dim]

    def phases(self, dim: int) -> tuple[int, ...]:
        return (0, 1)

    def describe(self) -> dict[str, Any]:
        draw = {"draw": list(self._key)} if self._key else {}
        return {
            "pattern": "random",
            "tiles": self.count,
            "fraction": self.fraction,
            "seed": self.seed,
            **draw,
        }


def stripes(first: Any, second: Any) -> PerPhase:
    """A coefficient that is `first` for y1 < 1/2 and `second` for y1 > 1/2."""
    return Stripes().coefficient({0: first, 1: second})


def checkerboard(first: Any, second: Any) -> PerPhase:
    """A coefficient on the checkerboard, equal to `first` on the tile at the origin."""
    return Checkerboard().coefficient({0: first, 1: second})


def random_tiles(first: Any, second: Any, tiles: int = 8, fraction: float = 0.5, seed: int = 0) -> PerPhase:
    """A coefficient that on each tile is `second` with probability `fraction`, and else `first`."""
    return RandomTiles(tiles, fraction, seed).coefficient({0: first, 1: second})
