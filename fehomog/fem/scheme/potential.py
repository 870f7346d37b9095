"""Recovering u from its gradient."""

from contextlib import closing

import numpy as np

from fehomog.fem.linear.krylov import Krylov
from fehomog.fem.linear.laplacian import make_laplacian
from fehomog.fem.linear.petsc import project
from fehomog.fem.spaces.element import tabulate
from fehomog.fem.spaces.pool import space_on
from fehomog.fem.spaces.space import Space, rows_times
from fehomog.geometry.piecewise import batches
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError

_RICH_LIMIT = 150_000  # unknowns, up to which u gets one degree more than its gradient
_LEGENDRE = (
    0.43  # the height of the integral of a Legendre polynomial on [0, 1], times its degree over its norm
)


def potential_space(space: Space) -> Space:
    """The space for u. One degree more makes it exact where w is, which shows on coarse meshes."""
    return space_on(space.mesh, space.degree + (space.dofs <= _RICH_LIMIT or space.dim == 1))


def truncation(space: Space, w: Array, target: Space, u: Array) -> Array:
    """On each cell, about the largest error of `u` that is due to its own space. Collective.

    There is none if it has one degree more than w, unless the cells are curved.
    """
    mesh, rule, errors = space.mesh, target.element, np.zeros(space.mesh.count)
    if target.degree > space.degree and mesh.affine:
        return errors
    table = tabulate(space.element.ufl.basix_element, rule.points)[0]
    w, u = space.with_ghosts(w), target.with_ghosts(u)[:, 0]
    for part in batches(mesh.count, len(rule.points) * space.dim**2):
        values = np.tensordot(w[space.dofmap[part]], table, axes=(1, 1)).swapaxes(1, 2)
        J = mesh.jacobians(rule.points[: 1 if mesh.affine else None], part)
        gap = rows_times(values, J) - np.tensordot(u[target.dofmap[part]], rule.gradients, axes=(1, 1))
        errors[part] = np.sqrt(np.einsum("cqa,cqa,q->c", gap, gap, rule.weights / rule.weights.sum()))
    return _LEGENDRE / target.degree * errors


class Poisson:
    """Poisson problems in `target`, whose data come from `space`. `close` frees the solver.

    `fixed` marks the nodes on the boundary. On the torus it is None.
    """

    def __init__(self, space: Space, target: Space, fixed: Array | None) -> None:
        self._space, self.target = space, target
        self._free = None if fixed is None else np.where(fixed, 0.0, 1.0)[:, None, None]
        self._laplacian = make_laplacian(target, self._free, {}, scalar=True)

    def potential(self, w: Array | None, start: Array | None = None) -> Array:
        """The u with (∇u, ∇v) = (w, ∇v) for all v, and the boundary values of `start`. None is zero."""
        target = self.target
        u = np.zeros((target.owned, 1)) if start is None else start
        flux = np.zeros(1) if w is None else self._space.on_cells(w, target.element.points)
        for _ in range(
            1 + (self._laplacian.exact and (target.mesh.stretched or target.dim == 1))
        ):  # again for the round-off
            u = u + self._solve(target.flux_residual(flux, u), 1e-11)
        return u

    def response(self, sources: Array) -> Array:
        """The u with -Δu = s and u = 0 on the boundary, roughly.

        `sources` is s times the volume, by cell and quadrature point of `space`.
        """
        target = self.target
        tested = sources @ tabulate(target.element.ufl.basix_element, self._space.element.points)[0]
        local = target.local_zeros(1)
        local[:, 0] = np.bincount(target.dofmap.ravel(), tested.ravel(), len(local))
        return self._solve(target.summed(local), 1e-4)

    def _solve(self, residual: Array, rtol: float) -> Array:
        laplacian, target = self._laplacian, self.target
        left = laplacian.left(residual)
        if laplacian.exact:
            return laplacian.right(left)
        with closing(Krylov(target, laplacian, {})) as krylov:
            u, failure = krylov.solve(lambda v: -target.flux_residual(np.zeros(1), v), left, rtol)
        if failure:
            raise ConvergenceError(f"in recovering u from its gradient, {failure}")
        return project(self._free, u)

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self._laplacian.close()


def potential(space: Space, w: Array, target: Space) -> Array:
    """On the torus, the u of mean zero in `target` whose gradient is closest to w."""
    with closing(Poisson(space, target, None)) as poisson:
        u = poisson.potential(w)
    return u - target.integral(target.to_field(target.on_cells(u, target.element.points))) / target.volume
