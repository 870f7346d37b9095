"""Meshes for polyhedra with obtuse edges: bisected like any other, and then layered along those edges."""

from dataclasses import replace

import numpy as np

from fehomog.adapt.dirichlet.meshes import GAIN, Bisected
from fehomog.fem.problems.boundary import outline_of
from fehomog.fem.spaces.discretisation import Discretisation, triangulation_discretisation
from fehomog.fem.spaces.pool import on_triangulation
from fehomog.geometry.fitting.layers import THINNING, Ridged
from fehomog.geometry.outline import Outline
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.support.checks import Array

_ACUTE = np.radians(100)  # of turn, past which an edge is smooth enough without layers
_DEEPEST = 8  # layers; the last is 6e-5 of its cell, and its error far below what the budget can reach
_FEW = 60  # edges that may belong to a faceted curve; with more, layers along each would cost too much


def layered_edges(outline: Outline | None) -> Array:
    """Which ridges call for layers."""
    if outline is None or outline.points.shape[2] < 3:
        return np.zeros(0, dtype=bool)
    faceted = outline.curved or (outline.obtuse & ~outline.true).sum() > _FEW
    return outline.obtuse & (outline.true | (not faceted))


class Layered(Bisected):
    """The domain has obtuse edges. Each step bisects the mesh under the layers, and may add one."""

    highest = 5  # a cell that is bisected here costs a dozen, so the degree is worth more

    def _begin(self, mesh: Triangulation) -> Triangulation:
        given = self._domain.outline
        assert given
        ridges = outline_of(on_triangulation(self._comm, Refinement.of(mesh))).ridges
        least = given.ridges.turn[layered_edges(given)].min()
        chosen = (ridges.turn > 0.9 * least) & (ridges.turn < _ACUTE)
        self._ridged = self._following = Ridged.of(mesh, ridges.ends[chosen])
        # With a period the cells are small already, and their error is not at the edges.
        self._count = 1 if self.equation.eps else 2
        return self._ridged.mesh

    def _planned(self, refinement: Refinement, degree: int) -> Discretisation:
        self._following = self._ridged.after(refinement)
        mesh, self._parents, self._layers = self._following.layered(self._count)
        return triangulation_discretisation(replace(Refinement.of(mesh), layered=True), degree)

    def refined(
        self, mesh: Triangulation, degree: int, local: Array, level: float, shares: list[Array], budget: int
    ) -> Discretisation:
        self._ridged, parents = self._following, self._parents
        inner, outer = np.zeros((2, len(self._ridged.mesh)))
        np.maximum.at(inner, parents, local * (self._layers == 0))
        np.maximum.at(outer, parents, local * (self._layers != 0))
        # Only an edge's singularity makes the thinnest layer the worst. Any other error needs bisection.
        rough = inner[inner > outer].max(initial=0.0)
        if rough > (level / GAIN if self._count > 1 else outer.max()) and self._count < _DEEPEST:
            self._count, inner = self._count + 1, inner * THINNING
        sums = [np.bincount(parents, part) for part in shares]
        return super().refined(self._ridged.mesh, degree, np.maximum(inner, outer), level, sums, budget)

    def halved(self, mesh: Triangulation, degree: int) -> Discretisation:
        self._ridged = self._following
        return super().halved(self._ridged.mesh, degree)

    def _exponents(self, mesh: Triangulation, cells: Array | slice = slice(None)) -> Array:
        """Only the measured ones, since the layers see to the edges."""
        return self._powers.take(mesh.vertices[cells], mode="clip").min(axis=1)
