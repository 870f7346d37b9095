"""Clenshaw–Curtis panels, with a measure of how far a function on each is from smooth.

The nodes include both ends of a panel, so that a single jump or kink cannot hide between them.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from fehomog.support.checks import Array


@cache
def rule(count: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on [0, 1], and the rows that give the last two Chebyshev coefficients."""
    x = chebyshev.chebpts2(count)
    coefficients = np.linalg.inv(chebyshev.chebvander(x, count - 1))
    means = np.zeros(count)
    means[::2] = 1 / (1 - np.arange(0, count, 2) ** 2)
    return (x + 1) / 2, means @ coefficients, coefficients[-2:]


def tail(values: Array) -> Array:
    """The size of the last Chebyshev coefficients of values at the nodes, which lie along axis 1."""
    return np.abs(np.tensordot(rule(values.shape[1])[2], values, (1, 1))).sum(axis=0)
