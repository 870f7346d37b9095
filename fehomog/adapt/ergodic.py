"""The cell solver for the effective Hamiltonian, and for the effective diffusivity."""

import numpy as np

from fehomog.adapt.cell import CellSolver
from fehomog.adapt.cell_error import Indicators
from fehomog.fem.scheme.cell import CellProblem
from fehomog.fem.scheme.diffusion import DiffusionProblem, DiffusionSolution
from fehomog.fem.scheme.ergodic import ErgodicProblem
from fehomog.fem.scheme.indicators import gradient_errors
from fehomog.fem.scheme.solution import Solution
from fehomog.support.parallel import total


class HamiltonianSolver(CellSolver):
    """Its points are vectors P."""

    problem_type = ErgodicProblem


class DiffusionSolver(CellSolver):
    """Its one point is the identity."""

    problem_type = DiffusionProblem

    def indicators(self, problem: CellProblem, solution: Solution) -> Indicators:
        """D errs by the correctors' defects times the errors of their sensitivities, and through ρ."""
        assert isinstance(solution, DiffusionSolution)
        space, defects = solution.space, solution.defects
        duals, adjoint = (gradient_errors(space, v) for v in (solution.sensitivities, solution.measure.zeta))
        sums = total(space.comm, np.array([defects.sum(), duals.sum(), adjoint.sum()]))
        relative = float(np.sqrt(sums[2] / space.volume))
        through_measure = solution.gross * relative * (relative + solution.defect)
        cells = 2 * np.sqrt(defects * duals) + through_measure * adjoint / (sums[2] or 1.0)
        value = 2 * float(np.sqrt(sums[0] * sums[1])) + through_measure
        return Indicators(solution, value, relative, cells if solution.sound else defects + adjoint)
