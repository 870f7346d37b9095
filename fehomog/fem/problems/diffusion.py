"""The effective diffusivity of A:D² + b·∇ on one space.

The corrector χᵢ is that of the effective Hamiltonian at P = eᵢ, whose value is the mean drift b̄ᵢ. Then
Dᵢⱼ = ∫ρ (eᵢ + ∇χᵢ)·A(eⱼ + ∇χⱼ).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fehomog.fem.problems.ergodic import ErgodicProblem, ErgodicSolution
from fehomog.fem.problems.solution import Solution
from fehomog.fem.scheme.equations import Measure
from fehomog.fem.scheme.indicators import defect_shares
from fehomog.fem.scheme.policy import State
from fehomog.fem.scheme.quadrature import cell_means, cell_quadrature_errors
from fehomog.operators.matrices import contract, flat, trace
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.parallel import largest, total

_TIGHT = 1e-11  # relative residual, which is enough unless ρ is tiny where it matters
_TIGHTEST = 1e-14  # round-off allows no less
_ADJOINT = 4  # a bound on D's error over the measure's residual times the size of the integrand


@dataclass(frozen=True, eq=False, kw_only=True)
class DiffusionSolution(ErgodicSolution):
    """Its state holds the correctors side by side, and its `value` is tr D / d."""

    D: Array
    gross: float  # the size of D's integrand, where ρ is not small
    unsolved: float  # what the correctors' residuals change D by
    defects: Array  # squared, on each cell, of all the correctors
    sensitivities: Array  # for each corrector, side by side

    @property
    def quantity(self) -> Array:
        return self.D

    @property
    def scale(self) -> float:
        return float(np.linalg.norm(self.D))

    def exhausted(self, tol: float, spread: float) -> bool:
        """Behind a high barrier D is set where ρ is tiny, and ρ = γ(1 - div ζ) cancels there."""
        return tol * self.scale < 2e-13 * self.gross and spread <= 10 * _TIGHT * self.gross

    @property
    def noise(self) -> float:
        """Unlike a value, D has an error of first order in the residuals."""
        return 2 * self.unsolved + self.gross * (2e-14 + _ADJOINT * self.measure.residual)


class DiffusionProblem(ErgodicProblem):
    """Its point is the identity, whose rows are the P."""

    def solve(self, Q: Array, rtol: float, state: State | None = None, zeta: Array | None = None) -> Solution:
        """`rtol` is meant for a value, whose error is its square. So the solves go to that square."""
        return self._solve(Q, max(rtol**2, _TIGHT), state, zeta)

    def polished(self, last: Solution, rtol: float, primal: float) -> Solution:
        assert isinstance(last, DiffusionSolution)
        # `primal` is ten times the tolerance, of which the measure's residual may take a tenth.
        needed = primal * last.scale / (100 * _ADJOINT * last.gross) or 1.0
        rtol = max(min(max(rtol**2, _TIGHT), needed), _TIGHTEST)
        if max(last.residual, last.measure.residual) <= rtol:
            return last
        better = self._solve(last.Q, rtol, last.state, last.measure.zeta)
        steps, linear_steps = last.steps + better.steps, last.linear_steps + better.linear_steps
        return replace(better, steps=steps, linear_steps=linear_steps)

    def _solve(self, Q: Array, rtol: float, state: State | None, zeta: Array | None) -> Solution:
        space, dim, before = self.space, len(Q), self.scheme.solver.iterations
        parts, residuals, defects = [], [], np.zeros(space.mesh.count)
        for i, P in enumerate(Q):
            start = state and State(state.w[:, i * dim : (i + 1) * dim].copy(), state.level[i])
            parts.append(part := super().solve(P, rtol, start, zeta))
            residuals.append(self._outcome.residual.vector.copy())
            defects += defect_shares(space, part.state.w, self.policy.G, part.defect * part.hessian_size)
            zeta = part.measure.zeta
            if largest(space.comm, np.abs(self.policy.h)) > 0:
                raise InputError("h: effective_diffusivity cannot take one, as a diffusion has no source")
        D, gross, sources = self._integrals([space.values(one.state.w) for one in parts], part.measure)
        duals = [self.scheme.sensitivity(source, part.measure, np.sqrt(rtol) / 10) for source in sources]
        shifts = total(space.comm, np.array([[np.vdot(r, xi) for xi in duals] for r in residuals]))
        sizes = np.array([one.hessian_size for one in parts])
        shares = sizes / (np.linalg.norm(sizes) or 1.0)
        return DiffusionSolution(
            space=space,
            Q=Q,
            state=State(np.hstack([one.state.w for one in parts]), np.array([one.value for one in parts])),
            measure=replace(part.measure, h_size=0.0),
            value=float(np.trace(D)) / dim,
            residual=float(np.linalg.norm(shares * [one.residual for one in parts])),
            defect=float(np.linalg.norm(shares * [one.defect for one in parts])),
            hessian_size=float(np.linalg.norm(sizes)),
            steps=sum(one.steps for one in parts),
            linear_steps=self.scheme.solver.iterations - before,
            failure=next((one.failure for one in parts if one.failure), None),
            D=D,
            gross=gross,
            unsolved=float(np.linalg.norm(shifts + shifts.T)),
            defects=defects,
            sensitivities=np.hstack(duals),
        )

    def _integrals(self, gradients: list[Array], measure: Measure) -> tuple[Array, float, list[Array]]:
        """D and the size of its integrand. The fields ∇χᵢ are overwritten with ρA(eᵢ + ∇χᵢ), and returned."""
        space, dim = self.space, self.space.dim
        density, D, square = 1 - space.divergence(measure.zeta), np.zeros((dim, dim)), 0.0
        for part in space.pieces():
            tilted = np.eye(dim) + np.stack([field[part] for field in gradients], axis=1)
            flux = tilted @ self.policy.B[part] / measure.mass
            integrand = flux @ tilted.swapaxes(1, 2)
            D += np.tensordot(space.weights[part] * density[part], integrand, 1)
            square += float(space.weights[part] @ contract(integrand, integrand))
            for i, field in enumerate(gradients):
                field[part] = density[part, None] * flux[:, i]
        D, square = total(space.comm, D), total(space.comm, square)
        return (D + D.T) / 2, float(np.sqrt(space.volume * square)), gradients

    def quadrature_errors(
        self, solution: Solution, rule: Callable[..., Array] = cell_quadrature_errors
    ) -> Array:
        """Those of D are taken along their sum. ζ and the sensitivities are frozen on each cell."""
        assert isinstance(solution, DiffusionSolution)
        space, dim, measure = self.space, self.space.dim, solution.measure

        def integrands(y: Array, cells: Array, M: Array, w: Array, phases: Array | None = None) -> Array:
            tilted, M = solution.Q + w.reshape(-1, dim, dim), M.reshape(-1, dim, dim, dim)
            self.aim(np.zeros(dim))
            best = self.policy.best(M[:, 0], tilted[:, 0], 0.0, self.sample(y, cells, phases), None)
            G = np.einsum("nkij,nij->nk", M, best.A) + np.einsum("nki,ni->nk", tilted, self.slopes(best))
            square = tilted @ best.A @ tilted.swapaxes(1, 2) - solution.D
            return np.column_stack([G - solution.state.level, flat(square)]) * (dim / trace(best.A))[:, None]

        errors = rule(space, solution.state.w, integrands, dim + dim**2, True)
        G, square = errors[:, :dim], errors[:, dim:].reshape(-1, dim, dim)
        density = (1 - cell_means(space, space.divergence(measure.zeta))) / measure.mass
        duals = np.column_stack(
            [space.divergence(xi.copy()) for xi in np.hsplit(solution.sensitivities, dim)]
        )
        duals -= space.integral(self.policy.gamma[:, None] * duals) / space.integral(self.policy.gamma)
        half = G[:, :, None] * cell_means(space, duals)[:, None]
        changes = flat(density[:, None, None] * square - half - half.swapaxes(1, 2))
        whole = total(space.comm, changes.sum(axis=0))
        return np.column_stack([changes @ whole / (np.linalg.norm(whole) or 1.0), density[:, None] * G])
