"""Local refinement of a cell's triangles and tetrahedra, in size and in degree."""

from dataclasses import replace

from fehomog.adapt.cell.evidence import Evidence
from fehomog.adapt.marking import Marker, bulk
from fehomog.fem.spaces.discretisation import Discretisation, triangulation_discretisation
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.media.shapes.fit import Fit

_HIGHEST = {1: 5, 2: 5, 3: 3}  # degree, by dimension; past it a cell costs more than it gains
_SPREAD = (
    0.1  # the share of the cells that hold half the error, from which a higher degree beats smaller cells
)
_TINY = 2000  # unknowns, up to which a solve costs less than its set-up, so that steps should be long
_LARGE = 100_000  # unknowns, past which the first solve is worth making at degree 1


_EASY = 20  # anisotropy that has a solution on the coarsest mesh
_SETTLED = 0.1  # relative error of an eased problem, at which its anisotropy is tripled


class LocalRefiner:
    """The discretisations of one solve. With a `degree`, only the cells change.

    A coarse mesh may have no solution for a nonlinear operator of strong `anisotropy`. Diffusion is then
    added, and taken away as the mesh grows: `share` is what is left of the operator.
    """

    def __init__(self, start: Triangulation, degree: int | None, fit: Fit | None, anisotropy: float) -> None:
        self._marker, self._fixed, self._fit = Marker(), bool(degree), fit
        self._anisotropy, self.share = anisotropy, 1.0
        whole = Refinement.of(start)
        degree = degree or (2 if triangulation_discretisation(whole, 2).dofs <= _LARGE else 1)
        self.first = triangulation_discretisation(whole, degree)

    def following(self, evidence: Evidence) -> Discretisation | str:
        """After the last solution of `evidence`. Collective."""
        last, (indicators, misfit) = evidence.found[-1], evidence.marks()
        space, gap = last.solution.space, 1 - self.share
        if not last.solution.plausible and self._anisotropy > 2 * _EASY and space.dofs < _TINY:
            self.share = 1 - 2 / _EASY
        elif last.solution.plausible and last.value < _SETTLED * last.solution.scale:
            self.share = 1 - gap / 3 if gap * self._anisotropy > 3 else 1.0
        assert space.mesh.refinement
        mesh, degree, tiny = space.mesh.refinement.mesh, space.degree, space.dofs < _TINY
        spread = not indicators.any() or bool(bulk(indicators).mean() > _SPREAD)
        raised = not self._fixed and degree < _HIGHEST[mesh.dim] and (spread or degree < 2 + 2 * tiny)
        raised &= bool(misfit < 0.5)
        if raised and not tiny:
            return triangulation_discretisation(space.mesh.refinement, degree + 1)
        defects = None if last.defects is None else space.mesh.gathered(last.defects)
        step = self._marker.refined(
            mesh,
            indicators if indicators.any() else mesh.volumes,
            degree,
            defects=defects,
        )
        if len(step.mesh) == len(mesh) and not raised:
            return "the cells at a corner are as small as double precision allows; raise tol."
        if self._fit:
            step = replace(step, mesh=self._fit.snapped(step.mesh))
        return triangulation_discretisation(step, degree + raised)
