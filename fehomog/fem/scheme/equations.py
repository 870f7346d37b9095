"""The mixed scheme on one space, for the cell problem and the Dirichlet problem alike."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from fehomog.fem.linear.gmres import subtract
from fehomog.fem.linear.laplacian import make_laplacian
from fehomog.fem.scheme.jacobian import JacobianSolver
from fehomog.fem.scheme.lower import Lower
from fehomog.fem.scheme.policy import Policy, State
from fehomog.operators.held import Held
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import total

ROUND_OFF = 2e-15


class Residual(NamedTuple):
    """The scheme's residual at an iterate. Norms are in the units of ‖D²u‖ in L²."""

    vector: Array
    left: Array  # the vector as the Krylov method takes it
    shift: float  # the change of c that makes (G, 1) zero
    norm: float
    size: float  # of the terms that cancel in it
    noise: float  # what round-off in h and c leaves of it


@dataclass(frozen=True, eq=False)
class Measure:
    """A policy's invariant measure, and the averages against it."""

    zeta: Array
    mass: float  # of γ(1 - div ζ), before it is normalised
    A: Array
    h: float
    h_size: float  # ∫|hρ|, with drift·Du and discount·u in h
    negative_mass: float
    residual: float  # of the adjoint problem, relative
    failure: str | None
    drift: Array | None = None  # these two if the operator has first-order terms
    discount: float = 0.0
    drift_size: float = 0.0  # ∫|bρ|


class Term(Protocol):
    """A further term of the scheme that couples all of the domain, and so is never assembled."""

    def residual(self, w: Array) -> Array: ...

    def action(self, w: Array) -> Array:
        """Its derivative, at the current policy."""


class Scheme:
    """The discrete equations, with their linear solvers. `close` frees those.

    On a torus the level c is an unknown, with the equation (G, 1) = 0. On a domain, `free` gives the
    directions of w that the boundary condition leaves free, as in `petsc.constrain`.
    """

    def __init__(
        self,
        policy: Policy,
        torus: bool,
        free: Array | None,
        options: tuple[Options, Options],
        term: Term | None = None,
    ) -> None:
        self.policy, self.space, self.torus, self.term = policy, policy.space, torus, term
        self.lower = Lower(self.space, policy.drift, policy.discount, torus) if policy.coupled else None
        self.laplacian = make_laplacian(self.space, free, options[1])
        self.solver = JacobianSolver(self.space, self.laplacian, free, options[0])
        self.reproducible = self.laplacian.reproducible and not options[0]
        self._border: Array | None = None  # z ↦ (γ, div z), for the current policy

    def residual(self, Q: Array, state: State) -> Residual:
        """Improve the policy at `state`, and return the residual there.

        On the torus c is eliminated: the vector is the residual after the change `shift` of c.
        """
        space, policy = self.space, self.policy
        size, source = policy.improve(Q, state)
        weights, G = space.weights, policy.G
        sums = total(
            space.comm, np.array([size, source, weights @ G, weights @ policy.gamma, space.square(G)])
        )
        shift = sums[2] / sums[3] if self.torus else 0.0
        vector = space.apply(state.w, None, G)[0]
        if self.torus:
            self._border = space.apply(None, None, policy.gamma)[0]
            subtract(vector, shift, self._border)
        if self.term:
            vector += self.term.residual(state.w)
        left = self.laplacian.left(vector)
        norm = np.hypot(self.laplacian.length(left), self.torus * sums[2] / np.sqrt(space.volume))
        return Residual(vector, left, shift, norm, np.sqrt(sums[0] + sums[4]), ROUND_OFF * np.sqrt(sums[1]))

    def step(self, residual: Residual, rtol: float) -> tuple[State, str | None]:
        """The Newton step for the current policy, to be subtracted; and why it failed, if it did."""
        space, policy = self.space, self.policy
        mass = space.integral(policy.gamma)
        border = self._border / mass if self.torus and self._border is not None else None
        lower, extra = self.lower, self.term.action if self.term else None
        w, failure = self.solver.solve(
            policy.B, residual.vector, residual.left, rtol, border, False, lower, extra
        )
        if not self.torus:
            return State(w, 0.0), failure
        part = (lower.apply(w, policy.B) if lower else space.apply(w, policy.B, None))[1]
        return State(self.centred(w), total(space.comm, part) / mass - residual.shift), failure

    def contraction(self, residual: Residual) -> State:
        """The step with the Laplacian in place of the Jacobian. It contracts under the Cordes condition."""
        return State(self.centred(self.laplacian.right(residual.left)), -residual.shift)

    def centred(self, w: Array) -> Array:
        """`w` with mean zero, where its mean matters."""
        return self.lower.centred(w) if self.lower else w

    def defect(self, state: State) -> float:
        """‖G‖² + ‖rot w‖², under the root: how far the iterate is from solving the equation itself.

        Under the Cordes condition it is equivalent to the error of D²u in L².
        """
        space = self.space
        rot = np.vdot(state.w, space.apply(state.w, None, None)[0]) if space.dim > 1 else 0.0
        return float(np.sqrt(abs(total(space.comm, space.square(self.policy.G) + rot))))

    def measure(self, rtol: float, guess: Array | None = None) -> Measure:
        """The current policy's invariant measure ρ ∝ γ(1 - div ζ), where Jᵀζ = [z ↦ (B:Dz + β·z, 1)]."""
        space, policy, lower = self.space, self.policy, self.lower
        zeta = np.zeros((space.owned, space.dim)) if guess is None else guess
        target, failure = rtol * np.sqrt(space.volume), None
        for _ in range(4):  # the Krylov method's own norm may differ from this one
            vector = space.apply(zeta, policy.B, -1.0, transpose=True)[0]
            if lower:
                vector = lower.tested(vector + lower.transposed(zeta, -1.0))
            left = self.laplacian.left(vector)
            norm = self.laplacian.length(left)
            if norm <= target or failure:
                break
            step, failure = self.solver.solve(policy.B, vector, left, 0.8 * target / norm, None, True, lower)
            zeta = zeta - step
            if not failure and (known := self.solver.known_residual) is not None and known <= target:
                norm = known
                break
        if not failure and not norm <= max(target, 1e-8 * np.sqrt(space.volume)):
            failure = f"its residual stalled at {norm:.1e}"

        mass, sums = policy.density(zeta), np.zeros(4)
        for part in space.pieces():
            m = np.multiply(mass[part], space.weights[part], out=mass[part])
            h = m * policy.h[part]
            sums += m.sum(), h.sum(), np.abs(h).sum(), np.minimum(m, 0).sum()
        sums = total(space.comm, sums)
        mass /= policy.gamma
        A = total(space.comm, policy.B.weighted_sum(mass)) / sums[0]
        h_bar, h_size, negative = (sums[1:] / sums[0]).tolist()
        if sums[0] < 0:  # the signs are the other way round
            negative = 1 - negative
        measure = Measure(
            zeta, float(sums[0]), A, h_bar, abs(h_size), abs(negative), norm / np.sqrt(space.volume), failure
        )
        if not policy.lower:
            return measure
        mass /= sums[0]
        speed = np.abs(mass) @ np.linalg.norm(policy.drift, axis=1)
        *drift, discount, speed = total(
            space.comm, np.array([*mass @ policy.drift, mass @ policy.discount, speed])
        )
        if isinstance(F := policy.operator, Held):
            h_size = abs(h_size) + speed * np.linalg.norm(F.Du) + abs(discount * F.u)
        return replace(
            measure,
            h_size=float(h_size),
            drift=np.array(drift),
            discount=float(discount),
            drift_size=float(speed),
        )

    def sensitivity(self, source: Array, measure: Measure, rtol: float) -> Array:
        """The ξ for which a change δG of the equation changes (source, w) by -(δG, div ξ - constant).

        It only weighs errors, so a solve that fails is of no consequence.
        """
        space, policy = self.space, self.policy
        assert self.lower
        vector = self.lower.tested(space.load(source))
        xi = self.solver.solve(policy.B, vector, self.laplacian.left(vector), rtol, None, True, self.lower)[0]
        return xi + space.integral(policy.gamma * space.divergence(xi)) / measure.mass * measure.zeta

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self.solver.close()
        self.laplacian.close()
