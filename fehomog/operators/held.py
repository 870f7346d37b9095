"""An operator with Du and u held fixed, as the cell problem sees it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fehomog.operators.base import Choice, Chooser, Fault, Operator, Terms, Values
from fehomog.operators.first_order import lower_part
from fehomog.support.checks import Array


class Held(Chooser):
    """M ↦ F(M, Du, u, y): an operator of second order, whose h takes in drift·Du - discount·u.

    `Du` and `u` may be set between solves. As ever, the sign is not applied to them.
    """

    def __init__(self, F: Operator, Du: Array, u: float) -> None:
        super().__init__(sign=F.sign, cell=F.cell, dim=F.dim, **F.coefficients)
        self.F, self.Du, self.u = F, Du, u
        self.matrices, self.needs_position, self.axes = F.matrices, F.needs_position, F.axes
        self.is_linear, self.one_shape, self.convex = F.is_linear, F.one_shape, F.convex

    def _point(self, count: int) -> tuple[Array, Array]:
        return np.broadcast_to(self.Du, (count, len(self.Du))), np.broadcast_to(self.u, count)

    def terms(self, M: Array, p: Values, level: Array | float | None, w: Array | None = None) -> Terms:
        """F's choice with its terms apart, at the gradient Du + w."""
        Du, u = self._point(len(M))
        return self.F.choose(M, Du if w is None else Du + w, u, p, level)

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        best = self.terms(M, p, level)
        lower = lower_part(best.drift, best.discount, *self._point(len(M)))
        return Choice(best.value, best.A, best.h + lower, best.control)

    def signed(self, drift: Array, discount: float) -> dict[str, Any]:
        """A result's p, u, b̄ and c̄, with the sign applied."""
        parts: dict[str, Any] = {"p": self.Du, "u": self.u, "b_bar": drift, "c_bar": discount}
        return {key: self.sign * part + 0.0 for key, part in parts.items()}

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        A, h = self.F.linear(control, p, dim)
        return A, h + lower_part(*self.F.lower_order(control, p, dim), *self._point(len(control)))

    def controls(self, dim: int, count: int, radius: float) -> Array:
        return self.F.controls(dim, count, max(radius, float(np.linalg.norm(self.Du))))

    def faults(self, p: Values) -> Iterator[Fault]:
        return self.F.faults(p)

    def tighten(self, M: Array, comm: Any) -> Array:
        return self.F.tighten(M, comm)


class Tilted(Held):
    """F(M, P + w, u, y), where w is the corrector's gradient: the operator of the effective Hamiltonian."""

    def __init__(self, F: Operator, dim: int, u: float) -> None:
        super().__init__(F, np.sqrt([0.3, 0.5, 0.7][:dim]), u)  # a P that hides no term, until one is set
        self.one_shape = F.is_linear  # otherwise the drift changes with w


def unwrapped(F: Operator) -> Operator:
    """The user's operator."""
    return F.F if isinstance(F, Held) else F
