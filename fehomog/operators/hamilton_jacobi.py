"""Viscous Hamilton–Jacobi operators: quadratic and eikonal, with a flow and a potential."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fehomog.operators.base import Fault, Terms, Values, is_constant, require_controls, scaled
from fehomog.operators.bellman import Finite
from fehomog.operators.first_order import lower_part, sampled
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class HamiltonJacobi(Finite):
    """A:M + kinetic·|Du|² + speed·|Du| + drift·Du - discount·u + h, with kinetic ≥ 0 and speed ≥ 0.

    The control is the velocity that is added to the drift. Up to `speed` it is free, and an excess e
    costs e²/(4·kinetic).
    """

    kind = "hamilton_jacobi"
    one_shape = first_order = True

    def __init__(
        self,
        A: Any,
        kinetic: Any = 0.0,
        speed: Any = 0.0,
        drift: Any = 0.0,
        h: Any = 0.0,
        *,
        discount: Any = 0.0,
        sign: int = 1,
        cell: Any = None,
        dim: Any = None,
    ):
        member = {"A": A, "h": h, "drift": drift, "discount": discount}
        self._declare({"": member}, sign=sign, cell=cell, dim=dim, kinetic=kinetic, speed=speed)

    def choose(self, M: Array, Du: Array, u: Array, p: Values, level: Array | float | None = None) -> Terms:
        square = np.einsum("ni,ni->n", Du, Du)
        steer = np.divide(p["speed"], np.sqrt(square), out=np.zeros(len(M)), where=square > 0)
        control = (2 * p["kinetic"] + steer)[:, None] * Du
        drift, discount = self.lower_order(control, p, M.shape[-1])
        h = p["h"] - p["kinetic"] * square
        value = scaled(p["A"], h + lower_part(drift, discount, Du, u), M, level)
        return Terms(value, p["A"], drift, discount, h, control)

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        require_controls(control.shape[1] == dim, f"it is a velocity with {dim} components")
        excess, kinetic = np.maximum(np.linalg.norm(control, axis=1) - p["speed"], 0.0), p["kinetic"]
        require_controls((kinetic > 0) | (excess <= 1e-9 * p["speed"]), "its length is at most speed")
        return p["A"], p["h"] - np.divide(
            excess**2, 4 * kinetic, out=np.zeros(len(control)), where=kinetic > 0
        )

    def lower_order(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        drift, discount = sampled(p, "", len(control), dim)
        return drift + control, discount

    def controls(self, dim: int, count: int, radius: float) -> Array:
        raise InputError(
            "operator: the velocities of hamilton_jacobi differ from point to point, so they cannot be"
            " sampled, as a constant control, the monotone scheme and the linear programme need"
        )

    def faults(self, p: Values) -> Iterator[Fault]:
        yield from super().faults(p)
        for name in ("kinetic", "speed"):
            yield name, p[name] < 0, "must not be negative for the operator to be convex"

    def homogeneous(self, p: Values) -> bool:
        return is_constant(p["h"]) and not p["kinetic"].any()
