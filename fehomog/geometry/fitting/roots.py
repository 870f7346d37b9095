"""Where many functions of one variable change sign, all at once."""

from collections.abc import Callable

import numpy as np

from fehomog.support.checks import Array

_PRECISION = 1e-14
_FEW = 300  # points, below which a call costs more than its points do

type Functions = Callable[[Array, Array], Array]
"""f(t, which): the values of the functions `which`, which may repeat, at the places t."""


def sign_changes(f: Functions, start: Array, end: Array, opaque: Array) -> Array:
    """The t in [0, 1] at which f passes from the sign of `start` to that of `end`."""
    roots = np.empty(len(start))
    roots[opaque] = _by_sides(f, np.flatnonzero(opaque), start[opaque])
    todo: Array = np.flatnonzero(~opaque)
    a: Array
    a, b, fa, fb = np.zeros(len(todo)), np.ones(len(todo)), start[todo], end[todo]
    small = _PRECISION * np.minimum(np.abs(start), np.abs(end))
    for step in range(200):  # the Illinois method, with bisection where it is slow
        if not len(todo):
            break
        t = b + (a - b) * (0.5 if step > 8 and step % 2 else fb / (fb - fa))
        roots[todo], value = t, f(t, todo)
        passed = np.sign(value) != np.sign(fb)
        a, fa, b, fb = np.where(passed, b, a), np.where(passed, fb, fa / 2), t, value
        going = (np.abs(a - b) > _PRECISION) & (np.abs(fb) > small[todo])
        todo, a, b, fa, fb = (part[going] for part in (todo, a, b, fa, fb))
    return roots


def _by_sides(f: Functions, which: Array, start: Array) -> Array:
    """By bisection, or by more parts at a time if the functions are few."""
    low, width, parts = np.zeros(len(which)), 1.0, 2 + _FEW // max(len(which), 1)
    while len(which) and width > _PRECISION:
        width /= parts
        values = f((low[:, None] + width * np.arange(1, parts)).ravel(), which.repeat(parts - 1))
        low += width * (values.reshape(len(which), -1) * start[:, None] > 0).cumprod(axis=1).sum(axis=1)
    return low + width / 2
