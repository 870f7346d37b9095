"""A fitted mesh, with what its refinements and the error estimate need to know of the true shape."""

from itertools import product

import numpy as np

from fehomog.geometry.fitting import snapping
from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.triangulation import Triangulation
from fehomog.media.base import Microstructure
from fehomog.media.medium import Medium
from fehomog.operators.base import Values
from fehomog.support.checks import Array

_STEPS = 4.0 ** np.array(
    [-20, -15, *range(-12, -1)]
)  # of the mesh's width, by which a point seeks its region


class Fit:
    """A `mesh` whose phases are regions, in each of which everything is smooth.

    Points are in the mesh's coordinates; in a domain, the medium is at x/`eps`. Every rank must call
    `slivers` with the whole mesh, since that may add regions.

    Attributes:
        piecewise_constant: Whether the medium's coefficients are constant in each region.
    """

    def __init__(
        self,
        mesh: Triangulation,
        regions: Regions,
        medium: Medium | Microstructure | None,
        piecewise_constant: bool = True,
        eps: float | None = None,
    ) -> None:
        self.mesh, self.piecewise_constant = mesh, piecewise_constant
        self._regions, self._medium, self._eps = regions, medium, eps
        self._width = np.ptp(mesh.nodes, axis=(0, 1)).max()
        largest = np.argsort(-mesh.volumes, kind="stable")
        centres = (mesh.shape.values(mesh.shape.centre[None]) @ mesh.nodes[largest])[:, 0]
        used, first = np.unique(mesh.phases[largest], return_index=True)
        self._examples = np.tile(centres[0], (len(regions.bases), 1))  # a point of each region
        self._examples[used] = self.inside(centres[first], used)
        self._phases = np.zeros(0, dtype=np.int64)
        self._values: Values = {}

    def phases(self, regions: Array) -> Array:
        """The medium's phase in each of the regions."""
        if len(self._phases) < len(self._examples):
            cell = self._medium.cell if isinstance(self._medium, Medium) else self._medium
            y = self._examples / (self._eps or 1)
            self._phases, self._values = cell.phase_at(y) if cell else np.zeros(len(y), dtype=np.int64), {}
        return self._phases[regions]

    def inside(self, x: Array, regions: Array) -> Array:
        """The points, with those that lie just outside their regions moved in. Evaluate fields there."""
        x, todo, dim = x.copy(), np.flatnonzero(self._regions.strays(x, regions)), x.shape[1]
        ways = np.vstack([np.eye(dim), -np.eye(dim), list(product((1, -1), repeat=dim))])
        for step in self._width * _STEPS:
            if not len(todo):
                break
            trials = x[todo, None] + step * ways
            good = ~self._regions.strays(trials.reshape(-1, dim), regions[todo].repeat(len(ways)))
            found, way = good.reshape(len(todo), -1).any(axis=1), good.reshape(len(todo), -1).argmax(axis=1)
            x[todo[found]], todo = trials[found, way[found]], todo[~found]
        return x

    def sample(self, x: Array, regions: Array) -> Values:
        """The coefficients at the points, each from its own region even if it lies just outside."""
        medium, phases = self._medium, self.phases(regions)
        assert isinstance(medium, Medium)

        def values(x: Array, phases: Array) -> Values:
            return (
                medium.sample(medium.cell.wrap(x / self._eps), phases, x)
                if self._eps
                else medium.sample(x, phases)
            )

        if not self.piecewise_constant:
            return values(self.inside(x, regions), phases)
        self._values = self._values or values(self._examples, self._phases)
        return {
            key: np.moveaxis(np.moveaxis(v, 0, -1).take(regions, -1), -1, 0)
            for key, v in self._values.items()
        }

    def snapped(self, mesh: Triangulation) -> Triangulation:
        """A refinement of the last mesh, its interfaces moved onto the true ones as far as is sound."""
        return snapping.snapped(mesh, self._regions)[0]

    def slivers(self, mesh: Triangulation) -> tuple[Array, Array, Array, Array]:
        """Pieces of the volume that is in a wrong region: their cells, points, volumes and true regions."""
        cells, x, volumes, regions = snapping.slivers(mesh, self._regions)
        new, first = np.unique(regions, return_index=True)
        self._examples = np.vstack([self._examples, x[first[new >= len(self._examples)]]])
        return cells, x, volumes, regions
