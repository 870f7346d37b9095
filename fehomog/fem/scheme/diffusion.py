"""The effective diffusivity of A:D² + b·∇ on one space.

The corrector χᵢ is that of the effective Hamiltonian at P = eᵢ, whose value is the mean drift b̄ᵢ. Then
Dᵢⱼ = ∫ρ (eᵢ + ∇χᵢ)·A(eⱼ + ∇χⱼ).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fehomog.fem.scheme.ergodic import ErgodicProblem, ErgodicSolution
from fehomog.fem.scheme.indicators import defect_shares
from fehomog.fem.scheme.policy import State
from fehomog.fem.scheme.quadrature import cell_means, cell_quadrature_errors
from fehomog.fem.scheme.solution import Solution
from fehomog.operators.matrices import flat, trace
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.parallel import largest, total

_TIGHTEST = 1e-11  # relative residual; the adjoint of a strong drift attains no less


@dataclass(frozen=True, eq=False, kw_only=True)
class DiffusionSolution(ErgodicSolution):
    """Its state holds the correctors side by side, and its `value` is tr D / d."""

    D: Array
    gross: float  # the size of D's integrand, where ρ is not small
    defects: Array  # squared, on each cell, of all the correctors
    sensitivities: Array  # for each corrector, side by side

    @property
    def quantity(self) -> Array:
        return self.D

    @property
    def scale(self) -> float:
        return float(np.linalg.norm(self.D))

    @property
    def noise(self) -> float:
        """Unlike a value, D has an error of first order in the residuals."""
        space = self.space
        steepness = self.hessian_size * space.volume ** (1 / space.dim - 1 / 2) / (2 * np.pi)  # bounds ∇χ
        return self.gross * (2e-14 + 4 * (self.measure.residual + self.residual * max(1.0, steepness)))


class DiffusionProblem(ErgodicProblem):
    """Its point is the identity, whose rows are the P."""

    def solve(self, Q: Array, rtol: float, state: State | None = None, zeta: Array | None = None) -> Solution:
        space, dim, parts, defects = self.space, len(Q), [], np.zeros(self.space.mesh.count)
        for i, P in enumerate(Q):
            start = state and State(state.w[:, i * dim : (i + 1) * dim].copy(), state.level[i])
            parts.append(part := super().solve(P, max(rtol**2, _TIGHTEST), start, zeta))
            defects += defect_shares(space, part.state.w, self.policy.G, part.defect * part.hessian_size)
            zeta = part.measure.zeta
            if largest(space.comm, np.abs(self.policy.h)) > 0:
                raise InputError("h: effective_diffusivity cannot take one, as a diffusion has no source")
        measure, before = part.measure, self.scheme.solver.iterations
        tilted = np.stack([P + space.values(one.state.w) for P, one in zip(Q, parts, strict=True)], axis=1)
        flux = tilted @ np.asarray(self.policy.B) / measure.mass
        density, integrand = 1 - space.divergence(measure.zeta), flux @ tilted.swapaxes(1, 2)
        D = space.integral(density[:, None, None] * integrand)
        sources = (density[:, None] * flux[:, i] for i in range(dim))
        sensitivities = [self.scheme.sensitivity(source, measure, max(rtol / 10, 1e-9)) for source in sources]
        size = float(np.linalg.norm([one.hessian_size for one in parts]))

        def relative(name: str) -> float:
            return float(np.linalg.norm([getattr(one, name) * one.hessian_size for one in parts])) / (
                size or 1
            )

        return DiffusionSolution(
            space,
            Q,
            State(np.hstack([one.state.w for one in parts]), np.array([one.state.level for one in parts])),
            replace(measure, h_size=0.0),
            float(np.trace(D)) / dim,
            relative("residual"),
            relative("defect"),
            size,
            sum(one.steps for one in parts),
            sum(one.linear_steps for one in parts) + self.scheme.solver.iterations - before,
            next((one.failure for one in parts if one.failure), None),
            D=(D + D.T) / 2,
            gross=float(np.sqrt(space.volume * space.integral((flat(integrand) ** 2).sum(axis=1)))),
            defects=defects,
            sensitivities=np.hstack(sensitivities),
        )

    def polished(self, last: Solution, rtol: float, primal: float) -> Solution:
        if max(last.residual, last.measure.residual) <= max(rtol**2, _TIGHTEST):
            return last
        better = self.solve(last.Q, rtol, last.state, last.measure.zeta)
        return replace(
            better, steps=last.steps + better.steps, linear_steps=last.linear_steps + better.linear_steps
        )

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
