"""The errors of F̄ and Ā, from the solutions on a sequence of meshes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fehomog.adapt.estimate import Estimate, remaining
from fehomog.adapt.loop import Answer
from fehomog.fem.scheme.cell import CellProblem
from fehomog.fem.scheme.solution import MAX_NEGATIVE_MASS, Solution

SECOND_OPINION = (
    'For a second opinion try method = "fd" with scheme = "monotone", whose measure is never negative.'
)
_SECOND_ORDER = 10  # a bound on the constant in: error of the value = constant · residual²
_SWITCHING = 0.3  # the share of the product that is the least error
_MEASURED = 1.5  # on a distance to a finer solution, which leaves room for that one's error


@dataclass(eq=False, kw_only=True)
class CellAnswer(Answer[Solution]):
    """`problem` is the one that gave the solution, and still holds its policy."""

    problem: CellProblem
    gradient_error: float | None = None


def unestimated(history: list[Solution], index: int, problem: CellProblem) -> CellAnswer:
    """The solution with this index, and what is wrong with it, if anything."""
    solution = history[index]
    answer = CellAnswer(solution, None, solution.scale, history=history, problem=problem)
    if solution.scale < 1e-6 * solution.measure.h_size:  # ∫hρ cancels at Q = 0, so no relative goal is met
        answer.floor = 4 * solution.noise
    negative = max(s.measure.negative_mass for s in history[index:])
    if solution.failure:
        answer.fault = f"on {solution.space.dofs:,} unknowns, {solution.failure}. {SECOND_OPINION}"
    elif not negative <= MAX_NEGATIVE_MASS:
        answer.fault = (
            f"the invariant measure has negative mass {negative:.2g}, so the anisotropy is too strong"
            f" for these meshes, and the value may be far off. {SECOND_OPINION}"
        )
    elif negative > 1e-3:
        answer.warnings.append(
            f"The invariant measure has negative mass {negative:.2g}: the mesh is coarse for it."
        )
    return answer


def estimate(answer: CellAnswer, exact: bool, corners: bool, model_error: float) -> None:
    """Set the errors of the value and of Ā, where the history allows it.

    Args:
        exact: Whether the discretisation is known to have no error.
        corners: Whether the solution is singular.
        model_error: The error of the operator itself.
    """
    solution, history, last = answer.solution, answer.history, answer.history[-1]
    if answer.fault:
        return
    size, operator = float(np.linalg.norm(solution.measure.A)), answer.problem.policy.operator
    # Ā depends on the corrector only through the policy, which need not change with it.
    unsolved = solution.measure.residual + (0.0 if operator.one_shape else solution.residual)
    solver = solution.noise + _SECOND_ORDER * solution.residual * unsolved * solution.scale
    if exact:
        answer.estimate = Estimate(solver=solver + solution.defect * solution.scale, operator=model_error)
        answer.gradient_error = None if model_error else 1e-12 * size
        return
    answer.unsettled = len(history) > 1
    sound = history[max((i + 1 for i, s in enumerate(history) if not s.sound), default=0) :]
    if len(sound) < 2:
        return

    def bound(distance: Callable[[Solution, Solution], float], power: float, *rest: float) -> float:
        changes, defects = [distance(*pair) for pair in pairwise(sound)], [s.defect**power for s in sound]
        return _MEASURED * distance(solution, last) + remaining(changes, defects, *rest)

    # Without corners the true error can be far below the product, and three meshes are evidence enough.
    product = last.product if corners or len(sound) == 2 else 0.0
    error = bound(lambda a, b: abs(a.value - b.value), 1, solution.noise, product)
    if not corners and not operator.one_shape:
        # Where the policy switches inside cells, successive values can agree by chance.
        error = max(error, _SWITCHING * last.product * (1 if solution is not last else 0.5))
    # Ā is less regular than F̄: its error need fall only like the defect.
    drift = bound(lambda a, b: float(np.linalg.norm(a.measure.A - b.measure.A)), 2 / 3, 1e-9 * size)
    answer.estimate = Estimate(error, solver=solver, operator=model_error).finite()
    answer.gradient_error = drift + 2 * unsolved * size if math.isfinite(drift) else None
