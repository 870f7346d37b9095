"""The cell problem on one space."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog.fem.problems.solution import Solution
from fehomog.fem.scheme.equations import Measure, Scheme
from fehomog.fem.scheme.newton import Outcome, eased, newton
from fehomog.fem.scheme.policy import Policy, State
from fehomog.fem.scheme.quadrature import cell_means, cell_quadrature_errors
from fehomog.fem.spaces.space import Space
from fehomog.fem.spaces.transfer import transfer
from fehomog.media.fitting.regional import Regional
from fehomog.media.medium import Medium
from fehomog.operators.base import Choice, Terms, Values
from fehomog.operators.held import Held
from fehomog.operators.matrices import flat, trace
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import together, total

_SPURIOUS = 0.5  # relative defect, from which a solution with a drift may be the mesh's own invention


def cell_phases(medium: Medium, space: Space) -> Array:
    """The phase of each mesh cell of a fitted mesh."""
    mesh = space.mesh
    return medium.cell.phase_at(mesh.centres()) if mesh.phases is None else mesh.phases


def sample_fitted(medium: Medium, space: Space, phases: Array) -> Values:
    """The coefficients at the quadrature points of a mesh whose cells each have one phase."""
    count = len(space.weights)
    with together(space.comm):
        y = np.broadcast_to(0.0, (count, space.dim)) if medium.piecewise_constant else space.points()
        return medium.sample(y, space.to_field(phases[:, None]))


class CellProblem:
    """The scheme for a medium on one space of the torus. `close` frees its solvers."""

    solution_type = Solution
    share = 1.0
    """Of the operator, against the Laplacian. Below 1 the solutions only show where to refine."""

    def __init__(self, medium: Medium, space: Space, options: tuple[Options, Options]) -> None:
        self.medium, self.space = medium, space
        self.comm: MPI.Intracomm = space.comm
        self.phases = cell_phases(medium, space)
        self.policy = Policy(space, medium.operator, sample_fitted(medium, space, self.phases))
        self.scheme = Scheme(self.policy, True, None, options)
        self._outcome: Outcome

    def aim(self, Q: Array) -> Array:
        """Make ready to solve at a point, and return the mean Hessian there."""
        return Q

    def continue_from(self, coarse: Solution, rtol: float, guess: tuple[State, Array] | None) -> Solution:
        """Solve at the Q of the mesh before, starting from `guess`, or else from that mesh's solution."""
        spurious = not coarse.sound and not coarse.underway and (coarse.failure or coarse.defect > _SPURIOUS)
        if guess is None and not (spurious and self.policy.coupled):  # without a drift any start will do
            both = transfer(coarse.space, self.space, np.hstack([coarse.state.w, coarse.measure.zeta]))
            if both is not None:
                w, zeta = np.hsplit(both, [coarse.state.w.shape[1]])
                guess = coarse.state._replace(w=w.copy()), zeta.copy()
        return self.solve(coarse.Q, rtol, *guess or ())

    def _cold(self, Q: Array) -> State:
        """No corrector, and the mean of F(Q, y) that would be right if A were a multiple of I."""
        space, sums = self.space, np.zeros(2)
        zero = State(np.zeros((space.owned, space.dim)), None)
        F = self.policy.operator
        parts: Iterator[tuple[Array, Any]]
        if self.medium.piecewise_constant and F.kind and not self.policy.lower:  # once for each phase
            phases = np.unique(self.phases)
            volumes = np.bincount(np.searchsorted(phases, self.phases), space.cell_volumes(), len(phases))
            p = self.medium.sample(np.zeros((len(phases), space.dim)), phases)
            parts = iter([(volumes, F.maximise(np.tile(Q, (len(phases), 1, 1)), p))] if len(phases) else [])
        else:
            parts = ((space.weights[part], best) for part, _, best in self.policy.choices(Q, zero))
        with together(self.comm):
            for weights, best in parts:
                weights = weights / trace(best.A)
                sums += weights @ best.value, weights.sum()
        sums = total(self.comm, sums)
        return State(zero.w, float(sums[0] / sums[1]))

    def solve(self, Q: Array, rtol: float, state: State | None = None, zeta: Array | None = None) -> Solution:
        """Solve the primal and the adjoint problem to the relative residual `rtol`."""
        before = self.scheme.solver.iterations
        M, F = self.aim(Q), self.policy.operator
        state = self._cold(M) if state is None else state
        state = state if self.policy.coupled else state._replace(share=self.share)
        self._outcome = outcome = (newton if self.share == 1 else eased)(self.scheme, M, state, rtol)
        self.policy.check_elliptic()
        size, defect = outcome.residual.size, self.scheme.defect(outcome.state)
        defect = defect / size if size > 0 and defect > outcome.residual.noise else 0.0
        measure, value, residual, failure = self._adjoint(rtol, zeta)
        linear = self.scheme.solver.iterations - before
        return self.solution_type(
            self.space,
            Q,
            outcome.state,
            measure,
            value,
            residual,
            defect,
            size,
            outcome.steps,
            linear,
            failure,
            held=(F.Du, F.u) if isinstance(F, Held) else None,
        )

    def polished(self, last: Solution, rtol: float, primal: float) -> Solution:
        """The `last` solution on this level, with its measure solved to `rtol`, so that primal equals dual.

        The corrector needs only the residual `primal`, as long as the iterates are the same on any number
        of ranks. They are if the preconditioner is exact.
        """
        before, steps, start = self.scheme.solver.iterations, last.steps, last
        primal = max(primal, rtol) if self.scheme.reproducible else rtol
        if last.residual > primal:
            start = self.solve(last.Q, primal, last.state, last.measure.zeta)
            steps += start.steps
        measure, value, residual, failure = self._adjoint(rtol, start.measure.zeta)
        linear = last.linear_steps + self.scheme.solver.iterations - before
        return replace(
            last,
            state=start.state,
            measure=measure,
            value=value,
            residual=residual,
            steps=steps,
            linear_steps=linear,
            failure=failure,
        )

    def _adjoint(self, rtol: float, zeta: Array | None) -> tuple[Measure, float, float, str | None]:
        """For the last Newton iterate: the measure, the value, the residual, and what failed."""
        outcome, primal = self._outcome, self._outcome.residual
        measure = self.scheme.measure(np.inf if outcome.failure else rtol, zeta)
        failure = outcome.failure or (measure.failure and f"for the invariant measure, {measure.failure}")
        correction = primal.shift - total(self.comm, np.vdot(primal.vector, measure.zeta)) / measure.mass
        residual = primal.norm / primal.size if primal.norm > primal.noise and primal.size else 0.0
        return measure, float(outcome.state.level + (0.0 if failure else correction)), residual, failure

    def quadrature_errors(
        self, solution: Solution, rule: Callable[..., Array] = cell_quadrature_errors
    ) -> Array:
        """What quadrature on each cell adds to the errors of the value, and then of the slopes.

        ζ is frozen on each cell.
        """
        space, measure = self.space, solution.measure
        dual = (1 - cell_means(space, space.divergence(measure.zeta))) / measure.mass
        if self.policy.coupled and not self.policy.operator.is_linear:
            dual = np.maximum(dual, 1 / measure.mass)  # a peak that is missed could draw the measure to it
        Q, means = self.aim(solution.Q), solution.slopes

        def integrands(
            y: Array, cells: Array, M: Array, w: Array | None = None, phases: Array | None = None
        ) -> Array:
            best = self.policy.best(Q + M, w, 0.0, self.sample(y, cells, phases), solution.state.level)
            slopes = (self.slopes(best) - means) * (space.dim / trace(best.A))[:, None]
            return np.column_stack([best.value, slopes])

        errors = rule(space, solution.state.w, integrands, 1 + len(means), self.policy.coupled)
        return dual[:, None] * errors

    def sample(self, y: Array, cells: Array, phases: Array | None) -> Values:
        """The coefficients at points in these cells, in their own phases unless others are given."""
        return self.medium.sample(y, self.phases[cells] if phases is None else phases)

    def slopes(self, best: Choice | Terms) -> Array:
        """What the solution's `slopes` are the means of, in columns."""
        return np.column_stack(
            [flat(best.A), *((best.drift, best.discount) if isinstance(best, Terms) else ())]
        )

    def medium_phases(self) -> Array:
        """Each cell's phase as the user numbers them. On a fitted mesh, `phases` are finer regions."""
        return self.medium.fit.phases(self.phases) if isinstance(self.medium, Regional) else self.phases

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self.scheme.close()
