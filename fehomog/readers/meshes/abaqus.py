"""Abaqus input files, through meshio, which is handed only the cards that it reads rightly.

Left to itself it ends a card at a comment, keeps only the last *NODE card, knows few types of element,
puts ELSET= on the wrong block, and follows *INCLUDE without a limit.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.meshes.foreign import from_meshio
from fehomog.readers.meshes.rawmesh import RawMesh, limited
from fehomog.readers.text import MAX_BYTES, check_bytes, importing, read_text
from fehomog.support.errors import InputError

_FAMILIES = (  # the start of a type, and by its number of nodes the type that meshio knows
    (r"(?:[ADE]?C|Q)3D(\d+)", {4: "C3D4", 6: "C3D6", 8: "C3D8", 10: "C3D10", 20: "C3D20"}),
    (
        r"(?:CP[ES]G?|D?CAX|[AD]C2D|M3D|R3D|D?S|STRI)(\d)",
        {3: "CPS3", 4: "CPS4", 6: "CPE6", 8: "S8R", 9: "S9R5"},
    ),
    (r"(?:T[23]D|DC1D)(\d)", {2: "T2D2", 3: "T2D3"}),
    (r"B[23](\d)", {1: "T2D2", 2: "T2D3", 3: "T2D2"}),
)
_GENERATED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")

type Card = tuple[str, dict[str, str], str]
"""The keyword, its parameters, and its lines of data."""


def read_abaqus(path: Path, array: str | None, phases: bool) -> RawMesh:
    """The phases are the sets that have a section, if there are several, and else all sets."""
    with importing("Abaqus files"):
        import meshio
    cards = list(_cards(_included(path, [MAX_BYTES])))
    for word, _, data in cards:
        if word in _GENERATED and data.strip():
            raise InputError(f"*{word} is not read; have Abaqus/CAE write the nodes and elements out")
    instances = [data for word, _, data in cards if word == "INSTANCE"]
    if len(instances) > 1 or sum(word == "PART" for word, _, _ in cards) > 1:
        raise InputError("it has several parts or instances; merge them into one part")
    if any("\n" in data.strip() for data in instances):
        raise InputError("its instance is rotated; write the part in the axes of the assembly")
    end = next((k for k, card in enumerate(cards) if card[0] == "END PART"), 0)
    own = cards[:end] if any(card[0] == "NODE" for card in cards[:end]) else cards  # not reference points
    deck, sets = _deck(own, cards)
    mesh = meshio.read(io.StringIO(deck), "abaqus")
    mesh.cell_sets = _sets(mesh, sets)
    sections = {p["ELSET"].upper() for word, p, _ in cards if word.endswith("SECTION") and "ELSET" in p}
    if array is None and len(sections) > 1:
        mesh.cell_sets = {name: cells for name, cells in mesh.cell_sets.items() if name.upper() in sections}
    if instances and instances[0].strip():
        mesh.points += np.array(instances[0].strip().rstrip(",").split(","), dtype=float)[
            : mesh.points.shape[1]
        ]
    return from_meshio(mesh, array, phases)


def _included(path: Path, budget: list[int]) -> str:
    """The text without comments, and with the files that it includes. Together they have one size limit."""
    check_bytes(path)
    budget[0] -= max(path.stat().st_size, MAX_BYTES // 64)
    if budget[0] < 0:
        raise InputError(
            f"with what it includes it is past the limit of 64 files, or {MAX_BYTES // 2**20} MiB"
        )

    def insert(match: re.Match[str]) -> str:
        if not (file := path.parent / match[2].strip(' "').replace("\\", "/")).is_file():
            raise InputError(f"it includes {match[2].strip()}, which must lie beside it and is missing")
        card = "" if match[1].upper().startswith("*INCLUDE") else match[1] + match[3] + "\n"
        return card + _included(file, budget)

    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", re.sub(r"\r\n?", "\n", read_text(path)).rstrip("\x1a\0"))
    return re.sub(r"(?im)^(\*(?:INCLUDE|NODE|ELEMENT)\b.*?),\s*INPUT\s*=([^,\n]*)(.*)", insert, text)


def _cards(text: str) -> Iterator[Card]:
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        line, _, data = card.partition("\n")
        word, *parameters = line.split(",")
        pairs = (parameter.partition("=") for parameter in parameters)
        yield " ".join(word.upper().split()), {k.strip().upper(): v.strip(' \t"') for k, _, v in pairs}, data


def _deck(own: list[Card], cards: list[Card]) -> tuple[str, list[tuple[str, Any]]]:
    """What meshio reads, and the parts of the sets: a block's number, or the name of another set."""
    nodes = "\n".join(data for word, _, data in own if word == "NODE")
    blocks = [(parameters, data) for word, parameters, data in own if word == "ELEMENT" and data.strip()]
    if not nodes.strip() or not blocks:
        raise InputError("it lacks *NODE or *ELEMENT, so it is truncated, or is no Abaqus mesh")
    limited(max(nodes.count("\n"), sum(data.count("\n") for _, data in blocks) // 2), "nodes or elements")
    deck, sets = ["*NODE", re.sub(r"(?m),[ \t]*$", "", nodes)], list[tuple[str, Any]]()
    for k, (parameters, data) in enumerate(blocks):
        deck += [f"*ELEMENT, TYPE={_known(parameters.get('TYPE', ''))}", data]
        sets += [(parameters["ELSET"], k)] if "ELSET" in parameters else []
    for k, (word, parameters, data) in enumerate(cards):
        if word == "ELSET" and "ELSET" in parameters and not parameters["ELSET"].startswith("_Surf"):
            for line in filter(str.strip, data.split("\n") if "GENERATE" in parameters else [data]):
                words = re.findall(r'"[^"]*"|[^,\s]+', line)
                numbers = [word for word in words if word.isdigit()]
                if "GENERATE" in parameters:
                    limited(int(numbers[1]) - int(numbers[0]), "elements of a set")
                    numbers = [*numbers, "1"][:3]
                name = f"#{k}.{len(deck)}"
                deck += [
                    f"*ELSET, ELSET={name}" + ", GENERATE" * ("GENERATE" in parameters),
                    ",".join(numbers),
                ]
                others = [word.strip('"') for word in words if not word.isdigit()]
                sets += [(parameters["ELSET"], part) for part in [name] * bool(numbers) + others]
    return "\n".join(deck) + "\n", sets


def _known(name: str) -> str:
    for pattern, types in _FAMILIES:
        if (match := re.match(pattern, name.upper())) and int(match[1]) in types:
            return types[int(match[1])]
    raise InputError(
        f"elements of the type {name!r} are not read; use continuum elements, such as CPE4 or C3D8"
    )


def _sets(mesh: Any, parts: list[tuple[str, Any]]) -> dict[str, list[Any]]:
    """Each set as the union of its parts. Abaqus ignores the letter case of names."""
    sets: dict[str, list[Any]] = {}
    names: dict[str, str] = {}
    for name, part in parts:
        if isinstance(part, int):
            cells = [np.arange(len(block) * (k == part)) for k, block in enumerate(mesh.cells)]
        elif not (
            cells := mesh.cell_sets.get(part) or sets.get(names.get(part.upper().split(".")[-1], ""), [])
        ):
            raise InputError(f"the set {name} refers to {part!r}, which is no set before it")
        name = names.setdefault(name.upper(), name)
        sets[name] = list(map(np.union1d, sets.get(name, cells), cells))
    return sets
