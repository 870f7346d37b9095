"""Maxima of finitely many linear operators."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fehomog.operators.base import (
    Choice,
    Chooser,
    Fault,
    Terms,
    Values,
    argmax,
    is_constant,
    require_controls,
    scaled,
)
from fehomog.operators.first_order import declare, lower_part, sampled
from fehomog.operators.matrices import positive_definite
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest

_DEFINITE = "must be positive definite for the operator to be elliptic"
_KEYS = ["A", "h", "drift", "discount"]


class Finite(Chooser):
    """max_k A_k:M + drift_k·Du - discount_k·u + h_k. The control is the index k."""

    prefixes: Sequence[str] = ("",)
    """Of the names of each member's coefficients."""

    @property
    def count(self) -> int:
        return len(self.prefixes)

    def _declare(self, members: Mapping[str, Mapping[str, Any]], **common: Any) -> None:
        """Become the operator with these members, by prefix."""
        coefficients: dict[str, Any] = {}
        for prefix, member in members.items():
            coefficients |= {f"{prefix}A": member.get("A", 1.0), f"{prefix}h": member.get("h", 0.0)}
            lower = declare(self, prefix, member.get("drift"), member.get("discount"), common["dim"])
            coefficients |= lower
        Chooser.__init__(self, **common, **coefficients)
        self.prefixes, self.matrices = list(members), tuple(f"{prefix}A" for prefix in members)

    def members(self, p: Values) -> list[tuple[Array, Array]]:
        """The pairs (A_k, h_k)."""
        return [(p[f"{prefix}A"], p[f"{prefix}h"]) for prefix in self.prefixes]

    def best(self, candidates: list[Array]) -> tuple[Array, Array]:
        """The operator's value, given each member's, and the index of the member that has it."""
        return argmax(candidates, np.abs(candidates[0]))

    def _among(
        self, members: list[tuple[Array, Array]], sources: list[Array], M: Array, level: Array | float | None
    ) -> Choice:
        candidates = [scaled(A, h, M, level) for (A, _), h in zip(members, sources, strict=True)]
        if self.count == 1:
            return Choice(candidates[0], *members[0], np.zeros((len(M), 1)))
        value, index = self.best(candidates)
        return Choice(value, *_select(members, index), index[:, None].astype(float))

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        members = self.members(p)
        return self._among(members, [h for _, h in members], M, level)

    def choose(self, M: Array, Du: Array, u: Array, p: Values, level: Array | float | None = None) -> Terms:
        if not self.first_order:
            return super().choose(M, Du, u, p, level)
        members, lower = self.members(p), [sampled(p, prefix, *Du.shape) for prefix in self.prefixes]
        sources = [h + lower_part(*pair, Du, u) for (_, h), pair in zip(members, lower, strict=True)]
        value, A, h, control = self._among(members, sources, M, level)
        return Terms(value, A, *_select(lower, control[:, 0]), h, control)

    def _index(self, control: Array) -> Array:
        index = np.rint(control[:, 0])
        whole = (np.abs(control[:, 0] - index) < 1e-6) & (index >= 0) & (index < self.count)
        require_controls(whole & (control.shape[1] == 1), f"it is an index from 0 to {self.count - 1}")
        return index

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        return _select(self.members(p), self._index(control))

    def lower_order(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        lower = [sampled(p, prefix, len(control), dim) for prefix in self.prefixes]
        return _select(lower, self._index(control))

    def controls(self, dim: int, count: int, radius: float) -> Array:
        return np.arange(self.count, dtype=float)[:, None]

    def faults(self, p: Values) -> Iterator[Fault]:
        for name in self.matrices:
            yield name, ~positive_definite(p[name]), _DEFINITE
        for name in (f"{prefix}discount" for prefix in self.prefixes):
            if name in p:
                yield name, p[name] < 0, "must not be negative, or solutions need not be unique"

    def homogeneous(self, p: Values) -> bool:
        return is_constant(np.concatenate([h for _, h in self.members(p)]))


def _select(pairs: list[tuple[Array, Array]], index: Array) -> tuple[Array, Array]:
    """At each point the pair with its index. A pair is a matrix or a vector, and a scalar."""
    if len(pairs) == 1:
        return pairs[0]
    shape = pairs[0][0].shape
    first, second = np.moveaxis(np.empty((*shape[1:], len(index))), -1, 0), np.empty(len(index))
    for k, (first_k, second_k) in enumerate(pairs):
        chosen = index == k
        np.copyto(first, first_k, where=chosen.reshape(-1, *[1] * (len(shape) - 1)))
        np.copyto(second, second_k, where=chosen)
    return first, second


def read_members(key: str, controls: Any) -> dict[str, Mapping[str, Any]]:
    """A user's list of linear operators, by the prefix of their coefficients."""
    if not isinstance(controls, list | tuple) or not controls:
        raise InputError(f"{key}: expected a list of one or more tables {{A, h}}")
    members = {}
    for k, control in enumerate(controls):
        if isinstance(control, tuple) and len(control) == 2:
            control = {"A": control[0], "h": control[1]}
        if not isinstance(control, Mapping):
            raise InputError(
                f"{key}[{k}]: expected a table with the keys A and h, and maybe drift and discount"
            )
        for name in control.keys() - set(_KEYS):
            raise InputError(f"{key}[{k}].{name}: unknown key; {suggest(name, _KEYS)}")
        members[f"{key}[{k}]."] = control
    return members


class Linear(Finite):
    """A:M + drift·Du - discount·u + h."""

    kind = "linear"
    is_linear = one_shape = True

    def __init__(
        self,
        A: Any = 1.0,
        h: Any = 0.0,
        *,
        drift: Any = None,
        discount: Any = None,
        sign: int = 1,
        cell: Any = None,
        dim: Any = None,
    ):
        member = {"A": A, "h": h, "drift": drift, "discount": discount}
        self._declare({"": member}, sign=sign, cell=cell, dim=dim)


class Bellman(Finite):
    """The maximum of linear operators: `controls = [{"A": …, "drift": …, "discount": …, "h": …}, …]`.

    A control may also be a pair `(A, h)`.
    """

    kind = "bellman"

    def __init__(self, controls: Sequence[Any], *, sign: int = 1, cell: Any = None, dim: Any = None):
        self._declare(read_members("controls", controls), sign=sign, cell=cell, dim=dim)


class MaxLinear(Finite):
    """max(a0 A:M, (a0 + a1) A:M) + h."""

    kind = "max_linear"
    matrices = ("A",)
    prefixes = ("", "")
    one_shape = True

    def __init__(
        self,
        a0: Any,
        a1: Any,
        A: Any = 1.0,
        h: Any = 0.0,
        *,
        sign: int = 1,
        cell: Any = None,
        dim: Any = None,
    ):
        super().__init__(a0=a0, a1=a1, A=A, h=h, sign=sign, cell=cell, dim=dim)

    def members(self, p: Values) -> list[tuple[Array, Array]]:
        return [(a[:, None, None] * p["A"], p["h"]) for a in (p["a0"], p["a0"] + p["a1"])]

    def faults(self, p: Values) -> Iterator[Fault]:
        yield "a0", p["a0"] <= 0, "must be positive for the operator to be elliptic"
        yield "a1", p["a0"] + p["a1"] <= 0, "a0 + a1 must be positive for the operator to be elliptic"
        yield from super().faults(p)
