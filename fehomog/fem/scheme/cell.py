"""The cell problem on one space."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fehomog.fem.scheme.equations import Measure, Scheme
from fehomog.fem.scheme.newton import Outcome, newton
from fehomog.fem.scheme.policy import Policy, State
from fehomog.fem.scheme.quadrature import cell_means, quadrature_errors
from fehomog.fem.scheme.solution import Solution
from fehomog.fem.spaces.space import Space
from fehomog.fem.spaces.transfer import transfer
from fehomog.media.medium import Medium
from fehomog.operators.base import Values
from fehomog.operators.matrices import trace
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import together, total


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

    def __init__(self, medium: Medium, space: Space, options: tuple[Options, Options]) -> None:
        self.medium, self.space = medium, space
        self.comm: MPI.Intracomm = space.comm
        self.phases = cell_phases(medium, space)
        self.policy = Policy(space, medium.operator, sample_fitted(medium, space, self.phases))
        self.scheme = Scheme(self.policy, True, None, options)
        self._outcome: Outcome

    def continue_from(self, coarse: Solution, rtol: float, guess: tuple[State, Array] | None) -> Solution:
        """Solve at the Q of the mesh before, starting from `guess`, or else from that mesh's solution."""
        space = self.space
        zeta = transfer(coarse.space, space, coarse.measure.zeta)
        if guess is None:
            w = transfer(coarse.space, space, coarse.state.w)
            state = State(np.zeros((space.owned, space.dim)) if w is None else w, coarse.state.level)
            solution = self.solve(coarse.Q, rtol, *((state, zeta) if coarse.sound else ()))
        else:
            solution = self.solve(coarse.Q, rtol, *guess)
        if zeta is None or not coarse.sound:
            return solution
        change = self.scheme.distance(solution.measure.zeta, zeta)
        product = coarse.defect * coarse.hessian_size * change / abs(solution.measure.mass)
        if space.dim > 1 and not self.medium.operator.one_shape:
            # ζ is zero as long as A is a multiple of one matrix, but a finer mesh may find another policy.
            product = max(product, coarse.defect**2 * coarse.scale / 2)
        return replace(solution, change=change / np.sqrt(space.volume), product=product)

    def _cold(self, Q: Array) -> State:
        """No corrector, and the mean of F(Q, y) that would be right if A were a multiple of I."""
        space, sums = self.space, np.zeros(2)
        zero = State(np.zeros((space.owned, space.dim)), 0.0)
        plain = self.policy.choices(Q, zero, lambda M, p, level: self.policy.operator.maximise(M, p))
        for part, _, best in plain:
            weights = space.weights[part] / trace(best.A)
            sums += weights @ best.value, weights.sum()
        sums = total(self.comm, sums)
        return State(zero.w, float(sums[0] / sums[1]))

    def solve(self, Q: Array, rtol: float, state: State | None = None, zeta: Array | None = None) -> Solution:
        """Solve the primal and the adjoint problem to the relative residual `rtol`."""
        before = self.scheme.solver.iterations
        self._outcome = outcome = newton(self.scheme, Q, self._cold(Q) if state is None else state, rtol)
        self.policy.check_elliptic()
        size = outcome.residual.size
        defect = self.scheme.defect(outcome.state) / size if size > 0 else 0.0
        measure, value, residual, failure = self._adjoint(rtol, zeta)
        linear = self.scheme.solver.iterations - before
        return Solution(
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

    def quadrature_error(self, solution: Solution, rough: bool) -> float:
        """What quadrature adds to the error of the value, with ζ frozen on each cell.

        If the coefficients are `rough`, or the policy may switch, the cells' errors are erratic. Their
        spread then counts too.
        """
        medium, space = self.medium, self.space
        if medium.piecewise_constant:
            return 0.0
        dual = (1 - cell_means(space, space.divergence(solution.measure.zeta))) / solution.measure.mass

        def G(y: Array, cells: Array, M: Array) -> Array:
            p = medium.sample(y, self.phases[cells])
            return medium.operator.normalise(solution.Q + M, p, solution.state.level).value

        coherent, spread = quadrature_errors(space, solution.state.w, G, dual)
        return coherent + (rough or not medium.operator.one_shape) * spread

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self.scheme.close()
