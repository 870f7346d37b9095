"""Recovering u from its gradient."""

from contextlib import closing

import numpy as np

from fehomog.fem.linear.krylov import Krylov
from fehomog.fem.linear.laplacian import make_laplacian
from fehomog.fem.linear.petsc import project
from fehomog.fem.spaces.pool import space_on
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError

_RICH_LIMIT = 150_000  # unknowns, up to which u gets one degree more than its gradient


def potential_space(space: Space) -> Space:
    """The space for u. One degree more makes it exact where w is, which shows on coarse meshes."""
    return space_on(space.mesh, space.degree + 1) if space.dofs <= _RICH_LIMIT or space.dim == 1 else space


def potential(space: Space, w: Array, target: Space, boundary: tuple[Array, Array] | None = None) -> Array:
    """The u in `target` with (∇u, ∇v) = (w, ∇v) for all v.

    `boundary` is a mask of the boundary nodes and a vector with u's values there. On the torus it is
    None, and u has mean zero.
    """
    free = None if boundary is None else np.where(boundary[0], 0.0, 1.0)[:, None, None]
    u = np.zeros((target.owned, 1)) if boundary is None else boundary[1]
    flux = space.on_cells(w, target.element.points)
    with closing(make_laplacian(target, free, {}, scalar=True)) as laplacian:
        if laplacian.exact:
            for _ in range(2):  # the second pass removes the round-off of strongly graded meshes
                u = u + laplacian.right(laplacian.left(target.flux_residual(flux, u)))
        else:
            with closing(Krylov(target, laplacian, {})) as krylov:
                left = laplacian.left(target.flux_residual(flux, u))
                change, failure = krylov.solve(lambda v: -target.flux_residual(np.zeros(1), v), left, 1e-11)
            if failure:
                raise ConvergenceError(f"in recovering u from its gradient, {failure}")
            u = u + project(free, change)
    if boundary is None:
        u = u - target.integral(target.to_field(target.on_cells(u, target.element.points))) / target.volume
    return u
