"""A mesh file's content before any check, and the tools that the format readers share."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fehomog.geometry.shapes import DIMENSIONS, shape
from fehomog.readers.text import is_whole
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

MAX_ITEMS = 4_000_000
NO_GROUP = np.iinfo(np.int64).min

# Where each node of a second-order cell lies in the reference cell, in halves of its side.
VTK_NODES = {
    "interval": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quadrilateral": "00 20 22 02 10 21 12 01 11",
    "tetrahedron": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"
    " 011 211 101 121 110 112 111",
}


@dataclass(frozen=True)
class Block:
    """Elements of one kind. One that is in several groups is listed once for each."""

    cell_type: str
    cells: Array  # (elements, nodes): rows of the points, in the file's node order
    groups: Array  # (elements,)

    @property
    def dim(self) -> int:
        return DIMENSIONS.get(self.cell_type, 0 if self.cell_type == "point" else 3)


@dataclass(frozen=True)
class RawMesh:
    points: Array
    blocks: list[Block]
    layout: dict[str, str] = field(default_factory=VTK_NODES.copy)
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and group

    def ordered(self, block: Block) -> Array:
        """The cells of `block` in Basix's node order."""
        count = block.cells.shape[1]
        theirs = self.layout[block.cell_type].split()[:count]
        ours = shape(block.cell_type, 2).powers[:count]
        return block.cells[:, [theirs.index("".join(map(str, node))) for node in ours]]


def limited(count: int, what: str) -> int:
    """A count from a header, if it is within the limit."""
    if count > MAX_ITEMS:
        raise InputError(f"{count:,} {what} are past the limit of {MAX_ITEMS:,}")
    if count < 0:
        raise ValueError(f"it announces {count} {what}")
    return int(count)


def parsed(text: bytes | str) -> Array:
    """The numbers in `text`."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
        except (ValueError, DeprecationWarning):
            raise ValueError("there is other text among its numbers") from None


def whole(values: Array) -> Array:
    """`values` as integers, which they must be."""
    if not is_whole(values):
        raise ValueError("a count, tag or node number is not a whole number")
    return values.astype(np.int64)


def runs(values: Array, width: Callable[[Array], int], kind: slice) -> Iterator[Array]:
    """Cut a flat list of records into tables of consecutive records with equal entries `kind`.

    `width` gives the length of the record with which its argument starts.
    """
    while len(values):
        size = width(values)
        if not 0 < size <= len(values):
            raise ValueError("its last element is incomplete")
        table = values[: len(values) // size * size].reshape(-1, size)
        count = 1
        while count < len(table):
            same = (table[count : 8 * count, kind] == table[0, kind]).all(axis=1)
            if not same.all():
                count += int(same.argmin())
                break
            count += len(same)
        yield table[:count]
        values = values[count * size :]
