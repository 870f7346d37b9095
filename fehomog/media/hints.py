"""Pointing at features of a Python function that are too narrow for sampling to find."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Hinted:
    """A function, with the places of its narrow features, of shape (N, d), and their sizes, (N,)."""

    function: Callable[..., Any]
    points: Array
    size: Array

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """Shows `inspect` which arguments it takes."""
        return self.function


def with_hints_of(original: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which was made from `original`, with any hints that that has."""
    return replace(original, function=function) if isinstance(original, Hinted) else function


def hinted(function: Callable[..., Any], points: Any, size: Any) -> Hinted:
    """`function`, marked so that solvers look closely around `points`. Formulas need no hints.

    Args:
        function: A coefficient, a policy, `f` or `g`; or the `A` or `h` of a `ContinuousBellman`.
        points: One point, or a list of points, in the function's own coordinates.
        size: About the width of the feature at each point: one number, or one for each point.
    """
    if not callable(function):
        raise InputError(f"function: expected a Python function, got {type(function).__name__}")
    places, sizes = np.atleast_2d(checks.numbers("points", points)), checks.numbers("size", size)
    if places.ndim != 2 or not 1 <= places.shape[1] <= 3:
        raise InputError("points: expected a point with 1 to 3 coordinates, or a list of such points")
    if sizes.shape not in ((), (len(places),)) or not (sizes > 0).all():
        raise InputError(f"size: expected a positive number, or {len(places)} of them, one for each point")
    sizes = np.broadcast_to(sizes, len(places))
    if isinstance(function, Hinted):
        if function.points.shape[1] != places.shape[1]:
            raise InputError("points: must have as many coordinates as those of the earlier hints")
        return Hinted(
            function.function, np.vstack([function.points, places]), np.append(function.size, sizes)
        )
    return Hinted(function, places, sizes)
