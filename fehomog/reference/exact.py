"""The exact solution of a cell problem whose coefficients vary along one direction."""

from collections.abc import Callable
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from fehomog.support.checks import Array

type Profile = Callable[[ArrayLike], Array]
"""A function of period 1 of the coordinate t across the layers, vectorised over t."""


@dataclass(frozen=True, eq=False)
class Exact:
    """F̄(Q) for a laminate, with the fields that attain it as functions of t = y·normal.

    Attributes:
        value: F̄(Q).
        gradient: ∂F̄/∂Q, with the operator's sign included. At a corner of F̄ it is a subgradient.
        control: The optimal control, with shape `t.shape + (m,)`.
        measure: The density of its invariant measure, with mean 1.
        curvature: s, with mean 0, where the corrector's Hessian is s e⊗e for the unit normal e.
        b_bar: With first-order terms, ∂F̄/∂p, and `c_bar` is -∂F̄/∂u.
    """

    value: float
    gradient: Array
    control: Profile = field(repr=False)
    measure: Profile = field(repr=False)
    curvature: Profile = field(repr=False)
    b_bar: Array | None = None
    c_bar: float | None = None
