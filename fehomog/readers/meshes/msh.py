"""The MSH formats 2.2 and 4.1 of gmsh, text and binary.

Neither library at hand will do: gmsh runs a file that it does not recognise as a script, and meshio
fails on elements in no physical group and drops the second group of those in two.
"""

import re
from pathlib import Path

import numpy as np

from fehomog.readers.meshes.rawmesh import NO_GROUP, VTK_NODES, Block, RawMesh, limited, parsed, runs, whole
from fehomog.readers.text import decoded, unmarked
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_LAYOUT = VTK_NODES | {
    "tetrahedron": "000 200 020 002 100 110 010 001 011 101",
    "hexahedron": "000 200 220 020 002 202 222 022 100 010 001 210 201 120 221 021 102 012 212 122"
    " 110 101 011 211 121 112 111",
}
_ELEMENTS = {
    1: ("interval", 2),
    2: ("triangle", 3),
    3: ("quadrilateral", 4),
    4: ("tetrahedron", 4),
    5: ("hexahedron", 8),
    6: ("prism", 6),
    7: ("pyramid", 5),
    8: ("interval", 3),
    9: ("triangle", 6),
    10: ("quadrilateral", 9),
    11: ("tetrahedron", 10),
    12: ("hexahedron", 27),
    13: ("prism", 18),
    14: ("pyramid", 14),
    15: ("point", 1),
    16: ("quadrilateral", 8),
    17: ("hexahedron", 20),
    18: ("prism", 15),
    19: ("pyramid", 13),
}
_OPENING = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r)")

type _Groups = dict[tuple[int, int], list[int]]


class _Section:
    """The numbers of one section, taken in turn. `order` is the byte order, or None for text."""

    def __init__(self, name: str, body: bytes, order: str | None, size: int) -> None:
        self.name, self.order, self._size, self._at = name, order, size, 0
        self._data = parsed(body) if order is None else np.frombuffer(body, np.uint8)

    def take(self, count: int, kind: str = "size") -> Array:
        """`count` values of the kind "size", "i4" or "f8"."""
        dtype = np.dtype((self.order or "=") + (f"i{self._size}" if kind == "size" else kind))
        end = self._at + int(count) * (dtype.itemsize if self.order else 1)
        if not self._at <= end <= len(self._data):
            raise ValueError(f"${self.name} holds less than it announces")
        values, self._at = self._data[self._at : end], end
        values = values.view(dtype) if self.order else values
        return values.astype(float) if kind == "f8" else whole(values)

    def one(self, kind: str = "size") -> int:
        return int(self.take(1, kind)[0])

    def rest(self) -> Array:
        return self.take((len(self._data) - self._at) // (4 if self.order else 1), "i4")


def read_msh(path: Path) -> RawMesh:
    sections = _sections(unmarked(path.read_bytes()))
    header = sections["MeshFormat"]
    version, binary, size = header.split()[:3]
    order = None if binary == b"0" else "<" if b"\1\0\0\0" in header else ">"
    if version != b"4.1" and not version.startswith(b"2"):
        raise InputError(f"MSH version {decoded(version)} is not read; save it as version 4.1 or 2.2")
    if "ParametricNodes" in sections:
        raise InputError("MSH 2 with parametric nodes is not read; save it with Mesh.SaveParametric = 0")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"it has no ${name} section: it is truncated, or was saved before meshing")
        if order is None or version != b"4.1":
            limited(int(sections[name][:200].split()[version == b"4.1"]), name.lower())

    def section(name: str) -> _Section:
        return _Section(name, sections[name], order, int(size))

    if version == b"4.1":
        groups: _Groups = {}
        for name in ("Entities", "PartitionedEntities"):
            groups |= _entities(section(name)) if name in sections else {}
        tags, points = _nodes4(section("Nodes"))
        blocks = _elements4(section("Elements"), groups)
    else:
        tags, points = _nodes2(sections["Nodes"], order)
        blocks = _elements2(sections["Elements"], order)
    listed = re.findall(rb'(\d+)\s+(\d+)\s+"([^\r\n]*)"', sections.get("PhysicalNames", b""))
    names = {(int(dim), int(group)): decoded(name) for dim, group, name in listed if name}
    return RawMesh(points, _by_row(blocks, tags), _LAYOUT, names)


def _sections(data: bytes) -> dict[str, bytes]:
    if b"$MeshFormat" not in data[:65536]:
        raise InputError("it is not a gmsh mesh of version 4.1 or 2.2: there is no $MeshFormat at its start")
    sections: dict[str, bytes] = {}
    at = 0
    while opening := _OPENING.search(data, at):
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise InputError(f"the file is truncated: it ends inside ${name}, with no $End{name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"it has several ${name} sections; save it again with gmsh")
        sections[name], at = data[opening.end() : end], end + 4
    if "MeshFormat" not in sections:
        raise InputError("the file is truncated: it ends inside $MeshFormat")
    return sections


def _element(code: int) -> tuple[str, int]:
    if code not in _ELEMENTS:
        raise InputError(
            f"it has elements of gmsh type {code}, but only the first and second order are read;"
            " mesh with Mesh.ElementOrder = 1 or 2"
        )
    return _ELEMENTS[code]


def _entities(section: _Section) -> _Groups:
    partitioned = section.name == "PartitionedEntities"
    if partitioned:
        section.take(2 * section.take(2)[1], "i4")
    groups = {}
    for dim, count in enumerate(section.take(4)):
        for _ in range(limited(count, "entities")):
            tag = section.one("i4")
            if partitioned:
                section.take(2, "i4")
                section.take(section.one(), "i4")
            section.take(6 if dim else 3, "f8")
            groups[dim, tag] = np.abs(section.take(section.one(), "i4")).tolist()
            if dim:
                section.take(section.one(), "i4")
    return groups


def _nodes4(section: _Section) -> tuple[Array, Array]:
    blocks, total = section.take(4)[:2]
    limited(total, "nodes")
    tags, points = [np.empty(0, dtype=int)], [np.empty((0, 3))]
    for _ in range(blocks):
        dim, _, parametric = section.take(3, "i4")
        count, width = section.one(), 3 + int(dim if parametric else 0)
        tags.append(section.take(count))
        points.append(section.take(count * width, "f8").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements4(section: _Section, groups: _Groups) -> list[Block]:
    parts, total = section.take(4)[:2]
    limited(total, "elements")
    blocks, found = [], 0
    for _ in range(parts):
        dim, entity, code = section.take(3, "i4").tolist()
        count, (cell_type, nodes) = section.one(), _element(code)
        cells = section.take(count * (1 + nodes)).reshape(count, 1 + nodes)[:, 1:]
        found += count
        # Two groups are enough to show that a cell is in more than one.
        for group in sorted(set(groups.get((dim, entity), [])))[:2] or [0]:
            blocks.append(Block(cell_type, cells, np.full(count, group or NO_GROUP)))
    if found != total:
        raise ValueError(f"$Elements announces {total} elements and holds {found}")
    return blocks


def _counted(body: bytes) -> tuple[int, bytes]:
    """The count on the first line, and what follows that line."""
    line = re.match(rb"\s*(\d+)[ \t]*(?:\r\n|\n|\r)", body)
    if line is None:
        raise ValueError("a section does not start with its count")
    return int(line[1]), body[line.end() :]


def _nodes2(body: bytes, order: str | None) -> tuple[Array, Array]:
    count, body = _counted(body)
    if order:
        records = np.frombuffer(body, [("tag", order + "i4"), ("x", order + "f8", 3)], count)
        return whole(records["tag"]), records["x"].astype(float)
    values = parsed(body)
    if len(values) != 4 * count:
        raise ValueError(f"$Nodes announces {count} nodes and holds {len(values) / 4:g}")
    return whole(values[::4]), values.reshape(count, 4)[:, 1:]


def _elements2(body: bytes, order: str | None) -> list[Block]:
    total, body = _counted(body)
    values = _Section("Elements", body, order, 4).rest()
    if order:  # type, count and number of tags; then for each element its number, tags and nodes
        tables = runs(values, lambda v: 3 + v[1] * (1 + v[2] + _element(v[0])[1]), slice(0, 3))
        parts = [(t[0, 0], t[0, 2], t[:, 3:].reshape(len(t) * t[0, 1], -1)[:, 1:]) for t in tables if t[0, 1]]
    else:  # for each element its number, type, number of tags, tags and nodes
        tables = runs(values, lambda v: 3 + v[2] + _element(v[1])[1], slice(1, 3))
        parts = [(t[0, 1], t[0, 2], t[:, 3:]) for t in tables]
    blocks = []
    for code, tags, rows in parts:
        groups = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), dtype=int)
        blocks.append(Block(_element(code)[0], rows[:, tags:], np.where(groups, groups, NO_GROUP)))
    if (found := sum(len(block.cells) for block in blocks)) != total:
        raise ValueError(f"$Elements announces {total} elements and holds {found}")
    return blocks


def _by_row(blocks: list[Block], tags: Array) -> list[Block]:
    """The blocks with rows of the points in place of node tags."""
    known, rows, counts = np.unique(tags, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"node {known[counts.argmax()]} is defined twice")
    if not len(known):
        return []
    result = []
    for block in blocks:
        place = np.searchsorted(known[:-1], block.cells)
        if len(missing := block.cells[known[place] != block.cells]):
            raise InputError(f"an element uses node {missing[0]}, which the file does not define")
        result.append(Block(block.cell_type, rows[place], block.groups))
    return result
