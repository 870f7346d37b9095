"""Error estimates from a sequence of ever finer solutions.

Differences between successive answers can be small by accident. The defect ‖(G, rot w)‖ cannot: it
is a norm, and the error of F̄ falls about like its square, and no more slowly than itself. So the
differences calibrate, and the defects extrapolate.
"""

import math
from collections.abc import Sequence

ROUND_OFF = "round-off allows no more; raise tol."
TOO_COARSE = "this resolution is too coarse; raise n or degree."
UNFITTED = "The coefficients jump inside mesh cells, so convergence is slow."

SAFETY = 3.0
_POWER = 1.5  # of the defect, that errors are assumed to follow
_SLOWEST = 0.25  # no step is trusted to have gained more than this factor on the last change
_MARGIN = 1.25  # on an extrapolated `product`, which often falls a little more slowly than assumed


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
        rate = 0.75 if ratio is None else max(_SLOWEST, ratio)
        return max(changes[0], product / 3) * _tail(rate) * SAFETY / 2
    observed = changes[-1] / max(changes[-2], noise)
    if ratio is None or ratios[0] is None:
        return SAFETY * max(changes[-1] * _tail(max(observed, _SLOWEST)), changes[-2] / 256)
    expected = ratio**_POWER
    # Changes that fall slowly may mean slow convergence, or chance. The product covers both.
    rate = max(_SLOWEST, expected, 0.0 if product else min(observed, max(ratio, 0.75)))
    from_last = changes[-1] * _tail(rate)
    from_earlier = changes[-2] * _tail(ratios[0] ** _POWER) * expected
    return max(SAFETY * from_last, SAFETY * from_earlier, _MARGIN * product * expected)


def _tail(rate: float) -> float:
    """The sum of all later terms of a geometric series, in units of the last one."""
    return rate / (1 - rate) if rate < 0.95 else math.inf
