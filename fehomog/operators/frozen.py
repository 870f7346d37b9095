"""Linear operators that arise from a nonlinear one by fixing its policy."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fehomog.operators.base import Choice, Chooser, Fault, Operator, Terms, Values, scaled
from fehomog.operators.first_order import lower_part
from fehomog.operators.held import Held
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class _OnePolicy(Chooser):
    is_linear = one_shape = True

    def __init__(self, F: Operator, **extra: Any) -> None:
        super().__init__(sign=F.sign, cell=F.cell, dim=F.dim, **F.coefficients, **extra)
        self._F, self.matrices, self.needs_position = F, F.matrices, F.needs_position
        self.first_order, self.discounted, self.axes = F.first_order, F.discounted, F.axes
        self.convex = F.convex  # whether its plane is a bound on F̄

    def policy(self, M: Array, p: Values) -> tuple[Array, ...]:
        """A, the drift, the discount, h and the control at the points. `M` gives only the shape."""
        raise NotImplementedError

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        A, _, _, h, control = self.policy(M, p)
        A, h = np.broadcast_to(A, M.shape), np.broadcast_to(h, len(M))
        return Choice(scaled(A, h, M, level), A, h, control)

    def choose(self, M: Array, Du: Array, u: Array, p: Values, level: Array | float | None = None) -> Terms:
        A, drift, discount, h, control = self.policy(M, p)
        A, drift = np.broadcast_to(A, M.shape), np.broadcast_to(drift, Du.shape)
        discount, h = np.broadcast_to(discount, len(M)), np.broadcast_to(h, len(M))
        value = scaled(A, h + lower_part(drift, discount, Du, u), M, level)
        return Terms(value, A, drift, discount, h, control)

    def faults(self, p: Values) -> Iterator[Fault]:
        return self._F.faults(p)


class Frozen(_OnePolicy):
    """F with a given control, whose `components` are coefficients like any other."""

    def __init__(self, F: Operator, components: Sequence[Any]) -> None:
        if not components:
            raise InputError("policy: is empty")
        self.names = [f"policy[{i}]" for i in range(len(components))]
        super().__init__(F, **dict(zip(self.names, components, strict=True)))

    def policy(self, M: Array, p: Values) -> tuple[Array, ...]:
        control = np.stack([p[name] for name in self.names], axis=1)
        A, h = self._F.linear(control, p, M.shape[-1])
        return A, *self._F.lower_order(control, p, M.shape[-1]), h, control


class Linearized(_OnePolicy):
    """F with the control that is best for the Hessian `Q`, with `Du` and `u`, at every point."""

    def __init__(self, F: Operator, Q: Array, Du: Array, u: float) -> None:
        super().__init__(F)
        self._Q, self._held = Q, Held(F, Du, u)

    def policy(self, M: Array, p: Values) -> tuple[Array, ...]:
        return self._held.terms(np.tile(self._Q, (len(M), 1, 1)), p, None)[1:]
