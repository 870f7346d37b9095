"""VTK's datasets, for images and meshes alike. Its readers print their errors, so these are caught."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.text import check_bytes, importing, read_text, unmarked
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_XML = ("ImageData", "RectilinearGrid", "StructuredGrid", "UnstructuredGrid", "PolyData")
_COUNTS = rb"(?i)\n(?:DIMENSIONS((?:\s+\d+){3})|(?:POINTS|CELLS|POLYGONS|CELL_DATA)\s+(\d+))"
_MOST_COMPONENTS = 9  # a 3 × 3 matrix


def is_dataset(source: Any) -> bool:
    """Whether `source` is of VTK or PyVista."""
    return hasattr(source, "GetCellData")


@contextmanager
def strictly() -> Iterator[None]:
    """Raise what VTK reports in the block, and keep it off the terminal."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, before, verbosity = (
        vtkStringOutputWindow(),
        vtkOutputWindow.GetInstance(),
        vtkLogger.GetCurrentVerbosityCutoff(),
    )
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
        vtkLogger.SetStderrVerbosity(verbosity)
    if lines := [line for line in window.GetOutput().splitlines() if line and ", line " not in line]:
        raise ValueError(re.sub(r"^vtk\w+ \(\w+\): ", "", lines[0])[:200])


def read_dataset(path: Path, limit: int) -> Any:
    """The dataset of a legacy or an XML file, if it announces at most `limit` cells."""
    with importing("VTK files"):
        from vtkmodules import vtkIOLegacy, vtkIOXML
    with path.open("rb") as stream:
        start = unmarked(head := stream.read(4096))
    if kind := re.search(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", start):
        if (name := kind[1].decode()) not in _XML:
            raise InputError(f"it is a VTK {name}, which is not read; save it from ParaView as .vti or .vtu")
        reader = getattr(vtkIOXML, f"vtkXML{name}Reader")()
        if start == head:
            reader.SetFileName(str(path))
        else:  # an editor has saved it with a byte-order mark
            reader.ReadFromInputStringOn()
            reader.SetInputString(read_text(path))
        with strictly():
            reader.UpdateInformation()
        _check_xml(reader, limit)
    elif b"vtk datafile" in start[:100].lower():
        reader = vtkIOLegacy.vtkDataSetReader()
        if re.search(rb"(?im)^binary\s*$", start):
            data: Any = np.memmap(path, mode="r")
            reader.SetFileName(str(path))
        else:
            check_bytes(path)
            data = re.sub(rb"\r\n?", b"\n", unmarked(path.read_bytes())).rstrip(b"\x1a\0").lstrip() + b"\n"
            reader.ReadFromInputStringOn()
            reader.SetBinaryInputString(data, len(data))
        for points, count in re.findall(_COUNTS, data):
            _within([max(int(n) - 1, 1) for n in points.split()] or [int(count)], limit)
        reader.ReadAllScalarsOn()
        reader.ReadAllTensorsOn()
        reader.ReadAllFieldsOn()
    else:
        raise InputError("it is not a VTK file: there is no `# vtk DataFile` or `<VTKFile` at its start")
    with strictly():
        reader.Update()
    if (dataset := reader.GetOutputDataObject(0)) is None or not dataset.GetNumberOfCells():
        raise ValueError("it holds no cells")
    return dataset


def _within(counts: list[int], limit: int) -> None:
    if math.prod(counts) > limit:
        raise InputError(
            f"its {' × '.join(map(str, counts))} cells or points are past the limit of {limit:,}"
        )


def _check_xml(reader: Any, limit: int) -> None:
    """Check the counts in the header, and leave out the arrays that are too wide to be of use."""
    elements, totals = [reader.GetXMLParser().GetRootElement()], {"NumberOfPoints": 0, "NumberOfCells": 0}
    for element in elements:
        elements += map(element.GetNestedElement, range(element.GetNumberOfNestedElements()))
        if extent := [int(word) for word in (element.GetAttribute("WholeExtent") or "").split()]:
            _within([max(high - low, 1) for low, high in zip(extent[::2], extent[1::2], strict=True)], limit)
        totals = {name: total + int(element.GetAttribute(name) or 0) for name, total in totals.items()}
        if int(element.GetAttribute("NumberOfComponents") or 1) > _MOST_COMPONENTS:
            reader.SetCellArrayStatus(element.GetAttribute("Name"), 0)
            reader.SetPointArrayStatus(element.GetAttribute("Name"), 0)
    _within([max(totals.values())], limit)


def arrays_of(data: Any) -> dict[str, Array]:
    """The numeric arrays of cell or point data, less those that VTK keeps for itself."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {name: vtk_to_numpy(a) for a in arrays if not (name := a.GetName() or "").startswith("vtk")}
