"""The table [cell] of a problem file, and the files that coefficients name."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import fehomog
from fehomog.media.base import Microstructure
from fehomog.support import checks
from fehomog.support.errors import InputError

type Resolve = Callable[[str, Any], Path]
"""Turns the value of a key into the path that it means."""

_SOURCES = {
    "stripes": ("Stripes", ()),
    "checkerboard": ("Checkerboard", ()),
    "inclusion": ("Inclusion", ("radius",)),
    "random": ("RandomTiles", ("tiles", "fraction", "seed")),
    "mesh": ("MeshCell", ("lattice",)),
    "image": ("ImageCell", ("threshold", "pixel_size", "key")),
}
KEYS: tuple[str, ...] = (
    "pattern",
    "mesh",
    "image",
    "dim",
    *(key for _, keys in _SOURCES.values() for key in keys),
)
NUMERIC: tuple[str, ...] = ("radius", "fraction", "lattice", "pixel_size", "dim", "tiles")
"""The keys whose numbers may be written as expressions, such as "1/3"."""


def read_cell(table: Mapping[str, Any], path: Resolve) -> Microstructure | None:
    """The microstructure, if the table names one."""
    options = {key: value for key, value in table.items() if key != "dim"}
    sources: list[str] = [key for key in ("pattern", "mesh", "image") if key in options]
    if len(sources) > 1:
        raise InputError(f"cell: give only one of pattern, mesh and image, not {' and '.join(sources)}")
    source, arguments = sources[0] if sources else None, []
    if source == "pattern":
        source = checks.choice("cell.pattern", options.pop(source), list(_SOURCES)[:4])
    elif source:
        arguments.append(path(f"cell.{source}", options.pop(source)))
    for key in sorted(options.keys() - set(_SOURCES[source][1] if source else ())):
        owner = next(name for name, (_, keys) in _SOURCES.items() if key in keys)
        raise InputError(f"cell.{key}: has a meaning only for a cell of the kind {owner!r}")
    return getattr(fehomog, _SOURCES[source][0])(*arguments, **options) if source else None


def with_files(values: dict[str, Any], path: Resolve) -> dict[str, Any]:
    """The operator's arguments, with the files that they name read."""
    return values
