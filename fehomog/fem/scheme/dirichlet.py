"""The Dirichlet problem on one discretisation of a domain."""

from dataclasses import dataclass

import numpy as np

from fehomog.fem.linear.petsc import project
from fehomog.fem.scheme.boundary import Data, Tangential, boundary_values
from fehomog.fem.scheme.equations import Scheme
from fehomog.fem.scheme.newton import newton
from fehomog.fem.scheme.policy import Policy, State
from fehomog.fem.scheme.potential import potential, potential_space
from fehomog.fem.scheme.quadrature import quadrature_errors
from fehomog.fem.spaces.space import Space
from fehomog.fem.spaces.transfer import transfer
from fehomog.media.medium import Medium
from fehomog.operators import matrices
from fehomog.operators.base import Values
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import largest, together


@dataclass(frozen=True, eq=False)
class Equation:
    """F(D²u, x/ε) = f, u = g, with the operator's sign already dealt with."""

    medium: Medium
    eps: float | None
    f: Data
    g: Data
    uniform_f: bool

    def sample(self, x: Array, phase: Array | None) -> Values:
        """The coefficients at points of the domain, whose phases may be known."""
        y = x / (self.eps or 1.0)
        if phase is None or self.medium.piecewise_constant:
            return self.medium.sample(y, phase)
        return self.medium.sample(self.medium.cell.wrap(y), phase)


@dataclass(frozen=True, eq=False)
class Discrete:
    """A discrete solution: w in `space`, and u in `u_space`."""

    space: Space
    w: Array
    u_space: Space
    u: Array
    policy: Policy
    defect: float  # relative to the size of the Hessian
    boundary_gap: float
    steps: int
    linear_steps: int
    failure: str | None

    def size(self) -> float:
        """max u - min u, which tolerances are relative to."""
        comm = self.space.comm
        return largest(comm, self.u) + largest(comm, -self.u)


def solve_on(
    equation: Equation, space: Space, options: tuple[Options, Options], rtol: float, start: Discrete | None
) -> Discrete:
    """Solve in `space`, starting from the solution in another, if that is given."""
    phases = space.mesh.phases
    with together(space.comm):
        x = space.points()
        p = equation.sample(x, None if phases is None else space.to_field(phases[:, None]))
        f = equation.f(x)
        del x
    boundary = Tangential(space, equation.g)
    policy = Policy(space, equation.medium.operator, p)
    scheme = Scheme(policy, False, boundary.free, options)
    try:
        w = None if start is None or start.failure else transfer(start.space, space, start.w)
        w = _with_boundary(scheme, boundary, np.zeros((space.owned, space.dim)) if w is None else w)
        before = scheme.solver.iterations
        outcome = newton(scheme, np.zeros((space.dim, space.dim)), State(w, f), rtol, _floor(space, w))
        policy.check_elliptic()
        size = outcome.residual.size
        defect = scheme.defect(outcome.state) / size if size > 0 else 0.0
        linear = scheme.solver.iterations - before
    finally:
        scheme.close()
    u_space, w = potential_space(space), outcome.state.w
    u = potential(space, w, u_space, boundary_values(u_space, equation.g))
    return Discrete(
        space, w, u_space, u, policy, defect, boundary.gap, outcome.steps, linear, outcome.failure
    )


def _floor(space: Space, w: Array) -> float:
    """The residual that round-off in w leaves, which matters if u is nearly linear."""
    return 1e-12 * largest(space.comm, np.abs(w)) * space.volume ** (1 / 2 - 1 / space.dim)


def _with_boundary(scheme: Scheme, boundary: Tangential, w: Array) -> Array:
    """`w` with the boundary values put right, and the change spread harmonically into the domain."""
    space = scheme.space
    change = boundary.values - (w - project(boundary.free, w))
    if largest(space.comm, np.abs(change)) <= 0:
        return w
    identity = matrices.empty(len(space.weights), space.dim)
    identity[:] = np.eye(space.dim)
    residual = space.apply(change, identity, None)[0]
    return w + change - scheme.solver.solve(identity, residual, scheme.laplacian.left(residual), 1e-8)[0]


def quadrature_error(equation: Equation, field: Discrete, diameter: float, fitted: bool) -> float:
    """What quadrature adds to the error of u: the cells' errors in G, times the size of Green's function."""
    space, medium = field.space, equation.medium
    if medium.piecewise_constant and fitted and equation.uniform_f:
        return 0.0
    phases = space.mesh.phases

    def G(x: Array, cells: Array, M: Array) -> Array:
        p = equation.sample(x, None if phases is None else phases[cells])
        return medium.operator.normalise(M, p, equation.f(x)).value

    coherent, spread = quadrature_errors(space, field.w, G)
    return (coherent + spread) * diameter**2 / (4 * space.dim * space.volume)
