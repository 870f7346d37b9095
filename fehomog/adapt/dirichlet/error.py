"""The parts of a Dirichlet solution's error, in the maximum norm of u. All functions are collective."""

from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from fehomog.adapt.estimate import SAFETY
from fehomog.fem.domains.base import Domain
from fehomog.fem.problems.boundary import Data, boundary_errors, boundary_values
from fehomog.fem.problems.dirichlet import Discrete, Equation
from fehomog.fem.problems.shortfall import shortfall
from fehomog.fem.scheme.policy import State
from fehomog.fem.scheme.potential import Poisson, truncation
from fehomog.fem.scheme.quadrature import cell_integrals, cell_quadrature_errors, cell_sliver_errors
from fehomog.fem.spaces.pool import space_on
from fehomog.fem.spaces.probes import Located
from fehomog.fem.spaces.transfer import transfer
from fehomog.media.search.findings import scattered
from fehomog.support.checks import Array
from fehomog.support.parallel import largest, total

_LOCAL = 0.1  # a smooth u's error in a cell, over the defect there times (width / degree)²; it was measured
_CORRELATED = 0.6  # likewise for the squared defect; checkerboards give 0.2 to 3.0, as the changes then show
_SAMPLES = 4000  # points all over the domain, and as many in the cells of the finer mesh


class Part(NamedTuple):
    """An error that adds up over the cells, and the `shares` in it of those of this rank."""

    error: float
    shares: Array


class Signs(NamedTuple):
    """What one solution shows of its own error."""

    blamed: Array  # on each cell of this rank, the error that is made there
    local: float  # the largest error that stays in its cell
    spread: Part  # the error that the defect makes everywhere
    correlated: float  # the part of that which is guessed from the squared defect
    boundary: float  # that of the boundary's place
    slivers: Part  # that of the interfaces' places

    @property
    def discretisation(self) -> float:
        return self.local + self.spread.error

    @property
    def total(self) -> float:
        """About the error, up to a factor that depends on the operator."""
        return self.discretisation + self.boundary / 2 + self.slivers.error / SAFETY


def signs_of(equation: Equation, domain: Domain, solution: Discrete, curved: bool) -> Signs:
    """With `curved`, the mesh only approximates the interfaces."""
    traces, space, comm = solution.traces, solution.space, solution.space.comm
    assert traces
    local = np.maximum(
        _LOCAL / space.degree**2 * traces.local, boundary_errors(solution.u_space, solution.u, equation.g)
    )
    local = np.maximum(local, truncation(space, solution.w, solution.u_space, solution.u))
    # At a singularity the degree gains nothing, and a cell makes all the error that its defect can explain.
    blamed = np.maximum(local, np.minimum(traces.local / 2, traces.swings))
    # Where the coefficients oscillate, the defect does too, and in step with Green's function.
    correlated = _CORRELATED * traces.square
    moved = largest(comm, displaced(solution, solution.boundary_gap)) if equation.faceted else 0.0
    if domain.offset:  # on the disc the error is up to 1.4 times this
        shifts = displaced(solution, domain.offset)
        blamed, moved = np.maximum(blamed, shifts), 2 * largest(comm, shifts)
    slivers = Part(0.0, np.zeros(0))
    if curved and equation.fit and space.mesh.refinement:  # they are not trusted to cancel between cells
        pieces = equation.fit.slivers(space.mesh.refinement.mesh)
        slivers = _effect(
            equation, solution, np.abs(cell_sliver_errors(pieces, *_integrand(equation, solution)))
        )
    # Δ⁻¹ stands in for the operator's inverse, which is larger the more anisotropic that is.
    spread = Part(traces.anisotropy * traces.spread + correlated, traces.shares)
    return Signs(blamed, largest(comm, local), spread, correlated, moved, slivers)


def displaced(solution: Discrete, offset: Data | float) -> Array:
    """How far u moves in each cell of this rank if the boundary moves by `offset`: that times its slope."""
    space, distances = solution.space, offset if callable(offset) else lambda x: np.full(len(x), offset)
    slopes = np.linalg.norm(space.with_ghosts(solution.w), axis=1)[space.dofmap].max(axis=1)
    return slopes * boundary_errors(space, np.zeros((space.owned, 1)), distances)


def quadrature_error(equation: Equation, solution: Discrete, fitted: bool) -> Part:
    """What u owes to where the quadrature points fall."""
    medium, fit, space = equation.medium, equation.fit, solution.u_space
    constant = medium.constant or (fit.piecewise_constant if fit else medium.piecewise_constant and fitted)
    if constant and equation.f.field.constant and not solution.policy.coupled:
        return Part(0.0, np.zeros(0))
    errors = cell_quadrature_errors(*_integrand(equation, solution))
    # The finer rule has errors of its own, which add up as if by chance.
    chance = np.sqrt(total(space.comm, np.vdot(errors, errors))) * space.volume ** (2 / space.dim - 1)
    error, shares = _effect(equation, solution, errors)
    return Part(error + SAFETY * chance / (4 * space.dim), shares)


def search_error(equation: Equation, solution: Discrete) -> float:
    """What u owes to controls that the operator's search has missed."""
    policy, space = solution.policy, space_on(solution.space.mesh, solution.space.degree)
    found = shortfall(policy, np.zeros((space.dim, space.dim)), State(solution.w, solution.f))
    return (
        0.0 if found is None else _effect(equation, solution, cell_integrals(space, found[0])[:, None]).error
    )


def _integrand(equation: Equation, solution: Discrete) -> tuple[Any, ...]:
    """The arguments with which `cell_quadrature_errors` integrates G."""
    policy, mesh, dim = solution.policy, solution.space.mesh, solution.space.dim
    space, vectors, own = space_on(mesh, solution.space.degree), [solution.w], equation.phases(mesh)
    if policy.operator.discounted and (u := transfer(solution.u_space, space, solution.u)) is not None:
        vectors.append(np.tile(u, dim))

    def G(x: Array, cells: Array, M: Array, values: Array, phases: Array | None = None) -> Array:
        p, f = equation.sample(x, own[cells] if phases is None and own is not None else phases)
        w = values[:, :dim] if policy.coupled else None
        return policy.best(M[:: len(vectors)], w, values[:, -1], p, f).value

    return space, np.hstack(vectors), G, 1, True


def _effect(equation: Equation, solution: Discrete, errors: Array) -> Part:
    """On u, of a column of errors in the cells' integrals of G."""
    space, target, weights = solution.space, solution.u_space, solution.space.element.weights
    with closing(Poisson(space, target, boundary_values(target, equation.g)[0])) as poisson:
        response = poisson.response(errors * weights / weights.sum())
    return Part(SAFETY * largest(space.comm, np.abs(response)), np.abs(errors[:, 0]))


def distance(domain: Domain, coarse: Discrete, fine: Discrete, moved: bool) -> float:
    """The largest difference in u: at the nodes, or at points if the meshes are unrelated or have `moved`."""
    if not moved and (before := transfer(coarse.u_space, fine.u_space, coarse.u)) is not None:
        return largest(fine.space.comm, np.abs(fine.u - before))
    x = domain.lower + scattered(_SAMPLES, domain.dim).T * (domain.upper - domain.lower)
    if refinement := fine.space.mesh.refinement:  # small cells are where something happens
        mesh = refinement.mesh
        x = np.vstack([x, mesh.nodes[:: 1 + len(mesh) // _SAMPLES].mean(axis=1)])
    places = [Located(solution.space.mesh, x) for solution in (coarse, fine)]
    old, new = (at.values(s.u_space, s.u)[:, 0] for at, s in zip(places, (coarse, fine), strict=True))
    return float(np.abs(new - old)[places[0].found & places[1].found].max(initial=0.0))
