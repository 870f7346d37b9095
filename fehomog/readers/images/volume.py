"""What every reader of pixels is asked for and returns, and the tools that they share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from fehomog.support.checks import MAX_TILES, Array
from fehomog.support.errors import InputError

_ALIGNED = 1e-4  # directions are often stored in single precision, or to six digits


@dataclass(frozen=True)
class Request:
    """What the user says about a file. The options are those of `ImageCell`."""

    key: str | None = None
    axes: str | None = None
    shape: tuple[int, ...] | None = None
    dtype: np.dtype[Any] | None = None
    offset: int = 0
    labels: bool | None = None
    whole: bool = False  # whether only whole numbers will do
    matrices: bool = False  # whether a pixel may hold a matrix, on two more axes

    def check(self, shape: Sequence[int], dtype: Any) -> None:
        """Refuse an array by its header."""
        if np.dtype(dtype).kind not in "biuf":
            raise InputError(f"expected booleans or real numbers, got {dtype}")
        shape = tuple(map(int, shape))
        dim = (
            len(shape) - 2 if self.matrices and shape[-2:] == (len(shape) - 2,) * 2 != (1, 1) else len(shape)
        )
        if not 1 <= dim <= 3 or min(shape) <= 0:
            more = ", or with 2 × 2 or 3 × 3 matrices on two more," if self.matrices else ""
            raise InputError(
                f"expected an array with 1, 2 or 3 axes{more} that is not empty, got shape {shape}"
            )
        check_size(shape[:dim])

    def no_key(self) -> None:
        if self.key is not None:
            raise InputError(
                "`key` applies only to files that can hold several arrays, such as .npz and HDF5"
            )


@dataclass
class Volume:
    """Axis i of `values` is y(i+1). They may be a view of a file."""

    values: Array
    origin: str  # the format, and the array in it
    axes: str  # how they were stored, in words
    spacing: Array | None = None
    warnings: list[str] = field(default_factory=list)
    unused_spacing: str = ""
    """What the file says about pixels that are not square, in a format whose pixels are taken as square."""
    colours: Array | None = None
    """For a picture whose phases go by brightness: the channels, on a last axis."""


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_TILES:
        raise InputError(f"its {' × '.join(map(str, shape))} pixels are past the limit of {MAX_TILES:,}")


def dimension(values: Array) -> int:
    """The number of axes that run through space."""
    return values.ndim - 2 * (values.ndim > 3)


def is_order(axes: object, dim: int) -> bool:
    return isinstance(axes, str) and sorted(axes) == list("xyz"[:dim])


def arranged(
    stored: Array, origin: str, request: Request, stated: str | None = None, spacing: Any = None
) -> Volume:
    """From an array whose axes are in the order that the file states, or the user, or else x, y, z."""
    dim = dimension(stored)
    if request.axes is not None and not is_order(request.axes, dim):
        raise InputError(f"axes: it has {dim}, so expected the letters {'xyz'[:dim]} in some order")
    if stated and request.axes not in (None, stated):
        raise InputError(f"axes: the file itself says that they are stored as {stated}; leave `axes` out")
    axes = stated or request.axes or "xyz"[:dim]
    source = (
        "the file says" if stated else "`axes` says" if request.axes else "in any array, unless `axes` is set"
    )
    values = stored.transpose(*(axes.index(letter) for letter in "xyz"[:dim]), *range(dim, stored.ndim))
    return Volume(
        values, origin, f"stored in the order {', '.join(axes)}, as {source}", _spacing(spacing, dim)
    )


def _spacing(stated: Any, dim: int) -> Array | None:
    """The sizes of a pixel, if a file has them. 0.8 in single precision means 0.8."""
    sizes = np.asarray([np.nan] if stated is None else stated, dtype=float)[:dim]
    if len(sizes) < dim or not (np.isfinite(sizes) & (sizes > 0)).all():
        return None
    return np.array([float(str(np.float32(size))) if np.float32(size) == size else size for size in sizes])


def directed(volume: Volume, steps: Array) -> Volume:
    """The volume in the file's own space, in which row i of `steps` leads to the next pixel along axis i."""
    dim = dimension(volume.values)
    lengths = np.linalg.norm(steps[:dim], axis=1)
    if (spacing := _spacing(lengths, dim)) is None:
        return volume
    directions = steps[:dim] / lengths[:, None]
    if np.abs(directions @ directions.T - np.eye(dim)).max() > _ALIGNED:
        raise InputError("its pixels are sheared; resample it on a rectangular grid")
    targets = np.abs(directions).argmax(axis=1)
    if ((np.abs(directions) > _ALIGNED).sum(axis=1) > 1).any():
        volume.spacing = spacing
        volume.warnings.append("its grid is oblique; y1, y2, … run along the grid, and not along x, y, …")
        return volume
    order, flipped = np.argsort(targets), np.flatnonzero(directions[range(dim), targets] < 0)
    volume.values = np.flip(volume.values, tuple(flipped)).transpose(*order, *range(dim, volume.values.ndim))
    volume.spacing = spacing[order]
    if len(flipped) or (targets != range(dim)).any():
        ways = ("-" * (i in flipped) + "xyz"[target] for i, target in reversed(list(enumerate(targets))))
        volume.axes = f"stored in the order {', '.join(ways)}, as the file says"
    return volume


def unpacked(stream: IO[bytes] | Any, size: int) -> bytearray:
    """All of a stream, which must have `size` bytes. No more than that is ever unpacked."""
    data = bytearray()
    while len(data) < size and (part := stream.read(min(size - len(data), 2**22))):
        data += part
    if len(data) < size or stream.read(1):
        found = f"{len(data):,}" if len(data) < size else "more"
        raise InputError(f"its shape and type call for {size:,} bytes, but it unpacks to {found}")
    return data
