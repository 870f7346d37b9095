"""The Medit format, text (.mesh) and binary (.meshb). An element's reference is its group.

The reader of meshio lacks the second order, rounds version 1 to single precision, and prints.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from fehomog.readers.meshes.rawmesh import VTK_NODES, Block, RawMesh, limited, parsed, whole
from fehomog.readers.text import unmarked
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_DIMENSION, _VERTICES, _END = 3, 4, 54
_ELEMENTS = {  # by keyword: the code in binary files, the cell type and the number of nodes
    "edges": (5, "interval", 2),
    "triangles": (6, "triangle", 3),
    "quadrilaterals": (7, "quadrilateral", 4),
    "tetrahedra": (8, "tetrahedron", 4),
    "prisms": (9, "prism", 6),
    "hexahedra": (10, "hexahedron", 8),
    "hexaedra": (10, "hexahedron", 8),
    "pyramids": (49, "pyramid", 5),
    "edgesp2": (25, "interval", 3),
    "trianglesp2": (24, "triangle", 6),
    "quadrilateralsq2": (27, "quadrilateral", 9),
    "tetrahedrap2": (30, "tetrahedron", 10),
    "hexahedraq2": (33, "hexahedron", 27),
}
_KEYWORDS = {code: keyword for keyword, (code, _, _) in _ELEMENTS.items()}
_LAYOUT = VTK_NODES | {
    "hexahedron": VTK_NODES["hexahedron"].replace("011 211 101 121 110 112", "110 112 101 211 121 011")
}
_TRUNCATED = "the file is truncated: it stops within a section"


def read_medit(path: Path) -> RawMesh:
    data = path.read_bytes()
    binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    points, blocks = None, []
    for keyword, table in _binary(data) if binary else _text(unmarked(data)):
        if keyword == "vertices":
            points = table
        else:
            blocks.append(Block(_ELEMENTS[keyword][1], table[:, :-1] - 1, table[:, -1]))
    if points is None or not blocks:
        raise InputError("it lacks Vertices or elements; it is truncated, or was saved before it was meshed")
    return RawMesh(points, blocks, _LAYOUT)


def _text(data: bytes) -> Iterator[tuple[str, Array]]:
    data = re.sub(rb"#[^\r\n]*", b"", data).lower()
    if b"meshversionformatted" not in data[:4096]:
        raise InputError("it is not a Medit mesh: there is no MeshVersionFormatted at its start")
    # Many writers leave out End. The counts show whether all is there, but for the last digits.
    abrupt, data = data[-1:].isalnum(), data.rstrip(b"\x1a\0") + b"\nend"
    words, dim = list(re.finditer(rb"(?<!\S)(?!nan|inf)[a-z]\w*", data)), 3
    for word, following in pairwise(words):
        keyword, body = word[0].decode(), data[word.end() : following.start()]
        if keyword == "end":
            return
        if following is words[-1] and not body.strip():
            raise InputError(_TRUNCATED)
        if keyword == "dimension":
            dim = int(body)
        elif keyword == "vertices" or keyword in _ELEMENTS:
            count = limited(int(body.split(maxsplit=1)[0]), keyword)
            width = 1 + (dim if keyword == "vertices" else _ELEMENTS[keyword][2])
            values = parsed(body)[1:]
            if len(values) != count * width:
                raise ValueError(f"it announces {count} {keyword} and holds {len(values) / width:g}")
            table = values.reshape(count, width)
            if abrupt and following is words[-1] and count > 1 and table[-1, -1] not in table[:-1, -1]:
                raise InputError("its last number may be truncated; if it is whole, add a line with End")
            yield keyword, table[:, :-1] if keyword == "vertices" else whole(table)
        elif re.fullmatch(r"\w+[pq]([3-9]|2ordering)", keyword):
            raise InputError(f"{keyword}: only the first and second order, in the usual node order, are read")


def _binary(data: bytes) -> Iterator[tuple[str, Array]]:
    at, dim = 4, 3

    def take(kind: str | list[tuple[str, str, int]], count: int = 1) -> Array:
        nonlocal at
        dtype = np.dtype(kind).newbyteorder("<" if data[0] else ">")
        if at + count * dtype.itemsize > len(data):
            raise InputError(_TRUNCATED)
        values = np.frombuffer(data, dtype, count, at)
        at += values.nbytes
        return values

    version = take("i4")[0]
    real, offset, integer = ("f8" if version > 1 else "f4"), *("i8" if version > v else "i4" for v in (2, 3))
    while at != len(data) and (code := take("i4")[0]) != _END:
        following = int(take(offset)[0])
        if code == _DIMENSION:
            dim = int(take("i4")[0])
        elif code == _VERTICES:
            count = limited(take(integer)[0], "vertices")
            yield "vertices", take([("x", real, dim), ("reference", integer, 1)], count)["x"].astype(float)
        elif code in _KEYWORDS:
            count, width = limited(take(integer)[0], "elements"), 1 + _ELEMENTS[_KEYWORDS[code]][2]
            yield _KEYWORDS[code], whole(take(integer, count * width).reshape(count, width))
        else:
            at = max(at, following)
