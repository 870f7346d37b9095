"""Interval arithmetic on arrays: the range of each operation of a `Form`, and of its partial derivatives.

Ends are not rounded outward. Rounding is monotone, so they hold what NumPy computes, to round-off.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

HUGE = 1e300  # stands for infinity, so that its product with 0 is 0


class Interval(NamedTuple):
    lo: Any
    hi: Any

    @property
    def least(self) -> Any:
        """The least magnitude."""
        return np.maximum(np.maximum(self.lo, -self.hi), 0)

    @property
    def most(self) -> Any:
        """The greatest magnitude."""
        return np.maximum(-self.lo, self.hi)

    def bounded(self, limit: float = HUGE) -> "Interval":
        """With its ends within ±`limit`. NaN becomes the widest end."""
        return Interval(np.fmin(np.fmax(self.lo, -limit), limit), np.fmax(np.fmin(self.hi, limit), -limit))

    def within(self, lo: Any, hi: Any) -> "Interval":
        return Interval(np.minimum(np.maximum(self.lo, lo), hi), np.minimum(np.maximum(self.hi, lo), hi))


type Ranges = tuple[Interval, *tuple[Interval | float, ...]]
"""An operation's range, and that of its derivative by each argument. Last arguments may be left out."""


def _hull(a: Any, b: Any) -> Interval:
    return Interval(np.minimum(a, b), np.maximum(a, b))


def _minus(a: Interval, b: Interval) -> Interval:
    return Interval(a.lo - b.hi, a.hi - b.lo)


def _negative(a: Interval) -> Interval:
    return Interval(-a.hi, -a.lo)


def _not(a: Interval) -> Interval:
    return Interval(1 - a.hi, 1 - a.lo)


def _times(a: Interval, b: Interval) -> Interval:
    if a.lo is a.hi or b.lo is b.hi:  # one is a number
        return _hull(a.lo * b.lo, a.hi * b.hi)
    p, q = _hull(a.lo * b.lo, a.lo * b.hi), _hull(a.hi * b.lo, a.hi * b.hi)
    return Interval(np.minimum(p.lo, q.lo), np.maximum(p.hi, q.hi))


def _raised(u: Interval, p: float) -> Interval:
    if p % 1:
        u = u.within(0, HUGE)
        return _hull(np.abs(u.lo) ** p, np.abs(u.hi) ** p).bounded()
    if p % 2 == 0:
        return _hull(u.least**p, u.most**p).bounded()
    if p > 0:
        return Interval(u.lo**p, u.hi**p).bounded()
    lo = np.where((u.lo < 0) & (u.hi >= 0), -HUGE, np.power(u.hi, p))
    return Interval(lo, np.where((u.lo <= 0) & (u.hi > 0), HUGE, np.power(u.lo, p))).bounded()


def _power(u: Interval, p: Interval) -> Ranges:
    return _raised(u, p.lo), _times(p, u if p.lo == 2 else _raised(u, p.lo - 1))


def _divide(a: Interval, b: Interval, inverse: Interval) -> Ranges:
    """True quotients keep whole numbers whole. The dependence on b is that on its `inverse`."""
    if b.lo is b.hi:
        return _hull(a.lo / np.float64(b.lo), a.hi / np.float64(b.lo)), inverse.lo
    p, q, wide = _hull(a.lo / b.lo, a.lo / b.hi), _hull(a.hi / b.lo, a.hi / b.hi), _times(a, inverse)
    lo = np.where(b.least > 0, np.minimum(p.lo, q.lo), wide.lo)
    return Interval(lo, np.where(b.least > 0, np.maximum(p.hi, q.hi), wide.hi)), inverse, 0.0, a


def _wave(function: np.ufunc, u: Interval) -> Interval:
    lo, hi = _hull(function(u.lo), function(u.hi))
    first, last = ((end - (np.pi / 2 if function is np.sin else 0)) / (2 * np.pi) for end in u)  # in turns
    crest, trough = (np.ceil(first - shift) <= last - shift for shift in (0, 0.5))
    return Interval(np.where(trough, -1.0, lo), np.where(crest, 1.0, hi))


def _rising(function: np.ufunc, u: Interval) -> Interval:
    return Interval(function(u.lo), function(u.hi))


def _even(function: Callable[[Any], Any], u: Interval) -> Interval:
    """For a function that is monotone in |u|."""
    return _hull(function(u.least), function(u.most))


def _log(u: Interval) -> Ranges:
    u = u.within(0, HUGE)
    return _rising(np.log, u), Interval(1 / np.abs(u.hi), 1 / np.abs(u.lo))


def _hypot(a: Interval, b: Interval) -> Ranges:
    r = Interval(np.hypot(a.least, b.least), np.hypot(a.most, b.most))
    return r, *(_times(u, _raised(r, -1)).within(-1, 1) for u in (a, b))


def _angle(y: Interval, x: Interval, r: Interval) -> Ranges:
    """arctan2 for y ≥ 0, where it is continuous but at the origin."""
    lo = np.arctan2(np.where(x.hi > 0, y.least, y.most), x.hi)
    hi = np.arctan2(np.where(x.lo < 0, y.least, y.most), x.lo)
    inverse = _raised(r, -2)
    return Interval(np.abs(lo), np.abs(hi)), _times(x, inverse), _times(_negative(y), inverse)


def _either(k: Interval, a: Interval, b: Interval) -> Interval:
    """a where k is 1, and b where it is 0."""
    lo = np.minimum(np.where(k.hi > 0, a.lo, HUGE), np.where(k.lo < 1, b.lo, HUGE))
    return Interval(lo, np.maximum(np.where(k.hi > 0, a.hi, -HUGE), np.where(k.lo < 1, b.hi, -HUGE)))


def _signs(k: Interval) -> Interval:
    return Interval(2 * k.lo - 1, 2 * k.hi - 1)


def _sign(k: Interval, s: Interval) -> Ranges:
    return (Interval(*(end * (s.most > 0) for end in _signs(k))),)


def _mod(k: Interval, a: Interval, b: Interval, s: Interval) -> Ranges:
    return _minus(a, _times(k, b)).within(np.minimum(b.lo, 0), np.maximum(b.hi, 0)), 1.0, _negative(k)


# A switch's rule takes the range of its branch first, and holds in the regions of those branches.
RULES: dict[str, Callable[..., Ranges]] = {
    "negative": lambda a: (_negative(a), -1.0),
    "add": lambda a, b: (Interval(a.lo + b.lo, a.hi + b.hi), 1.0, 1.0),
    "subtract": lambda a, b: (_minus(a, b), 1.0, -1.0),
    "multiply": lambda a, b: (_times(a, b), *(u.lo if u.lo is u.hi else u for u in (b, a))),
    "divide": _divide,
    "power": _power,
    "sin": lambda u: (_wave(np.sin, u), _wave(np.cos, u)),
    "cos": lambda u: (_wave(np.cos, u), _negative(_wave(np.sin, u))),
    "exp": lambda u: (both := _rising(np.exp, u), both),
    "log": _log,
    "sinh": lambda u: (_rising(np.sinh, u), _even(np.cosh, u)),
    "cosh": lambda u: (_even(np.cosh, u), _rising(np.sinh, u)),
    "tanh": lambda u: (_rising(np.tanh, u), _even(lambda x: np.cosh(x) ** -2, u)),
    "arctan": lambda u: (_rising(np.arctan, u), _even(lambda x: 1 / (1 + x * x), u)),
    "arcsin": lambda u, room: (_rising(np.arcsin, u.within(-1, 1)), _raised(room, -0.5)),
    "hypot": _hypot,
    "angle": _angle,
    "and": lambda a, b: (Interval(np.minimum(a.lo, b.lo), np.minimum(a.hi, b.hi)), b, a),
    "or": lambda a, b: (Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi)), _not(b), _not(a)),
    "where": lambda c, a, b: (_either(c, a, b), _minus(a, b), c, _not(c)),
    "positive": lambda k, s: (k,),
    "floor": lambda k, s: (k,),
    "sign": _sign,
    "abs": lambda k, s: (_either(k, s, _negative(s)).within(0, HUGE), _signs(k)),
    "mod": _mod,
    "minimum": lambda k, a, b, s: (_either(k, a, b).within(-HUGE, np.minimum(a.hi, b.hi)), k, _not(k)),
    "maximum": lambda k, a, b, s: (_either(k, a, b).within(np.maximum(a.lo, b.lo), HUGE), k, _not(k)),
}
