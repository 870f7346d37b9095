"""The phases of a mesh, from one of its arrays of cell data or from its sets of cells."""

import re
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from fehomog.readers.meshes.rawmesh import NO_GROUP, RawMesh, whole
from fehomog.readers.text import chosen, is_whole
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest

BOOKKEEPING = ("gmsh:geometrical", "gmsh:bounding_entities")
_PATTERN = 'a pattern of the sets that are the phases, such as "grain*"'


def with_groups(raw: RawMesh, data: Mapping[str, Any], sets: Mapping[str, Any], key: str | None) -> RawMesh:
    """The cells of highest dimension in their groups. `data` and `sets` hold an array for each block."""
    dim = max((block.dim for block in raw.blocks if len(block.cells)), default=0)
    main = [k for k, block in enumerate(raw.blocks) if block.dim == dim]
    *starts, count = np.cumsum([0, *(len(raw.blocks[k].cells) for k in main)]).tolist()
    if not count:
        return raw
    arrays, members = {}, {}
    for name, parts in data.items():
        values = np.concatenate([np.ravel(parts[k]) for k in main])
        if len(values) == count and values.dtype.kind in "biuf" and name not in BOOKKEEPING:
            arrays[name] = values
    for name, parts in sets.items():
        found = [
            start + np.asarray(parts[k], int)
            for start, k in zip(starts, main, strict=True)
            if parts[k] is not None
        ]
        if name not in BOOKKEEPING and any(cells.size for cells in found):
            members[name] = np.unique(np.concatenate(found))
    arrays, members = _candidates(arrays, members, count, key)
    numbers = _numbered(list(members))
    if arrays:
        groups = whole(arrays[chosen(key, arrays)])
    else:
        groups = np.full(count, NO_GROUP)
        for name, cells in members.items():
            if (taken := groups[cells].max()) != NO_GROUP:
                other = next(other for other, number in numbers.items() if number == taken)
                raise InputError(f"the sets {other} and {name} share cells; set `key` to {_PATTERN}")
            groups[cells] = numbers[name]
    blocks = [
        replace(raw.blocks[k], groups=part)
        for k, part in zip(main, np.split(groups, starts[1:]), strict=True)
    ]
    return replace(raw, blocks=blocks, names={(dim, number): name for name, number in numbers.items()})


def _candidates(
    arrays: dict[str, Array], sets: dict[str, Array], count: int, key: str | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The arrays that could be the phases, or else the sets that are."""
    if key in arrays:
        if not is_whole(arrays[key]):
            raise InputError(f"key: the cell data {key} are not all whole numbers, so they are no phases")
        return arrays, {}
    if key is not None:
        if not (matching := {name: sets[name] for name in sets if fnmatchcase(name.lower(), key.lower())}):
            choices = suggest(key, [*arrays, *sets][:200]) if arrays or sets else "it has none at all"
            raise InputError(f"key: it has no cell data or sets {key!r}; {choices}")
        return {}, matching
    arrays = {name: values for name, values in arrays.items() if is_whole(values)}
    proper = {name: cells for name, cells in sets.items() if len(cells) < count}  # not "all elements"
    if arrays and proper:
        raise InputError(
            f"it has both cell data and sets; set `key` to {', '.join(arrays)}, or to {_PATTERN}"
        )
    return arrays, proper or ({} if arrays or len(sets) > 1 else sets)


def _numbered(names: list[str]) -> dict[str, int]:
    """Sets such as grain7 keep their numbers, if all have different ones. Others count from 1."""
    numbers = [int(found[1]) for name in names if (found := re.search(r"(\d{1,9})\D*$", name))]
    return dict(
        zip(names, numbers if len(set(numbers)) == len(names) else range(1, len(names) + 1), strict=True)
    )
