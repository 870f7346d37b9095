"""Meshes as meshio and VTK hold them, with the phases from cell data or from sets of cells."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.datasets import arrays_of, read_dataset, strictly
from fehomog.readers.meshes.groups import with_groups
from fehomog.readers.meshes.rawmesh import MAX_ITEMS, NO_GROUP, Block, RawMesh, limited, whole
from fehomog.support.errors import InputError

_KINDS = {  # meshio's name, VTK's codes, and the numbers of nodes that are read
    "point": ("vertex", (1, 2), ()),
    "interval": ("line", (3, 21, 68), (2, 3)),
    "triangle": ("triangle", (5, 22, 69), (3, 6)),
    "quadrilateral": ("quad", (8, 9, 23, 28, 70), (4, 8, 9)),
    "tetrahedron": ("tetra", (10, 24, 71), (4, 10)),
    "hexahedron": ("hexahedron", (11, 12, 25, 29, 72), (8, 20, 27)),
    "prism": ("wedge", (13, 26, 32, 73), ()),
    "pyramid": ("pyramid", (14, 27), ()),
}
_BY_NAME = {name: kind for kind, (name, _, _) in _KINDS.items()}
_BY_CODE = {code: kind for kind, (_, codes, _) in _KINDS.items() for code in codes}
_VOXELS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # these two have their corners in another order


def read_vtk_mesh(path: Path, array: str | None, phases: bool) -> RawMesh:
    return from_dataset(read_dataset(path, MAX_ITEMS), array, phases)


def from_dataset(dataset: Any, array: str | None, phases: bool) -> RawMesh:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if not limited(dataset.GetNumberOfCells(), "cells"):
        return RawMesh(np.empty((0, 3)), [])
    if not dataset.IsA("vtkUnstructuredGrid"):
        with strictly():
            (append := vtkAppendFilter()).AddInputData(dataset)
            append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
            append.Update()
        dataset = append.GetOutput()
    cells = dataset.GetCells()
    try:
        types = dataset.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = dataset.GetCellTypesArray()
    nodes, offsets, codes = map(vtk_to_numpy, (cells.GetConnectivityArray(), cells.GetOffsetsArray(), types))
    kinds, blocks, members = 256 * np.diff(offsets) + codes, [], []
    for count, code in (divmod(int(kind), 256) for kind in np.unique(kinds)):
        members.append(which := np.flatnonzero(kinds == 256 * count + code))
        table = nodes[offsets[which, None] + _VOXELS.get(code, np.arange(count))]
        blocks.append(_block(_BY_CODE.get(code), f"VTK's type {code}", table))
    raw = RawMesh(vtk_to_numpy(dataset.GetPoints().GetData()).astype(float), blocks)
    data = {name: [values[k] for k in members] for name, values in arrays_of(dataset.GetCellData()).items()}
    return with_groups(raw, data, {}, array) if phases else raw


def from_meshio(mesh: Any, array: str | None, phases: bool) -> RawMesh:
    limited(max(len(mesh.points), sum(map(len, mesh.cells))), "nodes or cells")
    names = (re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower()) for block in mesh.cells)
    kinds = (_BY_NAME.get(name, name if name in _KINDS else None) for name in names)
    blocks = [_block(kind, f"type {b.type}", b.data) for kind, b in zip(kinds, mesh.cells, strict=True)]
    raw = RawMesh(np.asarray(mesh.points, dtype=float), blocks)
    if not phases:
        return raw
    if "gmsh:physical" in mesh.cell_data and array in (None, "gmsh:physical"):
        groups = {(int(dim), int(tag)): name for name, (tag, dim) in mesh.field_data.items()}
        return replace(with_groups(raw, mesh.cell_data, {}, "gmsh:physical"), names=groups)
    return with_groups(raw, mesh.cell_data, mesh.cell_sets, array)


def _block(kind: str | None, shown: str, cells: Any) -> Block:
    if kind is None:
        raise InputError(
            f"cells of {shown} are not read; use triangles, quadrilaterals, tetrahedra or hexahedra"
        )
    cells = whole(np.asarray(cells))
    if _KINDS[kind][2] and cells.shape[1] not in _KINDS[kind][2]:
        raise InputError(
            f"it has a {kind} of {cells.shape[1]} nodes; only the first and second order are read"
        )
    return Block(kind, cells, np.full(len(cells), NO_GROUP))
