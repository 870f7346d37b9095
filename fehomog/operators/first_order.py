"""Operators that depend on Du and u as well, and the protocol for users' own."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fehomog.operators.base import Operator, Terms, Values, by_root, shaped
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class FirstOrderOperator(Operator):
    """F(M, Du, u, y) = sup_α { A:M + drift·Du - discount·u + h }, with discount ≥ 0.

    To define one, subclass this and write `evaluate`. Set `discounted = True` if F depends on u, and
    `convex = False` for a game. Everything else is as for `Operator`.
    """

    first_order = True
    vectors: tuple[str, ...] = ()
    """The names of the coefficients that are lists by axis. They reach `evaluate` with shape (N, d)."""

    def __init__(self, *, sign: int = 1, cell: Any = None, dim: int | None = None, **coefficients: Any):
        for name in (name for name in self.vectors if name in coefficients):
            coefficients |= components(self, name, coefficients.pop(name), dim)
        super().__init__(sign=sign, cell=cell, dim=dim, **coefficients)

    def evaluate(self, M: Array, Du: Array, u: Array, p: Values) -> tuple[Any, ...]:  # type: ignore[override]
        """F at M, Du and u, and its maximiser: `(value, A, drift, discount, h, control)`.

        M has shape (N, d, d), Du (N, d) and u (N,). A, drift and -discount are the derivatives of F.
        """
        raise InputError(f"operator: {type(self).__name__} must define evaluate(self, M, Du, u, p)")

    def with_vectors(self, p: Values, count: int, dim: int) -> Values:
        """`p` with each of `vectors` in one piece. `evaluate` gets that; other methods may ask for it."""
        return {**p, **{name: vector(p, name, count, dim) for name in self.vectors}}

    def choose(self, M: Array, Du: Array, u: Array, p: Values, level: Array | float | None = None) -> Terms:
        p = self.with_vectors(p, *Du.shape)
        if level is None:
            return self._checked(M, Du, u, p)
        return by_root(lambda shifted: self._checked(shifted, Du, u, p), M, level)

    def _checked(self, M: Array, Du: Array, u: Array, p: Values) -> Terms:
        answer, name = self.evaluate(M, Du, u, p), type(self).__name__
        try:
            value, A, drift, discount, h, control = answer
            value, A, h, control = shaped(M, value, A, h, control)
            drift = np.broadcast_to(np.asarray(drift, dtype=float), Du.shape)
            discount = np.broadcast_to(np.asarray(discount, dtype=float), len(M))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"operator: {name}.evaluate must return (value, A, drift, discount, h, control) with shapes"
                f" (N,), (N, d, d), (N, d), (N,), (N,) and (N,) or (N, m): {error}"
            ) from error
        if (discount < 0).any():
            raise InputError(f"discount: must not be negative, but {name} gave {discount.min():g}")
        if not self.discounted and discount.any():
            raise InputError(f"discount: {name} gave one, so it must set discounted = True")
        return Terms(value, A, drift, discount, h, control)


def lower_part(drift: Array, discount: Array, Du: Array, u: Array) -> Array:
    """drift·Du - discount·u."""
    return np.einsum("ni,ni->n", drift, Du) - discount * u


def declare(F: Operator, prefix: str, drift: Any, discount: Any, dim: Any) -> dict[str, Any]:
    """The coefficients for a user's drift and discount, which F now declares. A plain 0 is no term."""
    coefficients = {} if _absent(drift) else components(F, f"{prefix}drift", drift, dim)
    if not _absent(discount):
        coefficients[f"{prefix}discount"], F.discounted = discount, True
    F.first_order |= bool(coefficients)
    return coefficients


def sampled(p: Values, prefix: str, count: int, dim: int) -> tuple[Array, Array]:
    """The values of what `declare` returned."""
    return vector(p, f"{prefix}drift", count, dim), p.get(f"{prefix}discount", np.broadcast_to(0.0, count))


def vector(p: Values, name: str, count: int, dim: int) -> Array:
    """The values of a list by axis, with shape (N, d); zero if there is none."""
    if f"{name}[0]" not in p:
        return np.broadcast_to(0.0, (count, dim))
    if f"{name}[{dim - 1}]" not in p or f"{name}[{dim}]" in p:
        raise InputError(f"{name}: expected a list of {dim} coefficients, since the problem is {dim}D")
    return np.array([p[f"{name}[{i}]"] for i in range(dim)]).T


def components(F: Operator, name: str, spec: Any, dim: Any) -> dict[str, Any]:
    """A list by axis, or a table of such by phase, as one scalar coefficient for each axis."""
    parts = _by_axis(name, spec, dim)
    if F.axes not in (None, len(parts)):
        raise InputError(f"{name}: has {len(parts)} components, but one before it has {F.axes}")
    F.axes = len(parts)
    return {f"{name}[{i}]": part for i, part in enumerate(parts)}


def _absent(spec: Any) -> bool:
    return spec is None or (isinstance(spec, Real) and spec == 0)


def _by_axis(name: str, spec: Any, dim: Any) -> list[Any]:
    if is_dataclass(spec) and isinstance(table := getattr(spec, "values", None), Mapping):  # with its cell
        return [replace(spec, values=part) for part in _by_axis(name, table, dim)]  # type: ignore[type-var]
    if isinstance(spec, Mapping):
        rows = {phase: _by_axis(name, row, dim) for phase, row in spec.items() if not _absent(row)}
        if len(sizes := {len(row) for row in rows.values()}) != 1:
            raise InputError(f"{name}: every phase needs a list with one coefficient for each axis")
        return [
            {phase: rows[phase][i] if phase in rows else 0.0 for phase in spec} for i in range(min(sizes))
        ]
    parts = spec.tolist() if isinstance(spec, np.ndarray) else spec
    if isinstance(parts, list | tuple) and 1 <= len(parts) <= 3:
        return list(parts)
    if dim == 1:
        return [parts]
    raise InputError(
        f"{name}: expected a list with one coefficient for each axis, or a table of such by phase"
    )
