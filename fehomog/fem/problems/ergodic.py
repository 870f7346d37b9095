"""Cell problems whose gradient is not frozen: F(D²v, P + ∇v, y) = c. The medium's operator is `Tilted`."""

from dataclasses import dataclass

import numpy as np

from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.problems.solution import Solution
from fehomog.operators.base import Choice, Terms
from fehomog.operators.held import Tilted
from fehomog.support.checks import Array

_CANCELLED = 1e-2  # the least scale, as a share of terms that cancel: a flow's mean drift is often zero


@dataclass(frozen=True, eq=False)
class ErgodicSolution(Solution):
    """Its point `Q` is the vector P, its value H̄(P) = b̄·P + h̄, and its gradient b̄."""

    @property
    def gradient(self) -> Array:
        assert self.measure.drift is not None
        return self.measure.drift

    @property
    def slopes(self) -> Array:
        return self.gradient

    @property
    def slope_size(self) -> float:
        """The mean speed, with that of diffusion across the cell."""
        length = self.space.volume ** (1 / self.space.dim)
        return self.measure.drift_size + float(np.linalg.norm(self.measure.A)) / length

    def _lower(self) -> tuple[float, float]:
        assert self.held
        return -self.measure.discount * self.held[1], abs(self.measure.discount * self.held[1])

    @property
    def scale(self) -> float:
        return max(super().scale, _CANCELLED * self.measure.h_size)


class ErgodicProblem(CellProblem):
    """The effective Hamiltonian on one space."""

    solution_type = ErgodicSolution

    def aim(self, Q: Array) -> Array:
        assert isinstance(self.policy.operator, Tilted)
        self.policy.operator.Du = Q
        return np.zeros((len(Q), len(Q)))

    def slopes(self, best: Choice | Terms) -> Array:
        assert isinstance(best, Terms)
        return best.drift
