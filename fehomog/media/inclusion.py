"""A disc or ball in the middle of the unit cell, on fitted second-order meshes."""

from dataclasses import replace
from itertools import permutations, product
from typing import Any

import numpy as np

from fehomog.geometry.meshdata import MeshData, merged
from fehomog.geometry.soundness import quality
from fehomog.media.base import Meshed, PerPhase
from fehomog.media.meshcell import Levels
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import FehomogError, InputError

GROWTH = 1.4

# The wedge 0 ≤ z ≤ y ≤ x ≤ 1/2, from the centre, which the symmetries of the cell repeat to fill it.
# Ray k runs through point k + 1 on the interface to point k + 4 on the face x = 1/2.
_SECTOR = """
Point(1) = {0, 0, 0};
For k In {1:dim}
  Point(k + 1) = {r / Sqrt(k), (k > 1) * r / Sqrt(k), (k > 2) * r / Sqrt(k)};
  Point(k + 4) = {0.5, (k > 1) / 2, (k > 2) / 2};
  Line(k) = {1, k + 1};
  Line(k + 3) = {k + 1, k + 4};
  ratio = 0.5 * Sqrt(k) / r;
  layers = Max(1, Round(Log(ratio) / step));
  Transfinite Curve{k} = dim == 2 ? 3 : 2;
  Transfinite Curve{k + 3} = layers + 1 Using Progression ratio^(1 / layers);
EndFor
For k In {1:2 * dim - 3}
  j = k % 3 + 1;
  Circle(k + 6) = {k + 1, 1, j + 1};
  Line(k + 9) = {k + 4, j + 4};
  Transfinite Curve{k + 6} = (k == 2 ? Min(arcs, 2) : arcs) + 1 Using Progression growth^(2 - k);
  Transfinite Curve{k + 9} = (k == 2 ? 2 : Max(arcs, 2)) + 1 Using Progression growth^(2 - k);
  Curve Loop(k) = {k, k + 6, -j};
  Curve Loop(k + 3) = {k + 3, k + 9, -(j + 3), -(k + 6)};
  Plane Surface(k) = {k};
  Plane Surface(k + 3) = {k + 3};
EndFor
If (dim == 2)
  Physical Surface(1) = {1};
  Physical Surface(2) = {4};
Else
  Curve Loop(7) = {7:9};
  Curve Loop(8) = {10:12};
  Surface(7) = {7} In Sphere {1};
  Plane Surface(8) = {8};
  Surface Loop(1) = {1:3, 7};
  Surface Loop(2) = {4:8};
  Volume(1) = {1};
  Volume(2) = {2};
  Physical Volume(1) = {1};
  Physical Volume(2) = {2};
EndIf
// Only the nodes on the curves are used.
Mesh.Algorithm = 3;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMin = 1;
"""


class Inclusion(Meshed):
    """A disc or ball of the given radius, in 1D an interval, centred in the unit cell. Phase 1 is inside."""

    def __init__(self, radius: float = 0.25) -> None:
        self.radius = checks.number("radius", radius)
        if not 0.01 <= self.radius <= 0.49:
            raise InputError(
                f"radius: must be from 0.01 to 0.49, as the cell has side 1, got {self.radius:g}"
            )
        self._levels: dict[int, Levels] = {}

    def phases(self, dim: int) -> tuple[int, ...]:
        return (0, 1)

    def phase_at(self, y: Array) -> Array:
        return (np.linalg.norm(y % 1 - 0.5, axis=1) < self.radius).astype(np.int64)

    def fractions(self, dim: int) -> Array:
        inside = (2, np.pi, 4 * np.pi / 3)[dim - 1] * self.radius**dim
        return np.array([1 - inside, inside])

    def describe(self) -> dict[str, Any]:
        return {"pattern": "inclusion", "radius": self.radius}

    def periodic_mesh(self, dim: int, level: int) -> tuple[MeshData, Array]:
        if dim not in self._levels:
            self._levels[dim] = _RoundLevels(
                _coarse(checks.integer("dim", dim, 1, 3), self.radius), self.radius
            )
        return self._levels[dim][level]


def inclusion(outside: Any, inside: Any, radius: float = 0.25) -> PerPhase:
    """A coefficient that is `inside` in a centred disc or ball, and `outside` around it."""
    return Inclusion(radius).coefficient({0: outside, 1: inside})


class _RoundLevels(Levels):
    """Refinements whose new interface nodes are moved onto the sphere."""

    def __init__(self, mesh: MeshData, radius: float) -> None:
        self._radius = radius
        super().__init__(self._rounded(mesh), np.eye(mesh.dim))

    def refine(self, mesh: MeshData) -> MeshData:
        return self._rounded(mesh.refined())

    def _rounded(self, mesh: MeshData) -> MeshData:
        nodes = np.intersect1d(mesh.cells[mesh.phases == 0], mesh.cells[mesh.phases == 1])
        points, rays = mesh.points.copy(), mesh.points[nodes] - 0.5
        points[nodes] = 0.5 + self._radius * rays / np.linalg.norm(rays, axis=1, keepdims=True)
        mesh = replace(mesh, points=points)
        if quality(mesh).min() <= 0:
            raise FehomogError(f"radius: this version of gmsh gave a tangled mesh for {self._radius:g}")
        return mesh


def _coarse(dim: int, radius: float) -> MeshData:
    """The mesh of level 0, with straight edges. Mirroring a sector makes it periodic and symmetric."""
    if dim == 1:
        x, phases = np.array([[[0], [radius]], [[radius], [0.5]]]), np.array([1, 0])
        cell_type = "interval"
    else:
        from fehomog.readers.meshes.geo import mesh_script
        from fehomog.readers.meshes.meshfile import assemble

        sector = assemble(mesh_script(_sizes(dim, radius) + _SECTOR))
        x, phases, cell_type = sector.points[sector.cells], sector.phases % 2, sector.cell_type
    images = [
        x[..., axes] * signs for axes in permutations(range(dim)) for signs in product((1, -1), repeat=dim)
    ]
    return merged(cell_type, 1, 0.5 + np.concatenate(images), np.tile(phases, len(images))).second_order()


def _sizes(dim: int, r: float) -> str:
    """Rays are graded toward a small inclusion, and arcs toward the narrow gap beside a large one."""
    angle = np.sqrt((0.5 - r) / r)  # across which the gap widens by about half
    arcs = next(n for n in range(1, 9) if np.pi / 4 * (GROWTH - 1) / (GROWTH**n - 1) <= 0.79 * angle)
    arcs = max(arcs, 2 if dim == 2 else 1)
    growth, step = GROWTH if arcs > 2 else 1, 0.45 if dim == 2 else 0.9
    return f"dim = {dim}; r = {r!r}; arcs = {arcs}; growth = {growth}; step = {step};"
