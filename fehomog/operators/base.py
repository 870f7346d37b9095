"""What every operator is, and the protocol for users' own."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fehomog.operators.matrices import contract, trace
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

type Values = Mapping[str, Array]
"""Coefficient values at N points, by name: shape (N,), or (N, d, d) for a matrix."""

type Fault = tuple[str, Array, str]
"""A coefficient's name, a mask of the points where it is inadmissible, and the rule it breaks."""

KINDS: dict[str, type["Operator"]] = {}
"""The operators that a problem file can name."""

_TRUSTED = 4  # scalar Newton steps before the root is bracketed; most operators need no more


class Choice(NamedTuple):
    """The best control at N points, and what it gives."""

    value: Array  # (N,)
    A: Array  # (N, d, d)
    h: Array  # (N,)
    control: Array  # (N, m)


class Terms(NamedTuple):
    """A `Choice` with first-order terms: F = A:M + drift·Du - discount·u + h."""

    value: Array  # (N,)
    A: Array  # (N, d, d)
    drift: Array  # (N, d)
    discount: Array  # (N,)
    h: Array  # (N,)
    control: Array  # (N, m)


class Operator:
    """A uniformly elliptic operator F(M, y) = sup_α { A(y, α):M + h(y, α) }, or a game if not `convex`.

    To define one, subclass this and write `evaluate`; every other method is optional. Keywords of
    the constructor become coefficients, and their values reach the methods in `p`.

    Args:
        sign: With -1 the operator is F(-M, y), or F(-M, -Du, -u, y). Solvers apply it: no method sees it.
        cell: The microstructure whose phases the coefficients' tables refer to.
        dim: The dimension, where neither Q, the domain nor the microstructure gives it.
    """

    kind: ClassVar[str | None] = None
    """The name in problem files."""
    matrices: tuple[str, ...] = ()
    """The names of the coefficients that are symmetric matrices."""
    is_linear: bool = False
    """Whether there is only one control."""
    one_shape: bool = False
    """Whether, at each point, the matrices A of all controls are multiples of one another."""
    needs_position: bool = False
    """Whether `p["y"]` is to hold the points themselves, with shape (N, d)."""
    convex: bool = True
    """If not, `evaluate` returns F with its derivative A, and h = F - A:M."""
    first_order: bool = False
    """Whether F depends on Du or u. Only `choose` then evaluates it: `maximise` and `normalise` refuse."""
    discounted: bool = False
    """Whether F depends on u."""
    axes: int | None = None
    """The number of components of the drift, which fixes the dimension."""

    def __init__(self, *, sign: int = 1, cell: Any = None, dim: int | None = None, **coefficients: Any):
        if checks.number("sign", sign) not in (1, -1):
            raise InputError(f"sign: must be 1 or -1, got {sign}")
        self.sign = int(sign)
        self.cell = cell
        self.dim = None if dim is None else checks.integer("dim", dim, 1, 3)
        self.coefficients = coefficients

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("kind"):
            KINDS[str(cls.kind)] = cls

    def on(self, cell: Any) -> Self:
        """A copy of this operator on the microstructure `cell`."""
        other = copy.copy(self)
        other.cell = cell
        return other

    def evaluate(self, M: Array, p: Values) -> tuple[Array, Array, Array, Array]:
        """F at the Hessians `M`, of shape (N, d, d), and its maximiser: `(value, A, h, control)`."""
        raise InputError(f"operator: {type(self).__name__} must define evaluate(self, M, p)")

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        """`(A, h)` for the given controls, of shape (N, m). Needed to evaluate a given policy."""
        raise InputError(f"operator: {type(self).__name__} must define linear(self, control, p, dim)")

    def lower_order(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        """`(drift, discount)` for the given controls, which completes `linear`."""
        if self.first_order:
            raise InputError(
                f"operator: {type(self).__name__} must define lower_order(self, control, p, dim)"
            )
        return np.broadcast_to(0.0, (len(control), dim)), np.broadcast_to(0.0, len(control))

    def controls(self, dim: int, count: int, radius: float) -> Array:
        """A finite sample, of shape (K, m), of the control set. Needed by methods that try them all.

        `count` is the number of samples along each continuous parameter. `radius` bounds the size
        of the Hessians, and matters only if the control set is unbounded.
        """
        raise InputError(f"operator: {type(self).__name__} must define controls(self, dim, count, radius)")

    def faults(self, p: Values) -> Iterator[Fault]:
        """The conditions on the coefficients that make the operator convex and elliptic."""
        return iter(())

    def homogeneous(self, p: Values) -> bool:
        """Whether F - h is positively homogeneous of degree one in (M, Du, u), for one constant h."""
        return False

    def tighten(self, M: Array, comm: Any) -> Array:
        """For an operator that is itself computed: make it accurate at the Hessians `M`. Collective.

        Returns the error that is left at each. An operator given by a formula has none.
        """
        return np.zeros(len(M))

    def maximise(self, M: Array, p: Values) -> Choice:
        """`evaluate`, with its answer checked and broadcast to full shape."""
        require_second_order(self, "this job")
        answer = self.evaluate(M, p)
        try:
            value, A, h, control = answer
            return Choice(*shaped(M, value, A, h, control))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"operator: {type(self).__name__}.evaluate must return (value, A, h, control) with shapes"
                f" (N,), (N, d, d), (N,) and (N,) or (N, m): {error}"
            ) from error

    def normalise(self, M: Array, p: Values, level: Array | float) -> Choice:
        """G = sup_α γ(A:M + h - level), with γ = d / tr A, and its maximiser, whose A and h are unscaled.

        G = d·t, where F(M - tI) = level. Override this where a closed form exists.
        """
        return by_root(lambda shifted: self.maximise(shifted, p), M, level)

    def choose(self, M: Array, Du: Array, u: Array, p: Values, level: Array | float | None = None) -> Terms:
        """Any operator at M, Du of shape (N, d) and u of shape (N,): F, or with a `level` G."""
        best = self.maximise(M, p) if level is None else self.normalise(M, p, level)
        drift, discount = np.broadcast_to(0.0, M.shape[:2]), np.broadcast_to(0.0, len(M))
        return Terms(best.value, best.A, drift, discount, best.h, best.control)


def shaped(M: Array, *parts: Any) -> tuple[Array, Array, Array, Array]:
    """A user's value, A, h and control, at full shape. Raises TypeError or ValueError."""
    value, A, h, control = (np.asarray(part, dtype=float) for part in parts)
    count = len(M)
    if control.ndim < 2:
        control = np.broadcast_to(control, count)[:, None]
    flat = control.reshape(count, int(np.prod(control.shape[1:])))
    if A.ndim < 2:
        raise ValueError("A is not a matrix")
    return np.broadcast_to(value, count), np.broadcast_to(A, M.shape), np.broadcast_to(h, count), flat


def by_root[C: (Choice, Terms)](F: Callable[[Array], C], M: Array, level: Array | float) -> C:
    """The choice at the root t of F(M - tI) = level, with the value d·t.

    The equation is decreasing in t. If it is convex, Newton's method rises to its root; if not it may
    cycle, so a step that leaves the bracket, or fails to shrink, gives way to bisection.
    """
    dim = M.shape[-1]
    t, last = np.zeros(len(M)), np.full(len(M), np.inf)
    low, high = -last, last
    size = np.sqrt(contract(M, M))
    for count in range(200):
        best = F(M - t[:, None, None] * np.eye(dim))
        slope = trace(best.A)
        if not (slope > 0).all():
            return best  # not elliptic: the caller knows the points, and reports where
        step = (best.value - level) / slope
        small = 1e-14 * (size + np.abs(t + step) + (np.abs(best.h) + np.abs(level)) / slope)
        if count >= _TRUSTED:
            low, high = np.where(step > 0, t, low), np.where(step < 0, t, high)
            bad = (t + step <= low) | (t + step >= high) | (np.abs(step) > last / 2)
            bad &= np.isfinite(high - low) & (np.abs(step) > small)
            step[bad] = (low[bad] + high[bad]) / 2 - t[bad]
        t, last = t + step, np.abs(step)
        if not (last > small).any():
            break
    return best._replace(value=dim * t)


def require_second_order(F: Operator, who: str) -> None:
    """Refuse first-order terms on behalf of a job or method that cannot take them."""
    if F.first_order:
        raise InputError(f"operator: {who} cannot take first-order terms (a drift or a discount)")


def require_convex(F: Operator, who: str) -> None:
    """Refuse a game on behalf of what rests on convexity."""
    if not F.convex:
        raise InputError(f"operator: {who} needs a convex operator, and {type(F).__name__} is not convex")


class Chooser(Operator):
    """An operator that can maximise the plain and the normalised gain by the same search."""

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        """The maximum of `scaled` over the controls."""
        raise NotImplementedError

    def evaluate(self, M: Array, p: Values) -> Choice:
        require_second_order(self, "this job")
        return self._choose(M, p, None)

    def normalise(self, M: Array, p: Values, level: Array | float) -> Choice:
        require_second_order(self, "this job")
        return self._choose(M, p, level)


def scaled(A: Array, h: Array, M: Array, level: Array | float | None) -> Array:
    """γ(A:M + h - level), which `normalise` maximises; with no level, A:M + h, which `evaluate` does."""
    if level is None:
        return contract(A, M) + h
    return (contract(A, M) + (h - level)) * (M.shape[-1] / trace(A))


def argmax(candidates: list[Array], size: Array) -> tuple[Array, Array]:
    """The pointwise maximum and its index. A tie, to round-off in `size`, goes to the first."""
    value, index = candidates[0], np.zeros(len(size), dtype=np.intp)
    slack = 1e-13 * size
    for k, candidate in enumerate(candidates[1:], 1):
        index[candidate > value + slack] = k
        value = np.maximum(value, candidate)
    return value, index


def is_constant(values: Array) -> bool:
    """Whether a coefficient has one value at all the points."""
    return bool((values == values[:1]).all())


def require_controls(ok: Array | bool, rule: str) -> None:
    """Refuse a given policy that leaves the control set: its value would be no lower bound."""
    if not np.all(ok):
        raise InputError(f"policy: outside the control set; {rule}")
