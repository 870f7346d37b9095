"""Where many functions of one variable change sign, all at once."""

from collections.abc import Callable

import numpy as np

from fehomog.support.checks import Array

_PRECISION = 1e-14


def sign_changes(f: Callable[[Array, Array], Array], start: Array, end: Array, opaque: Array) -> Array:
    """The t in [0, 1] at which `f(t, which)` passes from the sign of `start` to that of `end`.

    The Illinois method, with bisection where it is slow or only the sign is known.
    """
    roots, todo = np.empty(len(start)), np.arange(len(start))
    a, b, fa, fb = np.zeros(len(start)), np.ones(len(start)), start, end
    for step in range(200):
        if not len(todo):
            break
        halve = opaque[todo] | (step > 8 and step % 2 == 1)
        t = b + (a - b) * np.where(halve, 0.5, fb / (fb - fa))
        roots[todo], value = t, f(t, todo)
        passed = np.sign(value) != np.sign(fb)
        a, fa, b, fb = np.where(passed, b, a), np.where(passed, fb, fa / 2), t, value
        going = (np.abs(a - b) > _PRECISION) & (
            np.abs(fb) > _PRECISION * np.minimum(abs(start), abs(end))[todo]
        )
        todo, a, b, fa, fb = (part[going] for part in (todo, a, b, fa, fb))
    return roots
