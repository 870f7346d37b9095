"""Operators that depend on the eigenvalues of the Hessian."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fehomog.operators.base import Choice, Chooser, Fault, Values, argmax, require_controls
from fehomog.operators.matrices import directions, flat, shifted, top_eigenpair, trace
from fehomog.support.checks import Array


class _Spectral(Chooser):
    """sup (aI + bP):M over the matrices 0 ⪯ P ⪯ I with tr P ≤ rank.

    The control is P, row by row. A given policy may instead be a vector v, which stands for v⊗v.
    """

    def weights(self, p: Values) -> tuple[Array, Array]:
        """a and b."""
        raise NotImplementedError

    def rank(self, dim: int) -> int:
        """The largest trace of a control."""
        raise NotImplementedError

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        a, b = self.weights(p)
        dim, total = M.shape[-1], trace(M)
        # Entry j - 1: the sum of the j largest eigenvalues, and the projector on their eigenvectors.
        tops = [top_eigenpair(M)]
        if self.rank(dim) == 3:
            least, projector = top_eigenpair(-M)
            tops.append((total + least, np.eye(3) - projector))
        if self.rank(dim) > 1:
            tops.append((total, np.broadcast_to(np.eye(dim), M.shape)))
        base = a * total - (0.0 if level is None else level)
        candidates = [base, *(base + b * part for part, _ in tops)]
        if level is not None:
            candidates = [value / (a + b * (j / dim) if j else a) for j, value in enumerate(candidates)]
        value, index = argmax(candidates, np.abs(candidates[0]))
        index[b == 0] = 0  # the control has no effect here
        P = tops[0][1]
        P *= (index == 1)[:, None, None]
        for j, (_, projector) in enumerate(tops[1:], 2):
            np.copyto(P, projector, where=(index == j)[:, None, None])
        return Choice(value, shifted(a, b, P), np.broadcast_to(0.0, len(M)), flat(P))

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        rule = f"it is a vector of length at most 1, or a matrix 0 ⪯ P ⪯ I with tr P ≤ {self.rank(dim)}"
        require_controls(control.shape[1] in (dim, dim * dim), rule)
        if control.shape[1] == dim * dim:
            P = control.reshape(-1, dim, dim)
            P = (P + P.swapaxes(1, 2)) / 2
        else:
            P = control[:, :, None] * control[:, None, :]
        excess = np.maximum(top_eigenpair(-P)[0], top_eigenpair(P)[0] - 1)
        require_controls(np.maximum(excess, trace(P) - self.rank(dim)) < 1e-9, rule)
        return shifted(*self.weights(p), P), np.zeros(len(P))

    def controls(self, dim: int, count: int, radius: float) -> Array:
        v = directions(dim, count)
        lines = v[:, :, None] * v[:, None, :]
        sample = [np.zeros((1, dim, dim)), lines]
        if self.rank(dim) == 3:
            sample.append(np.eye(3) - lines)
        if self.rank(dim) > 1:
            sample.append(np.eye(dim)[None])
        return flat(np.concatenate(sample))

    def homogeneous(self, p: Values) -> bool:
        return True


class Pucci(_Spectral):
    """a tr M + b λmax(M)⁺, with a > 0 and b ≥ 0."""

    kind = "pucci"

    def __init__(self, a: Any, b: Any, *, sign: int = 1, cell: Any = None, dim: Any = None):
        super().__init__(a=a, b=b, sign=sign, cell=cell, dim=dim)

    def weights(self, p: Values) -> tuple[Array, Array]:
        return p["a"], p["b"]

    def rank(self, dim: int) -> int:
        return 1

    def faults(self, p: Values) -> Iterator[Fault]:
        yield "a", p["a"] <= 0, "must be positive for the operator to be elliptic"
        yield "b", p["b"] < 0, "must not be negative for the operator to be convex and elliptic"


class PucciMax(_Spectral):
    """Pucci's maximal operator, upper Σλ⁺ - lower Σλ⁻, with 0 < lower ≤ upper."""

    kind = "pucci_max"

    def __init__(self, lower: Any, upper: Any, *, sign: int = 1, cell: Any = None, dim: Any = None):
        super().__init__(lower=lower, upper=upper, sign=sign, cell=cell, dim=dim)

    def weights(self, p: Values) -> tuple[Array, Array]:
        return p["lower"], p["upper"] - p["lower"]

    def rank(self, dim: int) -> int:
        return dim

    def faults(self, p: Values) -> Iterator[Fault]:
        yield "lower", p["lower"] <= 0, "must be positive for the operator to be elliptic"
        yield "upper", p["upper"] < p["lower"], "must be at least lower for a convex, elliptic operator"
