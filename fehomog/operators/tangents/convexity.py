"""Catches a user's operator that is not convex, and does not say so."""

import numpy as np

from fehomog.operators.base import Operator
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_PAIRS = 4_000_000  # of planes and values that are compared; more points are thinned out
_UNKNOWN = 0.05  # the relative error that is assumed where there is no estimate


def check_convex(
    F: Operator, points: Array, values: Array, slopes: Array, errors: Array, slope_errors: Array
) -> None:
    """Refuse F if it claims to be convex, but F̄'s plane at one point lies above its value at another.

    Errors that are not known are NaN.
    """
    if not F.convex or vars(type(F)).get("kind") or len(points) < 2:
        return
    step = 1 + int(len(points) / np.sqrt(_PAIRS))
    z, slopes = (part[::step].reshape(len(part[::step]), -1) for part in (points, slopes))
    values, sizes = values[::step], np.linalg.norm(slopes, axis=1)
    scales = sizes * np.linalg.norm(z, axis=1) + np.abs(values)
    errors = np.where(np.isnan(errors[::step]), _UNKNOWN * scales, errors[::step]) + 1e-12 * scales
    slope_errors = np.where(np.isnan(slope_errors[::step]), _UNKNOWN * sizes, slope_errors[::step])
    for i in range(len(z)):
        above = values[i] + (z - z[i]) @ slopes[i] - values
        # Twice the estimates, so that one that is a little short accuses no operator.
        bad = above > 2 * (errors[i] + errors + slope_errors[i] * np.linalg.norm(z - z[i], axis=1))
        if bad.any():
            raise InputError(
                f"operator: {type(F).__name__} is not convex, since a tangent plane of its effective operator"
                f" lies {above[bad].max():.2g} above a computed value; set convex = False in its class"
            )
