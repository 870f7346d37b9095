"""The command `inspect`: what was read from an image, a mesh or a problem file. It solves nothing."""

import os
import re
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from fehomog.cli import launched_as_root
from fehomog.io import inspection
from fehomog.io.problemfile import constants
from fehomog.media.image import ImageCell
from fehomog.media.phases.fractions import largest
from fehomog.readers.formats import MESH_ENDINGS
from fehomog.readers.images.slices import natural
from fehomog.support.errors import InputError
from fehomog.support.plain import plain

_OPTIONS = {
    "a problem file": (),
    "a mesh": ("lattice", "key"),
    "an image": ("threshold", "pixel_size", "shape", "dtype", "offset", "axes", "key", "labels"),
}
_ROWS = 24  # of phases


def inspect(arguments: Namespace) -> tuple[dict[str, Any], str]:
    """The JSON object and the text."""
    files, given = arguments.file, vars(arguments)
    kind = _kind(Path(os.path.expanduser(files[0]))) if len(files) == 1 else "an image"
    options = {key: given[key] for keys in _OPTIONS.values() for key in keys if given[key] is not None}
    for key in sorted(options.keys() - set(_OPTIONS[kind])):
        raise InputError(f"--{key.replace('_', '-')}: has no meaning for {kind}")
    if kind == "a problem file":
        found = inspection.of_problem(files[0])
    elif kind == "a mesh":
        found = inspection.of_mesh(files[0], _lattice(arguments.lattice), arguments.key)
    else:
        if len(options.get("pixel_size", ())) == 1:
            options["pixel_size"] = options["pixel_size"][0]
        # A shell puts slice10 before slice2.
        cell = ImageCell(files[0] if len(files) == 1 else sorted(files, key=natural), **options)
        found = inspection.of_cell(cell, cell.dim)
    summary = plain(found.facts)
    if arguments.out is not None:
        if launched_as_root():
            from fehomog.plot.cell import draw_cell

            draw_cell(found, Path(os.path.expanduser(arguments.out)))
        summary["picture"] = arguments.out
    return summary, _text(summary)


def _kind(path: Path) -> str:
    ending = path.suffix.lower()[1:]
    if ending == "vtk" and os.path.isfile(path) and os.access(path, os.R_OK):
        with path.open("rb") as stream:
            voxels = re.search(
                rb"(?i)DATASET\s+(STRUCTURED_POINTS|RECT)", stream.read(4096).replace(b"\0", b"")
            )
        return "an image" if voxels else "a mesh"
    return "a problem file" if ending == "toml" else "a mesh" if ending in MESH_ENDINGS else "an image"


def _lattice(flag: str | None) -> Any:
    try:
        return flag and constants("lattice", tomllib.loads(f"lattice = {flag}")["lattice"])
    except tomllib.TOMLDecodeError:
        raise InputError(f"--lattice: expected rows such as '[[1, 0], [0.5, 0.866]]', got {flag!r}") from None


def _text(facts: dict[str, Any]) -> str:
    def numbers(values: list[float], between: str = " × ") -> str:
        return between.join(f"{value:.7g}" for value in values)

    size = f"{facts['cells']:,} cells: {facts['cell_type']}" if "cells" in facts else ""
    rows = [
        ("Format", facts.get("format")),
        ("Size", f"{numbers(facts['shape'])} pixels" if "shape" in facts else size),
        ("Axes", facts.get("axes")),
        ("Spacing", numbers(facts.get("spacing", []))),
        ("Periods", ", ".join(f"({numbers(row, ', ')})" for row in facts["lattice"])),
        ("Origin", f"({numbers(facts['origin'], ', ')})" * any(facts["origin"])),
        ("Faces", ("match" if facts["faces_match"] else "do not match") + f": {facts['faces']}"),
        (
            "Phases",
            f"{facts['phase_count']:,}" + (f": {facts['phases_are']}" if "phases_are" in facts else ""),
        ),
    ]
    names = {str(number): name for name, number in facts["names"].items()}
    for phase, share in largest(facts["phase_fractions"], _ROWS).items():
        rows.append((f"  {phase}", f"{100 * share:8.4f}%  {names.get(phase, '')}".rstrip()))
    rows += [("Picture", facts.get("picture")), *(("Warning:", line) for line in facts["warnings"])]
    return "\n".join(f"{name:<8} {value}" for name, value in rows if value)
