"""The Laplacian on a grid, inverted exactly by fast diagonalisation.

It is a sum of tensor products of 1D stiffness and mass matrices, so their generalised eigenvectors
V diagonalise it: L⁻¹ = S Sᵀ with S = V Λ^(-1/2).
"""

import copy
from functools import reduce
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from fehomog.fem.linear.axes import Dense, Fourier, is_fourier
from fehomog.fem.linear.preconditioner import SINGLE_FROM, SINGLE_NOISE, Laplacian
from fehomog.fem.spaces.slabs import slabs_of, turn
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.parallel import spread

_DENSE_LIMIT = 3000  # nodes along an axis, past which the eigenproblem costs more than multigrid
_NOISE_LIMIT = 2e-3  # past which single precision would need too many passes

type _Key = tuple[bytes, str]
"""An axis: its nodes, and its ends."""

_known: WeakKeyDictionary[Space, dict[_Key, Dense | Fourier]] = WeakKeyDictionary()


def _bases(space: Space, keys: list[_Key]) -> dict[_Key, Dense | Fourier]:
    """The eigenvectors of these axes. The ranks share the work, and later solvers on the space the result."""
    known, missing = _known.setdefault(space, {}), []
    for key in dict.fromkeys(keys):
        if is_fourier(np.frombuffer(key[0]), space.degree, key[1] == "periodic"):
            known[key] = Fourier(np.frombuffer(key[0]))
        elif key not in known:
            missing.append(key)
    found = spread(space.comm, lambda key: Dense(np.frombuffer(key[0]), space.degree, key[1]), missing)
    known |= dict(zip(missing, found, strict=True))
    return known


def diagonalisable(space: Space) -> bool:
    """Whether `DiagonalLaplacian` suits the space. With more ranks than slabs, it would leave most idle."""
    grid = space.mesh.grid
    if grid is None or space.dim == 1:
        return False
    counts = grid.node_counts(space.degree)
    if space.comm.size > min(counts[:2]) and space.dofs > 10**6:
        return False
    axes = zip(grid.nodes, counts, strict=True)
    return all(n <= _DENSE_LIMIT or is_fourier(x, space.degree, grid.periodic) for x, n in axes)


class DiagonalLaplacian(Laplacian):
    """`left` is Sᵀ and `right` is S, so Krylov vectors have the energy norm as their Euclidean norm.

    On a box, a scalar is fixed on the whole boundary, and a vector in its tangential part.
    """

    def __init__(self, space: Space, scalar: bool) -> None:
        self.slabs, self._owned = slabs_of(space), space.owned
        self.comm, grid = space.comm, self.slabs.grid
        columns = self.slabs.columns[self.comm.rank]
        self._shape = (self.slabs.shape[0], len(columns), *self.slabs.shape[2:])

        def ends(component: int, axis: int) -> str:
            return "periodic" if grid.periodic else "free" if component == axis and not scalar else "fixed"

        keys = [
            tuple((x.tobytes(), ends(component, axis)) for axis, x in enumerate(grid.nodes))
            for component in range(1 if scalar else space.dim)
        ]
        bases = _bases(space, [key for component in keys for key in component])

        def outer(combine: np.ufunc, factors: list[Array]) -> Array:
            return reduce(combine.outer, [factors[0], factors[1][columns], *factors[2:]])

        def component(axes: list[Dense | Fourier]) -> tuple[list[Dense | Fourier], Array, Array]:
            eigenvalues = outer(np.add, [axis.eigenvalues for axis in axes])
            scale = 1 / np.sqrt(np.where(eigenvalues > 0, eigenvalues, np.inf))
            if all(isinstance(axis, Dense) for axis in axes):
                return axes, scale, scale
            after, before = [axis.after for axis in axes], [axis.before for axis in axes]
            return axes, outer(np.multiply, after) * scale, outer(np.multiply, before) * scale

        distinct = {key: component([bases[axis] for axis in key]) for key in dict.fromkeys(keys)}
        self._components = [distinct[key] for key in keys]
        self.size = len(self._components) * prod(self._shape)
        self._single: DiagonalLaplacian | None = None
        # Thin cells count as the many nodes that an even grid of the same stiffness would have.
        nodes = max(np.sqrt(np.ptp(x) * (space.degree**3 / np.diff(x)).sum()) for x in grid.nodes)
        in_range = all(1e-12 < np.ptp(x) < 1e12 for x in grid.nodes)
        if space.dofs >= SINGLE_FROM and nodes * SINGLE_NOISE < _NOISE_LIMIT and in_range:
            axes = {axis: bases[axis].single() for key in distinct for axis in key}
            singles = {
                key: ([axes[axis] for axis in key], after.astype(np.float32), before.astype(np.float32))
                for key, (_, after, before) in distinct.items()
            }
            single = copy.copy(self)
            single._components = [singles[key] for key in keys]
            single.dtype, single.noise, self._single = np.float32, nodes * SINGLE_NOISE, single

    def fastest(self) -> Laplacian:
        return self._single or self

    def left(self, residual: Array) -> Array:
        result = np.empty((len(self._components), *self._shape), self.dtype)
        for values, (axes, scale, _), out in zip(residual.T, self._components, result, strict=True):
            slab = self.slabs.collect(values, self.dtype)
            for i in range(1, len(axes)):
                slab = axes[i].forward(slab, i)
            slab = turn(self.comm, slab, 0, self.slabs.rows, self.slabs.columns)
            np.multiply(axes[0].forward(slab, 0), scale, out=out)
        return result.ravel()

    def right(self, y: Array) -> Array:
        result = np.empty((self._owned, len(self._components)))
        parts = y.reshape(len(self._components), *self._shape)
        for values, (axes, _, scale), out in zip(parts, self._components, result.T, strict=True):
            slab = turn(
                self.comm, axes[0].backward(values * scale, 0), 1, self.slabs.columns, self.slabs.rows
            )
            for i in range(1, len(axes)):
                slab = axes[i].backward(slab, i)
            out[:] = self.slabs.distribute(slab)
        return result
