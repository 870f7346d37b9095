"""A discrete solution of the cell problem."""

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

    @property
    def sound(self) -> bool:
        """Whether the solves converged, to something like a probability measure."""
        return not self.failure and self.measure.negative_mass <= MAX_NEGATIVE_MASS

    @property
    def dual(self) -> float:
        """Ā:Q + h̄. It differs from the value at first order in the adjoint residual."""
        return float(np.vdot(self.measure.A, self.Q) + self.measure.h)

    @property
    def plane(self) -> tuple[Array, float]:
        """Ā and h̄, moved within their own error so that they give the value at Q."""
        A, h, gap = self.measure.A, self.measure.h, self.value - self.dual
        if (length := np.linalg.norm(self.Q)) * np.linalg.norm(A) * self.measure.residual > abs(gap) / 10:
            return A + gap / length * (self.Q / length), h
        return A, h + gap

    @property
    def scale(self) -> float:
        """|Ā||Q| + |h̄|, which tolerances are relative to."""
        return float(np.linalg.norm(self.measure.A) * np.linalg.norm(self.Q) + abs(self.measure.h))

    @property
    def noise(self) -> float:
        """The round-off in the value."""
        return 2e-14 * (self.scale + self.measure.h_size)
