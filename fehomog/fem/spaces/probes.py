"""Values of a solver's vectors at points that every rank knows."""

import numpy as np

from fehomog.fem.spaces.fields import piecewise
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.space import Space
from fehomog.geometry.locate import ROUNDING, SLACK, Locator, Places, Probes
from fehomog.support.checks import Array


class Located(Probes):
    """`Probes` in a solver's mesh, or within `slack` cell widths of it."""

    def __init__(self, mesh: Mesh, x: Array, slack: float = SLACK) -> None:
        search = _in_grid(mesh, x, slack) if mesh.grid else None
        super().__init__(
            mesh.comm, *search or Locator(piecewise(mesh.geometry, mesh.nodes()), slack).place(x)
        )
        self._used, self._cells = np.unique(self._cells, return_inverse=True)  # only these are copied

    def values(self, space: Space, vector: Array, gradient: bool = False) -> Array:
        """A vector's values (N, components), or its gradients (N, components, dim). Zero where not found."""
        mesh, nodal = space.mesh, space.with_ghosts(vector)[space.dofmap[self._used]]
        geometry = piecewise(mesh.geometry, mesh.nodes(self._used)) if gradient else None
        return self.of(piecewise(space.element.ufl.basix_element, nodal), geometry)

    def hessians(self, space: Space, w: Array) -> Array:
        """sym Dw."""
        Dw = self.values(space, w, gradient=True)
        return (Dw + Dw.swapaxes(1, 2)) / 2


def _in_grid(mesh: Mesh, x: Array, slack: float) -> tuple[Places, Array]:
    """A grid needs no search, nor the time to prepare one."""
    assert mesh.grid
    box, X = [], np.empty_like(x)
    for axis, nodes in enumerate(mesh.grid.nodes):
        inside = np.clip(x[:, axis], nodes[0], nodes[-1])
        along = np.where(np.abs(inside - x[:, axis]) <= ROUNDING * np.ptp(nodes), inside, x[:, axis])
        box.append(np.clip(np.searchsorted(nodes, along, side="right") - 1, 0, len(nodes) - 2))
        X[:, axis] = (along - nodes[box[-1]]) / np.diff(nodes)[box[-1]]
    cells = np.ravel_multi_index(box, mesh.grid.shape) - mesh.run.start
    depths = np.minimum(X, 1 - X).min(axis=1)
    here = (cells >= 0) & (cells < mesh.count) & (depths >= -slack)
    cells[~here] = -1
    return Places(cells, X), depths
