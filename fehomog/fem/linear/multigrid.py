"""The Laplacian on large meshes of higher degree: one cycle of multigrid in the degree."""

import numpy as np

from fehomog.fem.linear.petsc import project
from fehomog.fem.linear.preconditioner import Laplacian
from fehomog.fem.linear.stiffness import diagonal
from fehomog.fem.spaces.element import tabulate
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.parallel import total

_LANCZOS = 12  # steps, which find the largest eigenvalue to a few per cent
_MARGIN = 1.1  # on that eigenvalue


def coarse_free(fine: Space, linear: Space, free: Array | None) -> Array | None:
    """The boundary condition at the vertices. Collective."""
    if free is None:
        return None
    local = linear.local_zeros(free.shape[1] ** 2)
    at_nodes = fine.with_ghosts(free.reshape(len(free), local.shape[1]))
    local[linear.dofmap] = at_nodes[fine.dofmap[:, : linear.dofmap.shape[1]]]
    return local[: linear.owned].reshape(-1, *free.shape[1:])


class MultigridLaplacian(Laplacian):
    """Chebyshev's smoother without a matrix, around the `coarse` solver on the `linear` space."""

    copies, exact = 2, False

    def __init__(self, space: Space, free: Array | None, scalar: bool, linear: Space, coarse: Laplacian):
        from scipy import sparse

        self.comm, self._space, self._free = space.comm, space, free
        self._linear, self._coarse, self.reproducible = linear, coarse, coarse.reproducible
        self._components = 1 if scalar else space.dim
        self.size = space.owned * self._components
        self._inverse = 1 / diagonal(space)[:, None].repeat(self._components, axis=1)
        table = tabulate(linear.element.ufl.basix_element, space.element.nodes)[0].round(14)
        where = np.zeros(space.owned + len(space.ghosts), dtype=int)
        where[space.dofmap.ravel()] = np.arange(space.dofmap.size)
        cell, node = np.divmod(where[: space.owned], len(table))
        csr = (table[node].ravel(), linear.dofmap[cell].ravel(), np.arange(space.owned + 1) * table.shape[1])
        self._up = sparse.csr_array(csr, shape=(space.owned, linear.owned + len(linear.ghosts)))
        self._up.eliminate_zeros()
        self._top = _MARGIN * self._largest_eigenvalue()

    def _times(self, x: Array) -> Array:
        wide = np.broadcast_to(x, (len(x), self._space.dim))
        return project(self._free, self._space.laplacian(wide)[:, : self._components])

    def _largest_eigenvalue(self) -> float:
        """Of the matrix over its diagonal. The start depends on the nodes' places, not on their numbers."""
        space, scale = self._space, np.sqrt(self._inverse)
        noise = np.sin(1e4 * space.mesh.centres().sum(axis=1)[:, None] + np.arange(space.dofmap.shape[1]))
        local = space.local_zeros(1)
        local[:, 0] = np.bincount(space.dofmap.ravel(), noise.ravel(), len(local))
        v = project(self._free, space.summed(local).repeat(self._components, axis=1))
        T, old = np.zeros((_LANCZOS + 1, _LANCZOS + 1)), 0 * v
        for k in range(_LANCZOS):
            T[k, k - 1] = length = np.sqrt(total(self.comm, np.vdot(v, v)))
            v /= length
            new = scale * self._times(scale * v) - length * old
            T[k, k] = total(self.comm, np.vdot(new, v))
            old, v = v, new - T[k, k] * v
        return float(np.linalg.eigvalsh(T[:-1, :-1])[-1])

    def _smoothed(self, residual: Array) -> Array:
        """Lottes's polynomial of the fourth kind, which needs no lower end of the spectrum."""
        x = step = (4 / 3 / self._top) * self._inverse * residual
        for k in range(1, self._space.degree - 1):
            residual = residual - self._times(step)
            step = ((2 * k - 1) * step + (8 * k + 4) / self._top * self._inverse * residual) / (2 * k + 3)
            x = x + step
        return x

    def left(self, residual: Array) -> Array:
        linear, coarse, r = self._linear, self._coarse, project(self._free, residual)
        x = self._smoothed(r)
        change = coarse.right(coarse.left(linear.summed(self._up.T @ (r - self._times(x)))))
        x += project(self._free, self._up @ linear.with_ghosts(change))
        return np.append(x + self._smoothed(r - self._times(x)), r)

    def right(self, y: Array) -> Array:
        return y[: self.size].reshape(-1, self._components).copy()

    def close(self) -> None:
        self._coarse.close()
