"""Cells whose meshes come from fitting their phases."""

from functools import cached_property
from typing import Any

import numpy as np

from fehomog.geometry.fitting.validity import jacobians
from fehomog.geometry.meshdata import MeshData, merged
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.media.base import Shaped
from fehomog.media.meshcell import MAX_REFINED
from fehomog.media.shapes.fit import Fit
from fehomog.media.shapes.start import fit_shape
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


class FittedCell(Shaped):
    """It keeps the meshes that it has made, but its copies make their own."""

    @cached_property
    def _fits(self) -> dict[int, tuple[Fit, list[Triangulation]]]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_fits"}

    def _fitted(self, dim: int, level: int) -> tuple[Fit, Triangulation]:
        dim, level = checks.integer("dim", dim, 1, 3), checks.integer("level", level, 0, 64)
        if dim not in self._fits:
            if (fit := fit_shape(self, dim)) is None:
                raise InputError("cell: its interfaces have too much detail for a mesh to be fitted to them")
            self._fits[dim] = fit, [fit.mesh]
        fit, meshes = self._fits[dim]
        if len(fit.mesh) * 2 ** (dim * level) > MAX_REFINED:
            raise InputError(f"mesh: refined {level} times it is past the limit of {MAX_REFINED:,} cells")
        while len(meshes) <= level:
            meshes.append(
                fit.snapped(Refinement.of(meshes[-1]).bisected(np.arange(len(meshes[-1])), True).mesh)
            )
        return fit, meshes[level]

    def periodic_mesh(self, dim: int, level: int) -> tuple[MeshData, Array]:
        fit, mesh = self._fitted(dim, level)
        return merged(mesh.cell_type, 2, mesh.nodes, fit.phases(mesh.phases)), mesh.vertices

    def fractions(self, dim: int) -> Array:
        fit, mesh = self._fitted(dim, 0)
        cells, _, slivers, true = fit.slivers(mesh)
        whole = np.abs(jacobians(mesh.nodes).mean(axis=1)) / (1, 2, 6)[dim - 1]
        phases = fit.phases(np.concatenate([mesh.phases, mesh.phases[cells], true]))
        volumes = np.concatenate([whole, -slivers, slivers])
        return np.array([volumes[phases == phase].sum() for phase in self.phases(dim)]) / whole.sum()
