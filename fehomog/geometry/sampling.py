"""Points that fill a box evenly."""

import numpy as np

from fehomog.support.checks import Array

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43)


def halton(count: int, dim: int) -> Array:
    """The first points of Halton's sequence, which fill the unit cube evenly whatever their number."""
    from scipy.stats import qmc

    points = qmc.Halton(dim, scramble=False).random(count + 1)[1:]
    # The shift keeps the points off the faces of meshes, where a Hessian has two values.
    return (points + np.sqrt(_PRIMES[:dim]) / 100) % 1
