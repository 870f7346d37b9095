"""The errors of F̄ and Ā: from one solution's indicators, held to account by the solutions before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fehomog.adapt.estimate import SAFETY, Estimate, calibrated
from fehomog.adapt.loop import Answer
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.problems.solution import MAX_NEGATIVE_MASS, Solution
from fehomog.fem.scheme.indicators import defect_shares, gradient_errors
from fehomog.support.checks import Array
from fehomog.support.parallel import total

_SECOND_OPINION = (
    'For a second opinion try method = "fd" with scheme = "monotone", whose measure is never negative.'
)
_SECOND_ORDER = 10  # a bound on the constant in: error of the value = constant · residual²
# The rest are the largest that the random problems of benchmarks.honesty called for, rounded up.
_POLLUTION = (
    0.75  # of the product of the global norms: where the policy switches, modes miss part of ζ's error
)
_CURVATURE = 0.5  # on the squared defect, which is what a change of the policy adds
_VALUE, _SLOPES = 1.5, 2.0  # true error over indicator; its median is a fifth of that
_UNCHECKED = 1.6  # on both, where no coarser solution confirms them
_SWITCHING = 0.4  # on the defect: A jumps where the policy switches, so Ā has an error of first order


@dataclass(frozen=True, eq=False)
class Indicators:
    """The sizes, up to factors near 1, of the errors of one `solution`."""

    solution: Solution
    value: float  # absolute
    adjoint: float  # of Dζ, in the mean
    cells: Array  # the share of each of this rank's cells, for refinement
    defects: Array | None = None  # their squares, relative to the size of the Hessian
    others: tuple[float, float] = (0.0, 0.0)  # of the value and the slopes, from quadrature and geometry

    def slopes(self, linear: bool) -> float:
        """Of Ā, relative: the product of ζ's error and that of the corrector at some other Q.

        Unless the operator is `linear`, ζ moves with Q, and may have an error even where it has none here.
        """
        both = self.adjoint + self.solution.defect
        return both * (2 * self.adjoint if linear else both)


def indicators(problem: CellProblem, solution: Solution) -> Indicators:
    """For the last solution of `problem`. Collective."""
    space, size, mass = solution.space, solution.hessian_size, abs(solution.measure.mass)
    defect = solution.defect * size
    primal = defect_shares(space, solution.state.w, problem.policy.G, defect)
    adjoint = gradient_errors(space, solution.measure.zeta)
    # A solve that stops at its start adds no modes, so the error cannot be told below the residual.
    adjoint = np.maximum(adjoint, solution.measure.residual**2 * space.cell_volumes())
    products = np.sqrt(primal * adjoint)
    value, squares = total(space.comm, np.array([products.sum(), adjoint.sum()]))
    second = _CURVATURE * np.sqrt(space.volume) / size if size else 0.0
    pollution = _POLLUTION * np.sqrt(squares) / defect if defect else 0.0
    if not problem.policy.operator.one_shape:
        value = max(value, pollution * defect**2) + second * defect**2
    cells = products + (second + pollution / 2) * primal if solution.plausible else primal
    if solution.defect < 0.1 * (relative := float(np.sqrt(squares / space.volume))) and solution.sound:
        # The corrector may be exact by symmetry, as at Q = 0. Then the rest of Ā must lead.
        cells = cells + 0.01 * adjoint * (size or 1.0) / np.sqrt(space.volume)
    return Indicators(solution, float(value / mass), relative, cells / mass, primal / (size**2 or 1.0))


@dataclass(eq=False, kw_only=True)
class CellAnswer(Answer[Solution]):
    """`problem` is the one that gave the solution, and still holds its policy."""

    problem: CellProblem
    gradient_error: float | None = None

    def add(self, value: Estimate, slopes: float) -> None:
        """Count one more cause of error."""
        if self.estimate and self.gradient_error is not None:
            self.gradient_error += slopes
        self.estimate = self.estimate and self.estimate + value


def hardship(problem: CellProblem) -> str:
    """What makes a problem hard."""
    return "drift or the anisotropy" if problem.policy.coupled else "anisotropy"


def second_opinion(problem: CellProblem) -> str:
    """Advice, where the monotone scheme can take the problem."""
    return f" {_SECOND_OPINION}" * (problem.policy.operator.convex and not problem.policy.coupled)


def unestimated(history: list[Solution], index: int, problem: CellProblem) -> CellAnswer:
    """The solution with this index, and what is wrong with it, if anything."""
    solution = history[index]
    answer = CellAnswer(solution, None, solution.scale, history=history, problem=problem)
    if solution.scale < 1e-6 * solution.measure.h_size:  # ∫hρ cancels at Q = 0, so no relative goal is met
        answer.floor = 4 * solution.noise
    negative = max(s.measure.negative_mass for s in history[index:])
    if solution.failure:
        answer.fault = f"on {solution.space.dofs:,} unknowns, {solution.failure}.{second_opinion(problem)}"
    elif solution.underway:
        answer.fault = (
            f"the meshes are too coarse for the anisotropy; raise max_dofs.{second_opinion(problem)}"
        )
    elif not negative <= MAX_NEGATIVE_MASS:
        answer.fault = (
            f"the invariant measure has negative mass {negative:.2g}, so the {hardship(problem)} is too"
            f" strong for these meshes, and the value may be far off.{second_opinion(problem)}"
        )
    elif negative > 1e-3:
        answer.warnings.append(
            f"The invariant measure has negative mass {negative:.2g}: the mesh is coarse for it."
        )
    return answer


def set_discretisation_error(answer: CellAnswer, found: Sequence[Indicators]) -> None:
    """From the indicators of the last solutions, which are the answer's or finer. With none, it is exact."""
    solution, size = answer.solution, answer.solution.slope_size
    if not found:
        answer.estimate, answer.gradient_error = (
            Estimate(solver=solution.defect * solution.scale),
            1e-12 * size,
        )
        return
    last, linear = found[-1], answer.problem.policy.operator.one_shape

    def bound(quantity: Callable[[Solution], Any], sizes: list[float], least: float, noise: float) -> float:
        distances = [float(np.linalg.norm(quantity(one.solution) - quantity(last.solution))) for one in found]
        if (
            linear and len(found) > 2 and max(distances) <= noise
        ):  # exact by symmetry, whatever the fields are
            return max(distances)
        alone = _UNCHECKED * least * sizes[0]
        if len(found) == 1:
            return alone
        error = calibrated(sizes, distances[:-1], least)
        if solution.space is last.solution.space:
            return error
        return min(distances[0] + error, max(alone, SAFETY * distances[0]))  # the last only checks the first

    # The other errors of the earlier ones say nothing of the indicators.
    left = [
        *(np.add(solver_errors(one.solution, answer.problem), one.others) for one in found[:-1]),
        (0.0, 0.0),
    ]
    sizes = [one.value + value for one, (value, _) in zip(found, left, strict=True)]
    answer.estimate = Estimate(bound(lambda s: s.quantity, sizes, _VALUE, solution.noise))
    sizes = [size * one.slopes(linear) + slopes for one, (_, slopes) in zip(found, left, strict=True)]
    answer.gradient_error = bound(lambda s: s.slopes, sizes, _SLOPES, 1e-14 * size)
    if not linear:  # and Ā moves erratically, so it is not known better than it last moved
        moved = float(np.linalg.norm(found[-2:][0].solution.slopes - last.solution.slopes))
        answer.gradient_error = max(answer.gradient_error + _SWITCHING * last.solution.defect * size, moved)


def solver_errors(solution: Solution, problem: CellProblem) -> tuple[float, float]:
    """What the residuals and round-off add to the errors of the value and of Ā."""
    # Ā depends on the corrector only through the policy, which need not change with it.
    unsolved = solution.measure.residual + (0.0 if problem.policy.operator.one_shape else solution.residual)
    # Under strong anisotropy the measure's mass is small, and a residual moves the value far.
    size = solution.hessian_size * np.sqrt(solution.space.volume) / abs(solution.measure.mass)
    return (
        solution.noise + _SECOND_ORDER * solution.residual * unsolved * max(solution.scale, size),
        (2 * unsolved + 2e-14) * solution.slope_size,
    )
