"""What ParaView shows: the fields on straight pieces of the cells, as a VTKHDF unstructured grid."""

from math import prod
from typing import Any

import numpy as np

from fehomog.geometry.piecewise import STEPPED, Cells, subdivision
from fehomog.support.checks import Array

_VTK_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
# The neighbours of vertex 0, and the order of the vertices in the mirror image.
_MIRRORS = {
    "triangle": ([1, 2], [1, 0, 2]),
    "quadrilateral": ([1, 3], [3, 2, 1, 0]),
    "tetrahedron": ([1, 2, 3], [1, 0, 2, 3]),
    "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3]),
}
_SPARE_POINTS = 100_000  # up to this size, cells are cut more finely than their degree demands


class View:
    """Cuts each of the mesh's `total` cells one to four times as often as the highest degree."""

    def __init__(self, cells: Cells, total: int) -> None:
        self._cells, self._total = cells, total
        degree = max(field.degree for field in (cells.geometry, *cells.fields.values()))
        steps = int(np.clip((_SPARE_POINTS / total) ** (1 / cells.dim) - 1, degree, 4 * degree))
        if cells.geometry.degree == 1 and not any(field.degree for field in cells.fields.values()):
            steps = 1
        self._points, self._pieces = subdivision(cells.geometry.cell_type, cells.dim, steps)
        self._geometry = cells.geometry.weights(self._points)
        centres = self._points[self._pieces].mean(axis=1)
        self._weights = {
            name: field.weights(centres, nearest=True) if name in STEPPED else field.weights(self._points)
            for name, field in cells.fields.items()
        }
        self.size = self._pieces.size
        """About how many numbers an array holds for each cell."""

    def describe(self, file: Any) -> None:
        """Write the header."""
        group = file.require_group("VTKHDF")
        group.attrs["Version"] = (1, 0)
        group.attrs["Type"] = np.bytes_("UnstructuredGrid")
        group["NumberOfPoints"] = [self._total * len(self._points)]
        group["NumberOfCells"] = [self._total * len(self._pieces)]
        group["NumberOfConnectivityIds"] = [self._total * self._pieces.size]

    def arrays(self, part: slice, first: int) -> dict[str, Array]:
        """The rows of each dataset for a run of cells, of which the first is number `first` in the file."""
        geometry, pieces = self._cells.geometry, self._pieces
        x = geometry.on_cells(self._geometry, part)
        numbers = first + np.arange(len(x))
        connectivity = pieces + len(self._points) * numbers[:, None, None]
        if self._cells.dim > 1:  # VTK's volumes have signs, so mirrored cells are turned over
            axes, order = _MIRRORS[geometry.cell_type]
            mirrored = np.linalg.det(x[:, pieces[0, axes]] - x[:, pieces[0, :1]]) < 0
            connectivity[mirrored] = connectivity[mirrored][:, :, order]
        arrays = {
            "Points": np.pad(x.reshape(-1, x.shape[2]), ((0, 0), (0, 3 - x.shape[2]))),
            "Connectivity": connectivity.ravel(),
            "Offsets": (
                pieces.size * numbers[:, None] + pieces.shape[1] * np.arange(1, len(pieces) + 1)
            ).ravel(),
            "Types": np.full(len(x) * len(pieces), _VTK_TYPES[geometry.cell_type], dtype=np.uint8),
        }
        for name, field in self._cells.fields.items():
            values = field.on_cells(self._weights[name], part)
            values = _components(values.reshape(prod(values.shape[:2]), *values.shape[2:]))
            if name == "drift":  # ParaView draws arrows only for three components
                values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
            if prod(values.shape[1:]):
                arrays[f"{'CellData' if name in STEPPED else 'PointData'}/{name}"] = values
        return {f"VTKHDF/{name}": array for name, array in arrays.items()}


def _components(values: Array) -> Array:
    """Symmetric matrices as ParaView has them: XX, YY, ZZ, XY, YZ, XZ."""
    if values.ndim < 3:
        return values
    missing = (0, 3 - values.shape[1])
    return np.pad(values, ((0, 0), missing, missing))[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
