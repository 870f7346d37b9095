"""Maxima of finitely many linear operators."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fehomog.operators.base import (
    Choice,
    Chooser,
    Fault,
    Values,
    argmax,
    is_constant,
    require_controls,
    scaled,
)
from fehomog.operators.matrices import empty, positive_definite
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest

_DEFINITE = "must be positive definite for the operator to be elliptic"


class _Finite(Chooser):
    """max_k A_k:M + h_k. The control is the index k."""

    count: int

    def members(self, p: Values) -> list[tuple[Array, Array]]:
        """The pairs (A_k, h_k)."""
        raise NotImplementedError

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        members = self.members(p)
        candidates = [scaled(A, h, M, level) for A, h in members]
        if self.count == 1:
            return Choice(candidates[0], *members[0], np.zeros((len(M), 1)))
        value, index = argmax(candidates, np.abs(candidates[0]))
        return Choice(value, *_select(members, index), index[:, None].astype(float))

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        index = np.rint(control[:, 0])
        whole = (np.abs(control[:, 0] - index) < 1e-6) & (index >= 0) & (index < self.count)
        require_controls(whole & (control.shape[1] == 1), f"it is an index from 0 to {self.count - 1}")
        return _select(self.members(p), index)

    def controls(self, dim: int, count: int, radius: float) -> Array:
        return np.arange(self.count, dtype=float)[:, None]

    def faults(self, p: Values) -> Iterator[Fault]:
        for name in self.matrices:
            yield name, ~positive_definite(p[name]), _DEFINITE

    def homogeneous(self, p: Values) -> bool:
        return is_constant(np.concatenate([h for _, h in self.members(p)]))


def _select(members: list[tuple[Array, Array]], index: Array) -> tuple[Array, Array]:
    A, h = empty(*members[0][0].shape[:2]), np.empty(len(index))
    for k, (A_k, h_k) in enumerate(members):
        chosen = index == k
        np.copyto(A, A_k, where=chosen[:, None, None])
        np.copyto(h, h_k, where=chosen)
    return A, h


class Linear(_Finite):
    """A:M + h."""

    kind = "linear"
    matrices = ("A",)
    count = 1
    is_linear = one_shape = True

    def __init__(self, A: Any = 1.0, h: Any = 0.0, *, sign: int = 1, cell: Any = None, dim: Any = None):
        super().__init__(A=A, h=h, sign=sign, cell=cell, dim=dim)

    def members(self, p: Values) -> list[tuple[Array, Array]]:
        return [(p["A"], p["h"])]


class Bellman(_Finite):
    """max_k A_k:M + h_k, for `controls = [{"A": …, "h": …}, …]` or a list of pairs `(A, h)`."""

    kind = "bellman"

    def __init__(self, controls: Sequence[Any], *, sign: int = 1, cell: Any = None, dim: Any = None):
        if not isinstance(controls, list | tuple) or not controls:
            raise InputError("controls: expected a list of one or more tables {A, h}")
        coefficients = {}
        for k, control in enumerate(controls):
            if isinstance(control, tuple) and len(control) == 2:
                control = {"A": control[0], "h": control[1]}
            if not isinstance(control, Mapping):
                raise InputError(f"controls[{k}]: expected a table with the keys A and h")
            for key in control.keys() - {"A", "h"}:
                raise InputError(f"controls[{k}].{key}: unknown key; {suggest(key, ['A', 'h'])}")
            coefficients[f"controls[{k}].A"] = control.get("A", 1.0)
            coefficients[f"controls[{k}].h"] = control.get("h", 0.0)
        super().__init__(sign=sign, cell=cell, dim=dim, **coefficients)
        self.count = len(controls)
        self.matrices = tuple(name for name in coefficients if name.endswith("A"))

    def members(self, p: Values) -> list[tuple[Array, Array]]:
        return [(p[f"controls[{k}].A"], p[f"controls[{k}].h"]) for k in range(self.count)]


class MaxLinear(_Finite):
    """max(a0 A:M, (a0 + a1) A:M) + h."""

    kind = "max_linear"
    matrices = ("A",)
    count = 2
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
