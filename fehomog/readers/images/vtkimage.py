"""VTK's image data."""

from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.datasets import arrays_of, read_dataset
from fehomog.readers.images.volume import Request, Volume, arranged, check_size, directed
from fehomog.readers.text import chosen, is_whole
from fehomog.support.checks import MAX_TILES, Array
from fehomog.support.errors import InputError

_SYMMETRIC = [0, 3, 5, 3, 1, 4, 5, 4, 2]  # VTK stores xx, yy, zz, xy, yz, xz


def read_vtk_image(path: Path, request: Request) -> Volume:
    return from_dataset(read_dataset(path, MAX_TILES), request)


def from_dataset(dataset: Any, request: Request) -> Volume:
    """Cell data are voxels. Where there are none, or `key` says so, each point stands for a voxel."""
    steps, extent = _steps(dataset), np.diff(np.reshape(dataset.GetExtent(), (3, 2))).ravel()
    dim = 1 + int(np.flatnonzero(extent).max(initial=0))
    shapes = [(), (dim * dim,), *[(6,)] * (dim == 3)] if request.matrices else [()]
    cells, points = (
        {name: values for name, values in arrays_of(data).items() if values.shape[1:] in shapes}
        for data in (dataset.GetCellData(), dataset.GetPointData())
    )
    arrays = (cells or points) if request.key is None else points | cells
    if request.key is None and request.whole and len(arrays) > 1:
        arrays = {name: values for name, values in arrays.items() if is_whole(values)} or arrays
    values = arrays[name := chosen(request.key, arrays)]
    shape = (np.maximum(extent, 1) if name in cells else extent + 1)[:dim].tolist()
    check_size(shape)
    if values.ndim > 1:
        values = (values[:, _SYMMETRIC] if values.shape[1] == 6 else values).reshape(-1, dim, dim)
    origin = f"VTK, {'cell' if name in cells else 'point'} data {name}"
    return directed(
        arranged(values.reshape(*shape[::-1], *values.shape[1:]), origin, request, "zyx"[-dim:]), steps
    )


def _steps(dataset: Any) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if dataset.IsA("vtkImageData"):
        return (np.reshape(dataset.GetDirectionMatrix().GetData(), (3, 3)) * dataset.GetSpacing()).T
    if dataset.IsA("vtkRectilinearGrid"):
        gaps = [np.diff(vtk_to_numpy(getattr(dataset, f"Get{axis}Coordinates")())) for axis in "XYZ"]
        gaps = [gap if len(gap) else np.ones(1) for gap in gaps]
        if all(np.ptp(gap) <= 1e-3 * abs(gap[0]) for gap in gaps):  # coordinates may have only six digits
            return np.diag([gap.mean(dtype=float) for gap in gaps])
    raise InputError("it is a mesh, not an even grid of voxels; give it as `mesh`")
