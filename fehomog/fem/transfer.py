"""Moving vectors between spaces, and recovering u from its gradient."""

from contextlib import closing

import numpy as np

from fehomog.checks import Array
from fehomog.errors import ConvergenceError
from fehomog.fem.laplacian import make_laplacian
from fehomog.fem.linear import Krylov
from fehomog.fem.petsc import project
from fehomog.fem.shared import space_on
from fehomog.fem.slabs import slabs_of
from fehomog.fem.space import Space

_RICH_LIMIT = 150_000  # unknowns, up to which u gets one degree more than its gradient


def transfer(source: Space, target: Space, vector: Array) -> Array | None:
    """`vector` interpolated to `target`: possible on one mesh, and between grids of one box."""
    if source is target:
        return vector
    if source.mesh is target.mesh:
        local = target.local_zeros(vector.shape[1])
        local[target.dofmap] = source.on_cells(vector, target.element.nodes)
        return local[: target.owned]
    if source.mesh.grid and target.mesh.grid and source.dim > 1:
        sizes = zip(slabs_of(source).shape, slabs_of(target).shape, strict=True)
        if all(old * new < 2e7 for old, new in sizes):  # the 1D interpolation matrices are dense
            return slabs_of(target).interpolate(slabs_of(source), vector)
    return None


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
