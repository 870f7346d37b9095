"""The error estimate: a sum of named parts, and the factor that turns an indicator into the first of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

SAFETY = 3.0  # on each part that is extrapolated or sampled, and so is only of the right size
_PART = 0.3  # the least share of its error that a step is taken to have removed


@dataclass(frozen=True)
class Estimate:
    """An absolute error, by cause."""

    discretisation: float = 0.0  # the finite space
    quadrature: float = 0.0  # coefficients and data that the scheme's points do not resolve
    geometry: float = 0.0  # interfaces and boundaries that the mesh only approximates
    solver: float = 0.0  # residuals and round-off
    operator: float = 0.0  # an operator that is itself computed: by cell problems, or by a search

    @property
    def total(self) -> float:
        return float(self.discretisation + self.quadrature + self.geometry + self.solver + self.operator)

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def parts(self) -> dict[str, float]:
        return {name: float(part) for name, part in vars(self).items()}

    def finite(self) -> "Estimate | None":
        """This estimate, if it is one."""
        return self if math.isfinite(self.total) else None


def calibrated(indicators: Sequence[float], distances: Sequence[float], least: float) -> float:
    """The error of the last of several answers, whose errors are about one multiple of their `indicators`.

    That multiple is taken to be `least`, unless the earlier answers' `distances` from the last show more.
    """
    *earlier, last = indicators
    # Between answers of about the same quality, the distance is only a part of the error.
    gains = [max(indicator - last, _PART * indicator, 1e-300) for indicator in earlier]
    return last * max([least, *(SAFETY * d / gain for d, gain in zip(distances, gains, strict=True))])
