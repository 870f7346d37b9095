"""What the scheme gains on a domain: the terms that tie w to u itself."""

import numpy as np

from fehomog.fem.linear.laplacian import Laplacian
from fehomog.fem.problems.boundary import hole_numbers
from fehomog.fem.scheme.equations import Residual, Scheme
from fehomog.fem.scheme.policy import Policy, State
from fehomog.fem.scheme.potential import Poisson
from fehomog.fem.spaces.element import tabulate
from fehomog.fem.spaces.pool import space_on
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import largest, total

_PENALTY = 10.0  # on a hole's level, against the energy of the field that changes it; GMRES sees one outlier


class Coupling:
    """The `Term` of u = `poisson.potential(w, g)`, where the vector `g` has u's boundary values.

    A discount acts on that u. And the tangential part of w leaves u's level open on each hole, as in
    1D at the second end. The condition for it is (w - ∇u, ∇φ) = 0, with φ that part's harmonic measure.
    """

    def __init__(self, policy: Policy, laplacian: Laplacian, poisson: Poisson, g: Array, holes: bool) -> None:
        self._policy, self._space, self._poisson, self._g = policy, policy.space, poisson, g
        space, target = policy.space, poisson.target
        self._ends, plain = policy.coupled and space.dim == 1, space_on(space.mesh, space.degree)
        slopes = [np.full((len(plain.weights), 1), 1 / plain.volume)] if self._ends else []
        if holes:
            numbers = hole_numbers(target)[:, None]
            count = int(largest(space.comm, numbers)) + 1
            slopes = [self._slope(poisson.potential(None, 1.0 * (numbers == i))) for i in range(count)]
        lifted = self._slope(poisson.potential(None, g)) if slopes else 0.0
        self._tests = np.reshape(
            [plain.load(slope) for slope in slopes], (len(slopes), space.owned, space.dim)
        )
        self._levels = np.array([plain.integral((slope * lifted).sum(axis=1)) for slope in slopes])
        self._forces = 0 * self._tests
        if holes:
            energies = [self._tested(laplacian.right(laplacian.left(test))) for test in self._tests]
            self._forces = _PENALTY * np.tensordot(np.linalg.inv(energies), self._tests, axes=1)

    def _slope(self, u: Array) -> Array:
        """The field ∇u."""
        space, target = self._space, self._poisson.target
        table = tabulate(target.element.ufl.basix_element, space.element.points)[1]
        slope = np.tensordot(target.with_ghosts(u)[target.dofmap, 0], table, axes=(1, 1))
        return space.to_field((slope[:, :, None] @ space.inverse_jacobians())[:, :, 0])

    def _tested(self, w: Array) -> Array:
        return total(self._space.comm, np.tensordot(self._tests, w, axes=2))

    def u(self, w: Array, change: bool = False) -> Array:
        """The field u; or its `change`, if w is one."""
        u = self._poisson.potential(w, None if change else self._g)
        return self._space.to_field(self._poisson.target.on_cells(u, self._space.element.points)[..., 0])

    def levelled(self, w: Array) -> Array:
        """In 1D, `w` with the mean that g asks for, if the operator sees that."""
        return w - (self._tested(w) - self._levels) if self._ends else w

    def residual(self, w: Array) -> Array:
        return np.tensordot(self._tested(w) - self._levels, self._forces, axes=1)

    def action(self, w: Array) -> Array:
        policy, levels = self._policy, self._tested(w)
        vector = np.tensordot(levels, self._forces, axes=1)
        lost = [policy.drift[:, 0] * levels] if self._ends else []
        if policy.operator.discounted:
            lost.append(policy.discount * self.u(w, change=True))
        return vector - self._space.apply(None, None, np.sum(lost, axis=0))[0] if lost else vector


class DomainScheme(Scheme):
    """The scheme, with its `Coupling` if it needs one."""

    def __init__(
        self,
        policy: Policy,
        free: Array | None,
        options: tuple[Options, Options],
        poisson: Poisson,
        g: Array,
        holes: bool,
    ) -> None:
        super().__init__(policy, False, free, options)
        needed = holes or policy.operator.discounted or (policy.coupled and self.space.dim == 1)
        self.term = self._coupling = Coupling(policy, self.laplacian, poisson, g, holes) if needed else None

    def levelled(self, w: Array) -> Array:
        """The gradient that an iterate stands for."""
        return self._coupling.levelled(w) if self._coupling else w

    def residual(self, Q: Array, state: State) -> Residual:
        if self._coupling and self.policy.operator.discounted:
            self.policy.u = self._coupling.u(state.w)
        return super().residual(Q, state._replace(w=self.levelled(state.w)))
