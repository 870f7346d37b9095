"""What a search for the best control may have missed, by another and finer search."""

import numpy as np

from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.problems.solution import Solution
from fehomog.fem.scheme.policy import Policy, State
from fehomog.media.medium import restrict
from fehomog.operators.continuous import ContinuousBellman
from fehomog.operators.held import unwrapped
from fehomog.operators.matrices import trace
from fehomog.support.checks import Array
from fehomog.support.parallel import together, total

_SAME = 1e-6  # matrices γA that are closer are one maximiser found twice


def shortfall(policy: Policy, Q: Array, state: State) -> Array | None:
    """At this rank's quadrature points: what G gains, and by how much γA changes. Collective.

    None if the operator does not search.
    """
    if not isinstance(F := unwrapped(policy.operator), ContinuousBellman):
        return None
    finer, choices, found = F.finer(), policy.choices(Q, state), np.empty((2, len(policy.G)))
    with together(policy.space.comm):
        for part, M, first in choices:
            level = state.level[part] if np.ndim(state.level) else state.level
            second, gamma = finer.normalise(M, restrict(policy.p, part), level), len(Q) / trace(first.A)
            gain, change = second.value - first.value, gamma * np.linalg.norm(second.A - first.A, axis=(1, 2))
            size = np.linalg.norm(M, axis=(1, 2)) + gamma * (np.abs(first.h) + np.abs(level))
            # Of two controls that tie, either gives a subgradient.
            found[:, part] = gain.clip(0), change * ((gain > 1e-13 * size) | (change < _SAME))
    return found


def cell_shortfall(problem: CellProblem, solution: Solution) -> Array:
    """What that adds to the errors of the value and of Ā, for the last solution of `problem`. Collective."""
    if (found := shortfall(problem.policy, problem.aim(solution.Q), solution.state)) is None:
        return np.zeros(2)
    space, measure = problem.space, solution.measure
    return total(
        space.comm, found @ np.abs(space.weights * (1 - space.divergence(measure.zeta)) / measure.mass)
    )
