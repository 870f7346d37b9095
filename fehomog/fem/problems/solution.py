"""A discrete solution of the cell problem."""

import math
from dataclasses import dataclass

import numpy as np

from fehomog.fem.scheme.equations import Measure
from fehomog.fem.scheme.policy import State
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array

MAX_NEGATIVE_MASS = 0.05


@dataclass(frozen=True, eq=False)
class Solution:
    """The corrector and the invariant measure at one Q, on one space."""

    space: Space
    Q: Array
    state: State
    measure: Measure
    value: float
    """c, corrected by the residual weighted with ζ. Its error is of second order in the residuals."""
    residual: float  # of the primal problem, relative
    defect: float  # relative to the size of the Hessian
    hessian_size: float
    steps: int
    linear_steps: int
    failure: str | None
    held: tuple[Array, float] | None = None
    """Du and u, if the operator has first-order terms."""

    @property
    def sound(self) -> bool:
        """Whether the solves converged, to something like a probability measure."""
        return self.plausible and not self.underway

    @property
    def plausible(self) -> bool:
        """Likewise, but perhaps with diffusion added."""
        return not self.failure and self.measure.negative_mass <= MAX_NEGATIVE_MASS

    @property
    def underway(self) -> bool:
        """Whether continuation stopped short of the operator, at a point that a finer mesh can go on from."""
        return self.state.share < 1

    @property
    def quantity(self) -> Array | float:
        """What the error estimate and the tolerance are for."""
        return self.value

    @property
    def gradient(self) -> Array:
        """The value's derivative in the point `Q`."""
        return self.measure.A

    @property
    def slopes(self) -> Array:
        """All the means that are handed out with one error: Ā, then b̄ and c̄ if there are such."""
        A, drift = self.measure.A.ravel(), self.measure.drift
        return A if drift is None else np.concatenate([A, drift, [self.measure.discount]])

    @property
    def slope_size(self) -> float:
        """What their error is relative to."""
        return math.hypot(np.linalg.norm(self.measure.A), self.measure.drift_size, self.measure.discount)

    def _lower(self) -> tuple[float, float]:
        """b̄·Du - c̄u, and its size without cancellation."""
        if self.held is None or self.measure.drift is None:
            return 0.0, 0.0
        (Du, u), drift, discount = self.held, self.measure.drift, self.measure.discount
        size = np.linalg.norm(drift) * np.linalg.norm(Du) + abs(discount * u)
        return float(drift @ Du - discount * u), float(size)

    @property
    def dual(self) -> float:
        """Ā:Q + b̄·Du - c̄u + h̄. It differs from the value at first order in the adjoint residual."""
        return float(np.vdot(self.gradient, self.Q) + self._lower()[0] + self.measure.h)

    @property
    def plane(self) -> tuple[Array, float]:
        """Ā and h̄, moved within their own error so that they give the value at Q."""
        A, h, gap = self.gradient, self.measure.h, self.value - self.dual
        if (length := np.linalg.norm(self.Q)) * np.linalg.norm(A) * self.measure.residual > abs(gap) / 10:
            return A + gap / length * (self.Q / length), h
        return A, h + gap

    @property
    def scale(self) -> float:
        """|Ā||Q| + |b̄||Du| + |c̄u| + |h̄|, which tolerances are relative to."""
        size = np.linalg.norm(self.gradient) * np.linalg.norm(self.Q)
        return float(size + self._lower()[1] + abs(self.measure.h))

    def exhausted(self, tol: float, spread: float) -> bool:
        """Whether round-off alone stands in the way of `tol`, given the `spread` of the last values."""
        return tol < 1e-13 and spread <= self.noise

    @property
    def noise(self) -> float:
        """The round-off in the value."""
        return 2e-14 * (self.scale + self.measure.h_size)
