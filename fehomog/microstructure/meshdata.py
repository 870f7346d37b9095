"""A mesh as plain arrays, whole on every rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fehomog.checks import Array


@dataclass(frozen=True, eq=False)
class MeshData:
    """A conforming mesh of one cell type, with no unused points."""

    cell_type: str  # interval, triangle, quadrilateral, tetrahedron or hexahedron
    order: int  # of the geometry: 1 or 2
    points: Array  # (points, dim)
    cells: Array  # (cells, nodes), in Basix's node order, which has the vertices first
    phases: Array  # (cells,)
    names: Mapping[str, int] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self.points.shape[1]
