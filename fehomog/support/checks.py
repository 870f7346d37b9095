"""Checks of plain arguments. Each returns the clean value, or raises an error that names the key."""

import math
import reprlib
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fehomog.support.errors import InputError, suggest

type Array = NDArray[Any]

SKEW = 5e-7  # half the relative asymmetry that rounding to single precision, or to 7 digits, may leave
MAX_TILES = 2**26  # of a pattern, and pixels of an image


def number(key: str, value: object) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{key}: expected a number, got {reprlib.repr(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{key}: must be finite, got {'NaN' if math.isnan(result) else result}")
    return result


def positive(key: str, value: object) -> float:
    """A finite number above zero."""
    result = number(key, value)
    if result <= 0:
        raise InputError(f"{key}: must be positive, got {result:g}")
    return result


def integer(key: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """A whole number from `low` to `high`."""
    if not number(key, value).is_integer() or not low <= value <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {int(high)}"
        raise InputError(f"{key}: expected a whole number {span}, got {value}")
    return int(value)


def choice(key: str, value: object, choices: Collection[str]) -> str:
    """One of `choices`, in any letter case."""
    for known in choices:
        if isinstance(value, str) and value.strip().casefold() == known.casefold():
            return known
    raise InputError(f"{key}: {reprlib.repr(value)} is not known; {suggest(value, choices)}")


def numbers(key: str, value: object) -> Array:
    """A rectangular array of finite numbers."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and np.isfinite(value).all():
        return value.astype(float)
    try:
        entries = np.array(value, dtype=object)
    except ValueError:
        entries = None
    if entries is None or any(isinstance(entry, list | tuple | np.ndarray) for entry in entries.ravel()):
        raise InputError(f"{key}: its rows have different lengths")
    return np.array([number(key, entry) for entry in entries.ravel()]).reshape(entries.shape)


def symmetric(key: str, value: object, dim: int | None = None) -> Array:
    """A symmetric matrix of size `dim`, or of size 1 to 3 if that is None. In 1D a number will do."""
    matrix = numbers(key, value)
    given = "a number" if matrix.ndim == 0 else "shape " + " × ".join(map(str, matrix.shape))
    if matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape not in [(d, d) for d in ([dim] if dim else [1, 2, 3])]:
        wanted = f"{dim} × {dim} matrix for dim = {dim}" if dim else "square matrix of size 1, 2 or 3"
        raise InputError(f"{key}: expected a {wanted}, got {given}")
    skew = np.abs(matrix / 2 - matrix.T / 2)
    if skew.max() > SKEW * np.abs(matrix).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"{key}: must be symmetric, but entry ({i + 1}, {j + 1}) is {matrix[i, j]:.15g}"
            f" and entry ({j + 1}, {i + 1}) is {matrix[j, i]:.15g}"
        )
    return matrix / 2 + matrix.T / 2


def point_text(point: Array) -> str:
    """Coordinates as they are shown in messages."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
