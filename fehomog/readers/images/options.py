"""The options of whatever reads pixels, and the warnings that it passes on."""

import os
from typing import Any

import numpy as np

from fehomog.readers.images.volume import Request, Volume, dimension
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


def read_request(key: Any, axes: Any, shape: Any, dtype: Any, offset: Any, **more: Any) -> Request:
    """The options that say how to read a file, checked."""
    if key is not None and not isinstance(key, str):
        raise InputError(f"key: expected the name of an array, got {key!r}")
    if axes is not None and not isinstance(axes, str):
        raise InputError(f'axes: expected letters such as "zyx", got {axes!r}')
    if not isinstance(more.get("labels"), bool | np.bool_ | None):
        raise InputError(f"labels: expected true or false, got {more['labels']!r}")
    if shape is not None:
        shape = tuple(checks.integer("shape", n) for n in checks.numbers("shape", shape).ravel())
    try:
        dtype = None if dtype is None else np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(
            f'dtype: expected a type such as "uint8", "float32" or ">u2", got {dtype!r}'
        ) from None
    return Request(
        key, axes and axes.strip().lower(), shape, dtype, checks.integer("offset", offset, 0), **more
    )


def sides(volume: Volume, pixel_size: Any) -> Array:
    """The sides of the cell. A spacing that is stated and not used becomes a warning of the volume."""
    shape = np.array(volume.values.shape[: dimension(volume.values)])
    if pixel_size is None:
        if volume.unused_spacing:
            volume.warnings.append(
                f"its pixels are taken as square, though it states the sizes {volume.unused_spacing};"
                " set `pixel_size`"
            )
        return shape / shape.max() if volume.spacing is None else shape * volume.spacing
    sizes = checks.numbers("pixel_size", pixel_size)
    if sizes.shape not in ((), shape.shape) or (sizes <= 0).any():
        raise InputError(
            f"pixel_size: expected a positive number, or {len(shape)} of them, got {sizes.tolist()}"
        )
    return shape * sizes


def notes(key: str, source: Any, lines: list[str]) -> list[str]:
    """Warnings as sentences that name the file."""
    name = os.path.basename(os.path.normpath(source)) if isinstance(source, str | os.PathLike) else key
    return [f"{name}: {line}." for line in lines if line]
