"""The Dirichlet problem on one discretisation of a domain."""

from contextlib import closing
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fehomog.fem.linear.petsc import project
from fehomog.fem.problems.boundary import Tangential, boundary_values
from fehomog.fem.problems.domain import DomainScheme
from fehomog.fem.scheme.equations import Scheme
from fehomog.fem.scheme.newton import newton
from fehomog.fem.scheme.policy import Policy, State
from fehomog.fem.scheme.potential import Poisson, potential_space
from fehomog.fem.scheme.quadrature import cell_integrals
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.pool import space_on
from fehomog.fem.spaces.space import Space
from fehomog.fem.spaces.transfer import transfer
from fehomog.geometry.outline import CORNER_ANGLE, Outline
from fehomog.media.coefficient import Field
from fehomog.media.medium import Medium
from fehomog.media.shapes.fit import Fit
from fehomog.operators import matrices
from fehomog.operators.base import Values
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError
from fehomog.support.options import Options
from fehomog.support.parallel import largest, together, total

# Degrees. Toward a corner that turns by less, w falls so slowly that holding it at its limit there makes
# the error ten times as large.
_OBTUSE = 80.0


class Datum:
    """f or g as a checked function, times `sign`."""

    def __init__(self, key: str, spec: object, dim: int, sign: int = 1) -> None:
        if hasattr(spec, "function_space"):
            raise InputError(
                f"{key}: give a number, an expression or a Python function, not a DOLFINx Function"
            )
        self.field, self._sign = Field(key, spec, dim, letter="x"), sign

    def __call__(self, x: Array) -> Array:
        values = self.field(x)
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"{self.field.key}: must be finite, but is not at x = {point_text(x[~finite][0])}"
            )
        return values if self._sign == 1 else -values


@dataclass(frozen=True, eq=False)
class Equation:
    """F(D²u, ∇u, u, x, x/ε) = f, u = g, with the operator's sign already dealt with; and how it is meshed."""

    medium: Medium
    eps: float | None
    f: Datum
    g: Datum
    fit: Fit | None = None  # whose regions the phases of the cells are
    outline: Outline | None = None  # of the domain, unless it is a box or a disc on its own meshes
    weighted: bool = False  # whether the scheme's measure vanishes at the outline's corners
    faceted: bool = False  # whether straight facets are taken to stand for a curve

    def phases(self, mesh: Mesh) -> Array | None:
        """Those of the cells, if they mean anything."""
        return None if mesh.refinement and not self.fit else mesh.phases

    def sample(self, x: Array, phase: Array | None) -> tuple[Values, Array]:
        """The coefficients and f at points of the domain, whose phases may be known."""
        medium, y = self.medium, x / (self.eps or 1.0)
        if self.fit and phase is not None:
            f = self.f(x if self.f.field.constant else self.fit.inside(x, phase))
            return medium.sample(y) if medium.constant else self.fit.sample(x, phase), f
        if phase is not None and not medium.piecewise_constant:
            y = medium.cell.wrap(y)
        return medium.sample(y, phase, x), self.f(x)

    def space(self, mesh: Mesh, degree: int) -> Space:
        """The space of w."""
        return (
            Space(mesh, degree, self.outline.weight)
            if self.outline and self.weighted
            else space_on(mesh, degree)
        )


class Traces(NamedTuple):
    """What the defect (G, rot w) tells of the error of u."""

    shares: Array  # its square on each cell, weighted by Green's function where it is used
    local: Array  # its size on each cell, times the square of the cell's width
    swings: Array  # the range on each cell of Δ⁻¹G, which for the Laplacian is the error itself
    spread: float  # its largest size
    square: float  # with a period: the sum of the shares, over the integral of the Hessian's size
    anisotropy: float  # the largest |B|²/d, from 1 up to d


@dataclass(frozen=True, eq=False)
class Discrete:
    """A discrete solution: w in `space`, and u in `u_space`."""

    space: Space
    w: Array
    u_space: Space
    u: Array
    policy: Policy
    f: Array  # the field
    defect: float  # relative to the size of the Hessian
    residual: float  # as a root mean square, in the units of the Hessian
    traces: Traces | None
    boundary_gap: float
    steps: int
    linear_steps: int
    failure: str | None

    def size(self) -> float:
        """max u - min u, which tolerances are relative to."""
        comm = self.space.comm
        return largest(comm, self.u) + largest(comm, -self.u)


class Accuracy(NamedTuple):
    """Of a solve: the residual relative to the Hessian, or as a root mean square; and whether to trace."""

    rtol: float
    atol: float
    traced: bool


def solve_on(
    equation: Equation,
    space: Space,
    options: tuple[Options, Options],
    accuracy: Accuracy,
    start: Discrete | None,
) -> Discrete:
    """Solve in `space`, starting from the solution in another, if that is given."""
    phases, outline, u_space = equation.phases(space.mesh), equation.outline, potential_space(space)
    with together(space.comm):
        p, f = equation.sample(space.points(), None if phases is None else space.to_field(phases[:, None]))
    angle = _OBTUSE if outline and not equation.faceted else CORNER_ANGLE
    boundary = Tangential(space, equation.g, equation.faceted, angle)
    policy, (fixed, g) = Policy(space, equation.medium.operator, p), boundary_values(u_space, equation.g)
    holes = bool(outline and outline.holes.max() >= 0)
    with closing(Poisson(space, u_space, fixed)) as poisson:
        with closing(DomainScheme(policy, boundary.free, options, poisson, g, holes)) as scheme:
            w = None if start is None or start.failure else transfer(start.space, space, start.w)
            w = _with_boundary(scheme, boundary, np.zeros((space.owned, space.dim)) if w is None else w)
            before, root = scheme.solver.iterations, np.sqrt(space.volume)
            floor = _floor(space, w) + accuracy.atol * root
            outcome = newton(scheme, np.zeros((space.dim, space.dim)), State(w, f), accuracy.rtol, floor)
            policy.check_elliptic()
            w, size = scheme.levelled(outcome.state.w), outcome.residual.size
            defect = scheme.defect(outcome.state) / size if size > 0 else 0.0
            work = outcome.steps, scheme.solver.iterations - before
        u = poisson.potential(w, g)
        traces = (
            _traces(policy, w, poisson, bool(equation.eps))
            if accuracy.traced and not outcome.failure
            else None
        )
    residual = outcome.residual.norm / root
    return Discrete(
        space, w, u_space, u, policy, f, defect, residual, traces, boundary.gap, *work, outcome.failure
    )


def _floor(space: Space, w: Array) -> float:
    """The residual that round-off in w leaves, which matters if u is nearly linear."""
    return 1e-12 * np.sqrt(space.integral(space.values(w) ** 2).sum()) / space.volume ** (1 / space.dim)


def _with_boundary(scheme: Scheme, boundary: Tangential, w: Array) -> Array:
    """`w` with the boundary values put right, and the change spread harmonically into the domain."""
    space = scheme.space
    change = boundary.values - (w - project(boundary.free, w))
    if largest(space.comm, np.abs(change)) <= 0:
        return w
    return w + change - scheme.laplacian.right(scheme.laplacian.left(space.laplacian(change)))


def _traces(policy: Policy, w: Array, poisson: Poisson, periodic: bool) -> Traces:
    space, mesh, target = policy.space, policy.space.mesh, poisson.target
    squares, size, stiffest = policy.G**2, 0.0, 0.0
    for part, Dw in space.gradients(w):
        size += float(space.weights[part] @ np.sqrt(matrices.contract(Dw, Dw)))
        stiffest = max(stiffest, float(matrices.contract(*[policy.B[part]] * 2).max()))
        for i, j in combinations(range(space.dim), 2):
            squares[part] += (Dw[:, i, j] - Dw[:, j, i]) ** 2
    defects, volumes = cell_integrals(space, squares), space.by_cell(space_on(mesh, space.degree).weights)
    error, shares = poisson.response(volumes * space.by_cell(policy.G)), defects
    if periodic or mesh.refinement:  # Δ⁻¹1 is the integral of Green's function
        shares = defects * target.with_ghosts(poisson.response(volumes))[target.dofmap, 0].max(axis=1).clip(0)
    size, whole, weighted = total(space.comm, np.array([size, defects.sum(), shares.sum()]))
    # A thin cell counts by its thickness.
    widths = space.dim / (space.inverse_jacobians()[:, 0] ** 2).sum(axis=(1, 2))
    return Traces(
        shares,
        widths * np.sqrt(defects / cell_integrals(space, np.ones(1))),
        np.ptp(target.with_ghosts(error)[target.dofmap, 0], axis=1),
        largest(space.comm, np.abs(error)),
        periodic * weighted / max(size, np.sqrt(whole * space.volume), 1e-300),
        largest(space.comm, stiffest) / space.dim,
    )
