"""The cell problem on one rung of the ladder."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fehomog.checks import Array
from fehomog.fem.newton import newton
from fehomog.fem.petsc import Options
from fehomog.fem.quadrature import cell_means, quadrature_errors
from fehomog.fem.scheme import Measure, Policy, Scheme, State
from fehomog.fem.space import Space
from fehomog.fem.transfer import transfer
from fehomog.microstructure.medium import Medium
from fehomog.operators.base import Values
from fehomog.operators.matrices import trace
from fehomog.parallel import together, total

MAX_NEGATIVE_MASS = 0.05


@dataclass(frozen=True, eq=False)
class Solution:
    """The discrete corrector and invariant measure at one Q."""

    space: Space
    Q: Array
    state: State
    measure: Measure
    defect: float  # relative to the size of the Hessian
    hessian_size: float
    rtol: float
    steps: int
    linear_steps: int
    failure: str | None
    change: float = 0.0
    """Of the measure from the rung before: ‖Dζ - Dζ_before‖, relative to ‖1‖."""
    product: float = 0.0
    """A bound on the change of the value from the rung before: its defect times the change of Dζ."""

    @property
    def sound(self) -> bool:
        """Whether the solves converged, to something like a probability measure."""
        return not self.failure and self.measure.negative_mass <= MAX_NEGATIVE_MASS

    @property
    def dual(self) -> float:
        """Ā:Q + h̄. Its error is the product of what the primal and the adjoint solve have left."""
        return float(np.vdot(self.measure.A, self.Q) + self.measure.h)

    @property
    def polished(self) -> bool:
        """Whether c itself is accurate, and not only the dual value."""
        return self.rtol < 1e-9

    @property
    def value(self) -> float:
        """The best value at hand."""
        return float(self.state.level) if self.polished else self.dual

    def after(self, first: "Solution") -> "Solution":
        """This solution, with the work on the `first` one that it continued."""
        steps, linear = self.steps + first.steps, self.linear_steps + first.linear_steps
        return replace(self, steps=steps, linear_steps=linear, change=first.change, product=first.product)

    @property
    def scale(self) -> float:
        """|Ā||Q| + |h̄|, which tolerances are relative to."""
        return float(np.linalg.norm(self.measure.A) * np.linalg.norm(self.Q) + abs(self.measure.h))

    @property
    def noise(self) -> float:
        """The round-off in the value."""
        return 2e-14 * (self.scale + self.measure.h_size)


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


class Level:
    """The scheme for a medium on one space of the torus. `close` frees its solvers."""

    def __init__(self, medium: Medium, space: Space, options: tuple[Options, Options]) -> None:
        self.medium, self.space = medium, space
        self.comm: MPI.Intracomm = space.comm
        self.phases = cell_phases(medium, space)
        self.policy = Policy(space, medium.operator, sample_fitted(medium, space, self.phases))
        self.scheme = Scheme(self.policy, True, None, options)

    def continue_from(self, coarse: Solution, rtol: float, guess: tuple[State, Array] | None) -> Solution:
        """Solve at the Q of the rung before, starting from `guess`, or else from that rung's solution."""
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
        scheme = self.scheme
        before = scheme.solver.iterations
        outcome = newton(scheme, Q, self._cold(Q) if state is None else state, rtol)
        self.policy.check_elliptic()
        measure = scheme.measure(np.inf if outcome.failure else rtol, zeta)
        failure = outcome.failure or (measure.failure and f"for the invariant measure, {measure.failure}")
        defect = scheme.defect(outcome.state) / outcome.size if outcome.size > 0 else 0.0
        linear = scheme.solver.iterations - before
        return Solution(
            self.space, Q, outcome.state, measure, defect, outcome.size, rtol, outcome.steps, linear, failure
        )

    def quadrature_error(self, solution: Solution, rough: bool) -> float:
        """What quadrature adds to the error of the value, with the Hessian and ζ frozen on each cell.

        If the coefficients are `rough`, the cells' errors are erratic, and their spread counts too.
        """
        medium, space = self.medium, self.space
        if medium.piecewise_constant:
            return 0.0
        M = solution.Q + cell_means(space, space.hessian(solution.state.w))
        dual = (1 - cell_means(space, trace(space.gradient(solution.measure.zeta)))) / solution.measure.mass

        def G(y: Array, cells: Array) -> Array:
            p = medium.sample(y, self.phases[cells])
            return medium.operator.normalise(M[cells], p, solution.state.level).value

        coherent, spread = quadrature_errors(space, G, dual)
        return coherent + rough * spread

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self.scheme.close()
