"""One solution of the cell problem, with its error and the verdict on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from fehomog.adapt.estimate import remaining
from fehomog.fem.scheme.cell import Level
from fehomog.fem.scheme.solution import MAX_NEGATIVE_MASS, Solution

SECOND_OPINION = (
    'For a second opinion try method = "fd" with scheme = "monotone", whose measure is never negative.'
)
_SECOND_ORDER = 10  # a bound on the constant in: error of the value = constant · residual²
_SWITCHING = 0.3  # the share of the product that is the least error
_ROUGH = 0.05  # a relative error that deserves a warning even if no tolerance was given


@dataclass(eq=False)
class Answer:
    """The solution on the rung `index`, with what the other rungs say of its error."""

    solutions: list[Solution]
    index: int
    level: Level
    error: float | None = None
    gradient_error: float | None = None
    reason: str | None = None  # why it is not converged
    warnings: list[str] = field(default_factory=list)

    @property
    def solution(self) -> Solution:
        return self.solutions[self.index]

    def estimate(self, exact: bool, corners: bool, model_error: float) -> None:
        """Set the errors of the value and of Ā, where the rungs allow it.

        Args:
            exact: Whether the discretisation is known to have no error.
            corners: Whether the solution is singular.
            model_error: The error of the operator itself.
        """
        solution, last = self.solution, self.solutions[-1]
        if not solution.sound:
            return
        size = float(np.linalg.norm(solution.measure.A))
        # Ā depends on the corrector only through the policy, which need not change with it.
        operator = self.level.policy.operator
        unsolved = solution.measure.residual + (0.0 if operator.one_shape else solution.residual)
        error = model_error + solution.noise + _SECOND_ORDER * solution.residual * unsolved * solution.scale
        if exact:
            self.error = error + solution.defect * solution.scale
            self.gradient_error = None if model_error else 1e-12 * size
            return
        sound = self.solutions[max((i + 1 for i, s in enumerate(self.solutions) if not s.sound), default=0) :]
        if len(sound) < 2:
            return

        def bound(distance: Callable[[Solution, Solution], float], power: float, *rest: float) -> float:
            changes, defects = [distance(*pair) for pair in pairwise(sound)], [s.defect**power for s in sound]
            return 1.5 * distance(solution, last) + remaining(changes, defects, *rest)

        # Without corners the true error can be far below the product, and three rungs are evidence enough.
        product = last.product if corners or len(sound) == 2 else 0.0
        error += bound(lambda a, b: abs(a.value - b.value), 1, solution.noise, product)
        if not corners and not operator.one_shape:
            # Where the policy switches inside cells, successive values can agree by chance.
            error = max(error, _SWITCHING * last.product * (1 if solution is not last else 0.5))
        # Ā is less regular than F̄: its error need fall only like the defect.
        drift = bound(lambda a, b: float(np.linalg.norm(a.measure.A - b.measure.A)), 2 / 3, 1e-9 * size)
        self.error = float(error) if math.isfinite(error) else None
        self.gradient_error = drift + 2 * unsolved * size if math.isfinite(drift) else None

    def meets(self, tol: float | None) -> bool:
        """Whether there is an error estimate, and it is within `tol` if that is given."""
        solution = self.solution
        target = math.inf if tol is None else tol * solution.scale
        # If ∫hρ cancels to zero at Q = 0, no relative tolerance can be met.
        cancelled = 4 * solution.noise if solution.scale < 1e-6 * solution.measure.h_size else 0.0
        return self.error is not None and self.error <= max(target, cancelled)

    def judge(self, tol: float | None, obstacle: str) -> None:
        """Say why this is not converged, if it is not. `obstacle` is what kept it from being better."""
        solution = self.solution
        negative = max(s.measure.negative_mass for s in self.solutions[self.index :])
        if solution.failure:
            self.reason = f"on {solution.space.dofs:,} unknowns, {solution.failure}. {SECOND_OPINION}"
        elif not negative <= MAX_NEGATIVE_MASS:
            self.error = self.gradient_error = None
            self.reason = (
                f"the invariant measure has negative mass {negative:.2g}, so the anisotropy is too strong"
                f" for these meshes, and the value may be far off. {SECOND_OPINION}"
            )
        elif tol is not None and not self.meets(tol):
            found = "cannot be estimated" if self.error is None else f"estimate is {self.error:.2g}"
            self.reason = f"the error {found}, against a target of {tol * solution.scale:.2g}, and {obstacle}"
        elif self.error is None and len(self.solutions) > 1:
            self.reason = f"one degree more does not bring the solution closer, so {obstacle}"
        elif self.error is not None and not self.meets(1.0):
            self.reason = f"the error estimate is {self.error:.2g}, which is more than the value: {obstacle}"
        elif self.error is not None and tol is None and not self.meets(_ROUGH):
            self.warnings.append(f"The error estimate is over {_ROUGH:.0%} of the value's scale: {obstacle}")
        if 1e-3 < negative <= MAX_NEGATIVE_MASS:
            self.warnings.append(
                f"The invariant measure has negative mass {negative:.2g}: the mesh is coarse for it."
            )
