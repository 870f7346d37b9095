"""XDMF as meshio and DOLFINx write it: cell tags lie on the mesh's grid, or on grids of their own.

The reader of meshio takes files with one grid only, and loads arrays of any size.
"""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fehomog.geometry.numbering import number_rows
from fehomog.readers.meshes.groups import BOOKKEEPING
from fehomog.readers.meshes.rawmesh import (
    NO_GROUP,
    Block,
    RawMesh,
    limited,
    parsed,
    runs,
    whole,
)
from fehomog.readers.text import MAX_BYTES, chosen, is_whole, read_text
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_ELEMENTS = {  # by the code in mixed topologies: the cell type, the number of nodes, and the names
    1: ("point", 1, "polyvertex"),
    2: ("interval", 2, "polyline"),
    4: ("triangle", 3, "triangle"),
    5: ("quadrilateral", 4, "quadrilateral"),
    6: ("tetrahedron", 4, "tetrahedron"),
    7: ("pyramid", 5, "pyramid"),
    8: ("prism", 6, "wedge"),
    9: ("hexahedron", 8, "hexahedron"),
    34: ("interval", 3, "edge_3"),
    35: ("quadrilateral", 9, "quadrilateral_9 quad_9"),
    36: ("triangle", 6, "triangle_6 tri_6"),
    37: ("quadrilateral", 8, "quadrilateral_8 quad_8"),
    38: ("tetrahedron", 10, "tetrahedron_10 tet_10"),
    48: ("hexahedron", 20, "hexahedron_20 hex_20"),
    50: ("hexahedron", 27, "hexahedron_27 hex_27"),
}
_CODES = {name: code for code, (_, _, names) in _ELEMENTS.items() for name in names.split()}
_PREFERRED = ("phases", "phase", "gmsh:physical", "medit:ref", "cell_tags", "cell tags", "name_to_read")


def read_xdmf(path: Path, array: str | None, phases: bool) -> RawMesh:
    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path))
    root = ElementTree.fromstring(text)
    grids = [(grid, grid.find("Topology")) for grid in root.iter("Grid")]
    meshes = [(g, t, found) for g, t in grids if t is not None and (found := g.find("Geometry")) is not None]
    if not meshes:
        raise InputError("it has no grid with a Topology and a Geometry")
    if len({"".join(geometry.itertext()).strip() for _, _, geometry in meshes}) > 1:
        raise InputError("it holds several meshes; write the one to use to a file of its own")
    main, topology, geometry = meshes[0]
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(
            f"the geometry type {layout} is not read; write XY or XYZ, or give voxels as `image`"
        )
    points = _array(path, geometry).astype(float).reshape(-1, len(layout))
    limited(len(points), "nodes")
    blocks = _blocks(path, topology)
    if not phases or not blocks:
        return RawMesh(points, blocks)
    dim = max(block.dim for block in blocks)
    choices: dict[str, list[Block]] = {}
    varying, tags = set(), []
    for grid, found in grids:  # the grid of a DOLFINx function has no topology, but points to the mesh's
        own = blocks if grid is main or found is None else _blocks(path, found)
        for name, tagged in _tagged(path, grid, own).items() if any(b.dim == dim for b in own) else ():
            tagged = tagged if own is blocks else _spread(tagged, blocks)
            if not all(
                np.array_equal(a.groups, b.groups)
                for a, b in zip(choices.get(name, ()), tagged, strict=False)
            ):
                varying.add(name)
            choices[name] = tagged
            tags += [name] * (found is not None)
    if not choices and array is None:
        return RawMesh(points, blocks)
    preferred = (name for wanted in _PREFERRED for name in choices if name.casefold() == wanted)
    array = array or next(preferred, None)
    if (name := chosen(array, dict.fromkeys(tags) if tags and not array else choices)) in varying:
        raise InputError(f"its cell data {name} change in time; write the step to use to a file of its own")
    return RawMesh(points, choices[name])


def _array(path: Path, parent: Element) -> Array:
    """The data of an element, flat."""
    item = parent.find("DataItem")
    if item is None:
        raise ValueError(f"its {parent.tag} has no DataItem")
    text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
    size = _within(math.prod(map(int, item.get("Dimensions", "0").split())))
    if form == "XML":
        values = parsed(text)
    else:
        name, _, inner = text.rpartition(":") if form == "HDF" else (text, "", "")
        if not (file := path.parent / name).is_file():
            raise InputError(f"its data are in {name}, which must lie beside it and is missing")
        if form == "HDF":
            from fehomog.support.hdf5 import h5py

            with h5py.File(file, "r", locking=False) as store:
                _within(store[inner].size)
                values = store[inner][()].ravel()
        else:
            kind = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = order + kind + item.get("Precision", "4")
            values = np.fromfile(file, dtype, size, offset=int(item.get("Seek", 0)))
    if len(values) != size:
        raise ValueError(f"its {parent.tag} announces {size} numbers and holds {len(values)}")
    return values


def _within(size: int) -> int:
    if 8 * size > MAX_BYTES:
        raise InputError(f"an array of {size:,} numbers is past the limit of {MAX_BYTES // 8:,}")
    return size


def _blocks(path: Path, topology: Element) -> list[Block]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    limited(int(topology.get("NumberOfElements", 0)), "elements")
    if name.lower() not in (*_CODES, "mixed"):
        raise InputError(f"cells of type {name!r} are not read; write an unstructured mesh of order 1 or 2")
    values = whole(_array(path, topology))
    base = int(topology.get("BaseOffset", 0))
    if name.lower() == "mixed":  # each record is a code, for points and lines a count, and the nodes
        tables = runs(values, lambda v: 1 + (v[0] <= 2) + _ELEMENTS[v[0]][1], slice(0, 1))
        parts = [(table[0, 0], table[:, -_ELEMENTS[table[0, 0]][1] :]) for table in tables]
    else:
        code = _CODES[name.lower()]
        parts = [(code, values.reshape(-1, _ELEMENTS[code][1]))]
    limited(sum(len(cells) for _, cells in parts), "elements")
    return [Block(_ELEMENTS[code][0], cells - base, np.full(len(cells), NO_GROUP)) for code, cells in parts]


def _tagged(path: Path, grid: Element, blocks: list[Block]) -> dict[str, list[Block]]:
    """The blocks with their groups, for each attribute that gives every cell a whole number."""
    result = {}
    ends = np.cumsum([len(block.cells) for block in blocks])
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        if attribute.get("Center", "").lower() == "cell" and name not in BOOKKEEPING:
            values = _array(path, attribute)
            if len(values) == ends[-1] and is_whole(values):
                parts = zip(blocks, np.split(whole(values), ends[:-1]), strict=True)
                result[name] = [Block(block.cell_type, block.cells, groups) for block, groups in parts]
    return result


def _spread(tagged: list[Block], blocks: list[Block]) -> list[Block]:
    """The `tagged` cells, and those of `blocks` that are not among them."""
    result = list(tagged)
    for block in blocks:
        alike = [other.cells for other in tagged if other.cells.shape[1] == block.cells.shape[1]]
        numbers = number_rows(np.sort(np.concatenate([block.cells, *alike]), axis=1))[0]
        left = ~np.isin(numbers[: len(block.cells)], numbers[len(block.cells) :])
        result.append(Block(block.cell_type, block.cells[left], block.groups[left]))
    return result
