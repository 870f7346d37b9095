"""The error estimate: a sum of named parts, of which the first comes from ever finer solutions.

Differences between successive answers can be small by accident. The defect ‖(G, rot w)‖ cannot: it
is a norm, and the error of F̄ falls about like its square, and no more slowly than itself. So the
differences calibrate, and the defects extrapolate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

SAFETY = 3.0  # on each part that is extrapolated or sampled, and so is only of the right size
_POWER = 1.5  # of the defect, that errors are assumed to follow
_SLOWEST = 0.25  # no step is trusted to have gained more than this factor on the last change
_MARGIN = 1.25  # on an extrapolated `product`, which often falls a little more slowly than assumed
_UNKNOWN = 0.75  # the rate that is assumed where the defects give none: slower than any seen at a corner
_FASTEST = 256  # no step is trusted to have gained more than the fourth power of halving, twice over
_PART = 0.3  # the least share of its error that a step is taken to have removed
_STALLED = 0.95  # a rate from which the sum of the series says nothing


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


def remaining(
    changes: Sequence[float], defects: Sequence[float], noise: float, product: float = 0.0
) -> float:
    """A bound on the error of the last of several answers, or infinity if they do not converge.

    Args:
        changes: The sizes of the differences between successive answers.
        defects: The relative defect of each answer.
        noise: Changes up to this size are round-off.
        product: A bound on the last change that is free of cancellation, if one is known.
    """
    if max(*changes[-2:], product) <= noise:
        return 0.0
    # Where the solution is exact but an average of it is not, defects say nothing.
    ratios = [
        new / old if old > 1e-9 else None for old, new in zip(defects[-3:], defects[-3:][1:], strict=False)
    ]
    ratio = ratios[-1]
    if len(changes) == 1:
        rate = _UNKNOWN if ratio is None else max(_SLOWEST, ratio)
        return max(changes[0], product / 3) * _tail(rate) * SAFETY / 2
    observed = changes[-1] / max(changes[-2], noise)
    if ratio is None or ratios[0] is None:
        return SAFETY * max(changes[-1] * _tail(max(observed, _SLOWEST)), changes[-2] / _FASTEST)
    expected = ratio**_POWER
    # Changes that fall slowly may mean slow convergence, or chance. The product covers both.
    rate = max(_SLOWEST, expected, 0.0 if product else min(observed, max(ratio, _UNKNOWN)))
    from_last = changes[-1] * _tail(rate)
    from_earlier = changes[-2] * _tail(ratios[0] ** _POWER) * expected
    return max(SAFETY * from_last, SAFETY * from_earlier, _MARGIN * product * expected)


def calibrated(indicators: Sequence[float], distances: Sequence[float], least: float) -> float:
    """The error of the last of several answers, whose errors are about one multiple of their `indicators`.

    That multiple is taken to be `least`, unless the earlier answers' `distances` from the last show more.
    """
    *earlier, last = indicators
    # Between answers of about the same quality, the distance is only a part of the error.
    gains = [max(indicator - last, _PART * indicator, 1e-300) for indicator in earlier]
    return last * max([least, *(SAFETY * d / gain for d, gain in zip(distances, gains, strict=True))])


def _tail(rate: float) -> float:
    """The sum of all later terms of a geometric series, in units of the last one."""
    return rate / (1 - rate) if rate < _STALLED else math.inf
