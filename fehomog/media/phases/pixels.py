"""Measured coefficients, with a number or a matrix for each pixel. To the solvers each pixel is a phase."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fehomog.media.base import Microstructure, Tiled
from fehomog.media.phases.tables import Table
from fehomog.operators.matrices import symmetrised
from fehomog.readers.images.imagefile import image_of
from fehomog.readers.images.options import notes, read_request, sides
from fehomog.readers.images.volume import Request, dimension
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError
from fehomog.support.nodes import once_per_node


@dataclass(frozen=True, eq=False, kw_only=True)
class Pixels(Table):
    """A table whose rows are the pixels, with the last axis varying fastest."""

    shape: tuple[int, ...]
    sides: Array
    sized: bool  # whether the user or the file stated the size


def pixels(
    values: Any,
    *,
    pixel_size: Any = None,
    key: str | None = None,
    axes: str | None = None,
    shape: Any = None,
    dtype: Any = None,
    offset: int = 0,
    comm: Any = None,
) -> Pixels:
    """A coefficient with a number or a matrix for each pixel, which also makes the cell.

    `values` is an array whose axis i is y(i+1), or anything else that `ImageCell` reads, with its options.
    Matrices lie on two more axes, so the shape is (m, n, 2, 2) or (l, m, n, 3, 3).
    """
    request = read_request(key, axes, shape, dtype, offset, matrices=True)
    return once_per_node(comm, lambda: _read(values, request, pixel_size))


def _read(source: Any, request: Request, pixel_size: Any) -> Pixels:
    with image_of("pixels", source, request) as volume:
        shape = volume.values.shape[: dimension(volume.values)]
        # Each entry of the matrices is contiguous, as a `Coefficient` needs it, so that none makes a copy.
        entries = np.array(np.moveaxis(volume.values, range(len(shape)), range(-len(shape), 0)), order="C")
    rows = np.moveaxis(entries.reshape(*entries.shape[: -len(shape)], -1), -1, 0)
    rows = symmetrised(rows) if rows.ndim == 3 else rows
    rows.flags.writeable = False
    size = sides(volume, pixel_size)
    return Pixels(
        {"": rows},
        warnings=notes("pixels", source, volume.warnings),
        shape=shape,
        sides=size,
        sized=pixel_size is not None or volume.spacing is not None,
    )


class PixelGrid(Tiled):
    """The cell of such coefficients. Tables by phase refer to the image `under` it, if there is one."""

    given = True

    def __init__(self, shape: tuple[int, ...], sides: Array, under: Tiled | None) -> None:
        self.shape, self._sides, self.under, self.dim = shape, sides, under, len(shape)
        self.warnings = under.warnings if under else ()

    def tiles(self, dim: int) -> Array:
        return np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)

    def tile_counts(self, dim: int) -> tuple[int, ...]:
        return self.shape

    def steps(self, dim: int) -> list[Array]:
        return [np.arange(count if count > 1 else 0) for count in self.shape]

    def phase_at(self, y: Array) -> Array:
        return np.asarray(np.ravel_multi_index(self.tile_at(y), self.shape), dtype=np.int32)

    def phases(self, dim: int) -> Any:
        return range(math.prod(self.shape))

    def lattice(self, dim: int) -> Array:
        return np.diag(self._sides)

    def describe(self) -> dict[str, Any]:
        under = self.under.describe() if self.under else {}
        return under | {"pixels": list(self.shape), "sides": self._sides.tolist()}

    def phases_under(self, pixels: Array) -> Array:
        """The phases of these pixels in the image under them."""
        assert self.under
        tiles, index = self.under.tiles(len(self.shape)), np.unravel_index(pixels, self.shape)
        return tiles[tuple(i * m // n for i, m, n in zip(index, tiles.shape, self.shape, strict=True))]


def pixel_cell(cell: Microstructure, coefficients: Mapping[str, Any]) -> Microstructure:
    """`cell`, or if coefficients are given by pixel, their grid laid over it."""
    found = [(key, spec) for key, spec in coefficients.items() if isinstance(spec, Pixels)]
    if not found:
        return cell
    under = cell.under if isinstance(cell, PixelGrid) else cell if cell.describe() else None
    name, first = max(found, key=lambda pair: pair[1].sized)
    dim, size = len(first.shape), first.sides
    if under is not None:
        fits = under.dim in (None, dim)
        if not (isinstance(under, Tiled) and fits) or np.mod(first.shape, under.tile_counts(dim)).any():
            raise InputError(
                f"{name}: its {' × '.join(map(str, first.shape))} pixels must each lie in one tile of the"
                " cell; give an image of that shape, or no cell"
            )
        size = np.diag(under.lattice(dim))
    for key, part in found:
        if part.shape != first.shape:
            raise InputError(
                f"{key}: its pixels have the shape {part.shape}, and those of {name} {first.shape}"
            )
        if part.sized and not np.allclose(part.sides, size, rtol=1e-6, atol=0):
            raise InputError(
                f"{key}: its pixels span {point_text(part.sides)}, and the cell {point_text(size)};"
                " set `pixel_size`"
            )
    return PixelGrid(first.shape, size, under)
