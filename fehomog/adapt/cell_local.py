"""Local refinement of a cell's triangles and tetrahedra, in size and in degree."""

from dataclasses import replace

from fehomog.adapt.marking import Marker, bulk
from fehomog.fem.spaces.discretisation import Discretisation, triangulation_discretisation
from fehomog.fem.spaces.space import Space
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.media.shapes.fit import Fit
from fehomog.support.checks import Array

_HIGHEST = {1: 5, 2: 5, 3: 3}  # degree, by dimension; past it a cell costs more than it gains
_SPREAD = (
    0.1  # the share of the cells that hold half the error, from which a higher degree beats smaller cells
)
_TINY = 2000  # unknowns, up to which a solve costs less than its set-up, so that steps should be long
_LARGE = 100_000  # unknowns, past which the first solve is worth making at degree 1


class LocalRefiner:
    """The discretisations of one solve. With a `degree`, only the cells change."""

    def __init__(self, start: Triangulation, degree: int | None, fit: Fit | None) -> None:
        self._marker, self._fixed, self._fit = Marker(), bool(degree), fit
        whole = Refinement.of(start)
        degree = degree or (2 if triangulation_discretisation(whole, 2).dofs <= _LARGE else 1)
        self.first = triangulation_discretisation(whole, degree)

    def following(self, space: Space, indicators: Array, misfit: float) -> Discretisation | str:
        """After a solve on `space`, given all its cells' indicators, and the geometry's share of them."""
        assert space.mesh.refinement
        mesh, degree, tiny = space.mesh.refinement.mesh, space.degree, space.dofs < _TINY
        spread = not indicators.any() or bool(bulk(indicators).mean() > _SPREAD)
        raised = not self._fixed and degree < _HIGHEST[mesh.dim] and (spread or degree < 2 + 2 * tiny)
        raised &= bool(misfit < 0.5)
        if raised and not tiny:
            return triangulation_discretisation(space.mesh.refinement, degree + 1)
        step = self._marker.refined(mesh, indicators if indicators.any() else mesh.volumes, degree)
        if len(step.mesh) == len(mesh) and not raised:
            return "the cells at a corner are as small as double precision allows; raise tol."
        if self._fit:
            step = replace(step, mesh=self._fit.snapped(step.mesh))
        return triangulation_discretisation(step, degree + raised)
