"""Moving vectors between spaces."""

from fehomog.fem.spaces.slabs import slabs_of
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array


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
