"""The one-dimensional operator with a quadratic nonlinearity."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fehomog.operators.base import Choice, Fault, Operator, Values, require_controls
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class Quadratic(Operator):
    """a M + b (M⁺)² - c in 1D, which is the supremum over α ≥ 0 of (a + 2bα) M - bα² - c."""

    kind = "quadratic"

    def __init__(self, a: Any, b: Any, c: Any = 0.0, *, sign: int = 1, cell: Any = None, dim: Any = None):
        if dim not in (None, 1):
            raise InputError(f"dim: the quadratic operator is one-dimensional, got dim = {dim}")
        super().__init__(a=a, b=b, c=c, sign=sign, cell=cell, dim=1)

    def evaluate(self, M: Array, p: Values) -> Choice:
        control = np.maximum(M[:, 0], 0.0)
        A, h = self.linear(control, p, 1)
        return Choice(A[:, 0, 0] * M[:, 0, 0] + h, A, h, control)

    def normalise(self, M: Array, p: Values, level: Array | float) -> Choice:
        a, target = p["a"], level + p["c"]
        root = 2 * target / (a + np.sqrt(a * a + 4 * p["b"] * np.maximum(target, 0.0)))
        return self.evaluate(root[:, None, None], p)._replace(value=M[:, 0, 0] - root)

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        require_controls(~(control < 0) & (control.shape[1] == 1), "it is one number α ≥ 0")
        alpha = control[:, 0]
        return (p["a"] + 2 * p["b"] * alpha)[:, None, None], -p["b"] * alpha**2 - p["c"]

    def controls(self, dim: int, count: int, radius: float) -> Array:
        return np.linspace(0.0, radius, count)[:, None]

    def faults(self, p: Values) -> Iterator[Fault]:
        yield "a", p["a"] <= 0, "must be positive for the operator to be elliptic"
        yield "b", p["b"] < 0, "must not be negative for the operator to be convex and elliptic"
