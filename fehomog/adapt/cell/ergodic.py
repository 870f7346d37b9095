"""The cell solver for the effective Hamiltonian, and for the effective diffusivity."""

from dataclasses import replace

import numpy as np

from fehomog.adapt.cell.error import Indicators
from fehomog.adapt.cell.steps import CellSolver
from fehomog.fem.problems.cell import CellProblem
from fehomog.fem.problems.diffusion import DiffusionProblem, DiffusionSolution
from fehomog.fem.problems.ergodic import ErgodicProblem
from fehomog.fem.problems.solution import Solution
from fehomog.fem.scheme.indicators import defect_shares, gradient_errors
from fehomog.fem.scheme.quadrature import cell_integrals, cell_means
from fehomog.support.parallel import total

_UPSET = 3  # power of the squared relative error of P + ∇v: a tenth then weighs 1e-6, and a half 2%
_CURVATURE = 0.5  # on the squared defect, as for the plain cell problem


class HamiltonianSolver(CellSolver):
    """Its points are vectors P."""

    problem_type = ErgodicProblem

    def indicators(self, problem: CellProblem, solution: Solution) -> Indicators:
        """At a small viscosity v has near-kinks, where ρ is exponentially small. They hardly touch H̄.

        So a cell's defect counts as far as ρ is there, or as it could upset the feedback altogether.
        """
        space, policy, size = solution.space, problem.policy, solution.hessian_size
        if policy.operator.is_linear or not solution.sound or not solution.defect:
            return super().indicators(problem, solution)
        primal = defect_shares(space, solution.state.w, policy.G, solution.defect * size)
        adjoint = gradient_errors(space, solution.measure.zeta)
        step = cell_integrals(space, np.ones(len(space.weights))) ** (1 / space.dim) / space.degree
        momentum = cell_integrals(space, ((solution.Q + space.values(solution.state.w)) ** 2).sum(axis=1))
        upset = np.minimum(1.0, primal * step**2 / (momentum + 1e-300)) ** _UPSET
        felt = primal * (cell_means(space, np.abs(1 - space.divergence(solution.measure.zeta))) + upset)
        cells = np.sqrt(primal * adjoint) + _CURVATURE * np.sqrt(space.volume) / size * felt
        cells /= abs(solution.measure.mass)
        value, squares, relative = total(space.comm, np.array([cells.sum(), felt.sum(), adjoint.sum()]))
        weighted = replace(solution, defect=min(solution.defect, float(np.sqrt(squares)) / size))
        return Indicators(weighted, float(value), float(np.sqrt(relative / space.volume)), cells)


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
