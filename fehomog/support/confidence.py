"""Means and slopes with their 90% confidence intervals."""

import math
from collections.abc import Sequence

import numpy as np

from fehomog.support.checks import Array

CONFIDENCE = 0.9
MAX_SAMPLES = 100_000

type Interval = tuple[float, float]


def _interval(centre: float, standard_error: float, freedom: int) -> tuple[float, Interval]:
    from scipy.special import stdtrit

    half = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * standard_error if freedom > 0 else math.inf
    return centre, (centre - half, centre + half)


def mean_interval(values: Sequence[float] | Array) -> tuple[float, Interval]:
    """The mean of independent samples, with Student's interval."""
    count = len(values)
    spread = float(np.std(values, ddof=1)) / math.sqrt(count) if count > 1 else math.inf
    return _interval(float(np.mean(values)), spread, count - 1)


def slope_interval(x: Array, y: Array) -> tuple[float, Interval]:
    """The least-squares slope of y against x, with Student's interval."""
    x, y = x - x.mean(), y - y.mean()
    slope, freedom = float(x @ y / (x @ x)), len(x) - 2
    return _interval(slope, math.sqrt(np.sum((y - slope * x) ** 2) / max(freedom, 1) / (x @ x)), freedom)
