"""Moving vectors between spaces."""

from fehomog.fem.spaces.element import tabulate
from fehomog.fem.spaces.slabs import slabs_of
from fehomog.fem.spaces.space import Space
from fehomog.geometry.numbering import number_rows
from fehomog.geometry.piecewise import batches
from fehomog.geometry.triangulation import Refinement
from fehomog.support.checks import Array


def transfer(source: Space, target: Space, vector: Array) -> Array | None:
    """`vector` interpolated to `target`: possible on one mesh, on its refinement, and between grids."""
    if source is target:
        return vector
    if source.mesh is target.mesh:
        local = target.local_zeros(vector.shape[1])
        local[target.dofmap] = source.on_cells(vector, target.element.nodes)
        return local[: target.owned]
    coarse, fine = source.mesh.refinement, target.mesh.refinement
    if coarse and fine and coarse.mesh.digest == fine.source.digest:
        return _to_children(source, target, vector, fine)
    if source.mesh.grid and target.mesh.grid and source.dim > 1:
        sizes = zip(slabs_of(source).shape, slabs_of(target).shape, strict=True)
        if all(old * new < 2e7 for old, new in sizes):  # the 1D interpolation matrices are dense
            return slabs_of(target).interpolate(slabs_of(source), vector)
    return None


def _to_children(source: Space, target: Space, vector: Array, refinement: Refinement) -> Array:
    nodal = source.mesh.gathered(source.with_ghosts(vector)[source.dofmap])
    parents, corners = refinement.parents[target.mesh.index], refinement.corners[target.mesh.index]
    # Children lie in their parents in few ways, and each way needs one matrix.
    way, first = number_rows(corners.reshape(len(parents), source.dim * (source.dim + 1)))
    X = corners[first, :1] + target.element.nodes @ (corners[first, 1:] - corners[first, :1])
    basis, local = source.element.ufl.basix_element, target.local_zeros(vector.shape[1])
    tables = tabulate(basis, X.reshape(-1, source.dim))[0].reshape(*X.shape[:2], basis.dim)
    for part in batches(len(parents), X.shape[1] * basis.dim):
        local[target.dofmap[part]] = tables[way[part]] @ nodal[parents[part]]
    return local[: target.owned]
