"""The table [cell] of a problem file, and the files that coefficients name."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import fehomog
from fehomog.io.toml import checked_table
from fehomog.media.base import Microstructure
from fehomog.media.phases.pixels import pixels
from fehomog.media.phases.tables import by_phase, is_table_file
from fehomog.readers.text import blaming
from fehomog.support import checks
from fehomog.support.errors import InputError

type Resolve = Callable[[str, Any], Path]
"""Turns the value of a key into the path that it means."""

_READING = ("pixel_size", "key", "axes", "shape", "dtype", "offset")
_FILES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "pixels": (pixels, _READING),
    "table": (by_phase, ("column",)),
}
_SOURCES = {
    "stripes": ("Stripes", ()),
    "checkerboard": ("Checkerboard", ()),
    "inclusion": ("Inclusion", ("radius",)),
    "random": ("RandomTiles", ("tiles", "fraction", "seed")),
    "formula": ("FormulaCell", ("rest",)),
    "mesh": ("MeshCell", ("lattice", "key")),
    "image": ("ImageCell", ("threshold", "labels", "interface", *_READING)),
}
_KINDS = ("pattern", "mesh", "image", "formula")
KEYS: tuple[str, ...] = (
    *_KINDS,
    "dim",
    *dict.fromkeys(key for _, keys in _SOURCES.values() for key in keys),
)
NUMERIC: tuple[str, ...] = ("radius", "fraction", "lattice", "pixel_size", "dim", "tiles")
"""The keys whose numbers may be written as expressions, such as "1/3"."""


def read_cell(table: Mapping[str, Any], path: Resolve) -> Microstructure | None:
    """The microstructure, if the table names one."""
    options = {key: value for key, value in table.items() if key != "dim"}
    sources: list[str] = [key for key in _KINDS if key in options]
    if len(sources) > 1:
        raise InputError(
            f"cell: give only one of pattern, mesh, image and formula, not {' and '.join(sources)}"
        )
    source, arguments = sources[0] if sources else None, []
    if source == "pattern":
        source = checks.choice("cell.pattern", options.pop(source), list(_SOURCES)[:4])
    elif source == "formula":
        arguments.append(options.pop(source))
    elif source:
        arguments.append(_paths(f"cell.{source}", options.pop(source), path))
    for key in sorted(options.keys() - set(_SOURCES[source][1] if source else ())):
        owner = next(name for name, (_, keys) in reversed(_SOURCES.items()) if key in keys)
        raise InputError(f"cell.{key}: has a meaning only for a cell of the kind {owner!r}")
    return getattr(fehomog, _SOURCES[source][0])(*arguments, **options) if source else None


def with_files(values: dict[str, Any], path: Resolve) -> dict[str, Any]:
    """The operator's arguments, with the files that they name read."""
    return {key: _read(f"operator.{key}", value, path) for key, value in values.items()}


def _paths(key: str, value: Any, path: Resolve) -> Path | list[Path]:
    return [path(key, name) for name in value] if isinstance(value, list) and value else path(key, value)


def _read(key: str, value: Any, path: Resolve, depth: int = 0) -> Any:
    if isinstance(value, str) and is_table_file(value):
        value = {"table": value}
    if depth > 4 or not isinstance(value, list | dict):  # no coefficient lies deeper
        return value
    if isinstance(value, list):
        return [_read(f"{key}[{k}]", item, path, depth + 1) for k, item in enumerate(value)]
    for name, source in value.items():
        # A mesh may have a phase of that name, but no expression has a file's ending, or ends with /.
        if (kind := name.strip().casefold()) in _FILES and re.search(
            r"\.(?![eE][-+\d])[a-zA-Z]|/$", str(source)
        ):
            make, keys = _FILES[kind]
            options = checked_table(key, value, (kind, *keys))
            files = _paths(f"{key}.{kind}", options.pop(kind), path)
            with blaming(key):
                return make(files, **options)
    return {name: _read(f"{key}.{name}", item, path, depth + 1) for name, item in value.items()}
