"""A table with one row for each phase, whose headers say which columns make a matrix."""

import re
from pathlib import Path

import numpy as np

from fehomog.readers.sheet import Sheet, read_sheet
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest

_PHASE = re.compile(r"((phase|label|grain|feature|material|mat)s?)?[ _-]?(ids?|no\.?|number|index)?", re.I)
_ENTRY = re.compile(r"(.*?)[ _\[(]*([123xyz])(?:[ _,]?([123xyz]))?[\])]?", re.I)
_UNIT = re.compile(r"\s+[\[(].*[\])]$")


def read_columns(
    path: Path, column: str | None
) -> tuple[dict[str, Array], Array | list[str] | None, list[str]]:
    """The coefficients by name, or only `column`; the phases of the rows, if it has them; and warnings."""
    sheet = read_sheet(path)
    labels, groups = _labels_and_groups(sheet)
    if column is not None:
        groups |= {name: [k] for k, name in enumerate(sheet.header) if name not in groups}
        if not isinstance(column, str) or column not in groups:
            raise InputError(f"column: it has no {column!r}; {suggest(column, groups)}")
        groups = {column: groups[column]}
    return {name: _assembled(sheet, group) for name, group in groups.items()}, labels, sheet.warnings


def _labels_and_groups(sheet: Sheet) -> tuple[Array | list[str] | None, dict[str, list[int]]]:
    """The phases of the rows, and by name the columns that make up each coefficient."""
    width = sheet.values.shape[1]
    names = [_UNIT.sub("", name) for name in sheet.header]
    place = next((k for k, name in enumerate(names) if name and _PHASE.fullmatch(name)), None)
    if (
        place is None
        and width > 1
        and not (names and _ENTRY.fullmatch(names[0]) and _stem(names, 0) != names[0])
    ):
        place = 0
    groups: dict[str, list[int]] = {}
    for k in range(width):  # but not the row numbers of pandas, nor remarks
        if k != place and (not names or names[k]) and not np.isnan(sheet.values[:, k]).all():
            groups.setdefault(_stem(names, k) if names else "", []).append(k)
    if not groups:
        raise InputError("it has no column of numbers beside the phases")
    if place is None:
        return None, groups
    labels = sheet.values[:, place]
    if sheet.cells and np.isnan(labels).any():
        return [row[place] for row in sheet.cells], groups
    if (broken := (labels != np.rint(labels)) | (np.abs(labels) > 2**53)).any():
        row = int(broken.argmax())
        raise InputError(
            f"line {sheet.lines[row]}: column {place + 1} must hold the phase, not {labels[row]:g}"
        )
    return labels.astype(np.int64), groups


def _stem(names: list[str], k: int) -> str:
    """A header without its indices, if other headers share the rest."""
    stems = [match[1] if (match := _ENTRY.fullmatch(name)) else None for name in names]
    return stem if (stem := stems[k]) is not None and stems.count(stem) > 1 else names[k]


def _assembled(sheet: Sheet, group: list[int]) -> Array:
    """Columns as a number or a matrix for each row."""
    values = sheet.numbers(group)
    if len(group) == 1:
        return values[:, 0]
    if not sheet.header:
        if len(group) not in (4, 9):
            raise InputError(
                f"it has {len(group)} numbers a phase; name them in a header, such as phase,A11,A12,A22"
            )
        return values.reshape(len(values), *[round(len(group) ** 0.5)] * 2)
    names = [_UNIT.sub("", sheet.header[k]) for k in group]
    entries = [match.groups()[1:] if (match := _ENTRY.fullmatch(name)) else () for name in names]
    places = [tuple("123xyz".index((c or entry[0]).lower()) % 3 for c in entry) for entry in entries]
    dim = 1 + max(max(place, default=0) for place in places)
    if len(set(places)) < len(places) or not {(i, i) for i in range(dim)} <= set(places):
        raise InputError(f"the columns {', '.join(names)} make no matrix, such as A11, A12, A22")
    result = np.zeros((len(values), dim, dim))
    for flip in (-1, 1):  # one triangle stands for both
        for place, entry in zip(places, values.T, strict=True):
            i, j = place[::flip]
            result[:, i, j] = entry
    return result
