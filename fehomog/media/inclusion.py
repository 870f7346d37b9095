"""A disc or ball in the middle of the unit cell."""

from typing import Any

import numpy as np

from fehomog.media.base import PerPhase
from fehomog.media.expression import Expression
from fehomog.media.shapes.cell import FittedCell
from fehomog.media.shapes.sources import Source
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class Inclusion(FittedCell):
    """A disc or ball of the given radius, in 1D an interval, centred in the unit cell. Phase 1 is inside."""

    def __init__(self, radius: float = 0.25) -> None:
        self.radius = checks.number("radius", radius)
        if not 0.01 <= self.radius <= 0.49:
            raise InputError(
                f"radius: must be from 0.01 to 0.49, as the cell has side 1, got {self.radius:g}"
            )

    def phases(self, dim: int) -> tuple[int, ...]:
        return (0, 1)

    def phase_at(self, y: Array) -> Array:
        return (np.linalg.norm(y % 1 - 0.5, axis=1) < self.radius).astype(np.int64)

    def fractions(self, dim: int) -> Array:
        inside = (2, np.pi, 4 * np.pi / 3)[dim - 1] * self.radius**dim
        return np.array([1 - inside, inside])

    def describe(self) -> dict[str, Any]:
        return {"pattern": "inclusion", "radius": self.radius}

    def phase_node(self, source: Source) -> int:
        squares = " + ".join(f"(y{i + 1} - 0.5)^2" for i in range(len(source.y)))
        return source.formulas.formula(
            Expression("radius", f"sqrt({squares}) < {self.radius!r}", 3).tree, source.y
        )


def inclusion(outside: Any, inside: Any, radius: float = 0.25) -> PerPhase:
    """A coefficient that is `inside` in a centred disc or ball, and `outside` around it."""
    return Inclusion(radius).coefficient({0: outside, 1: inside})
