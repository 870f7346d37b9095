"""Rows of numbers as spreadsheets, NumPy and pandas save them: CSV, and text in columns."""

import csv
import re
import reprlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fehomog.readers.formats import refuse_foreign
from fehomog.readers.text import check_bytes, read_text
from fehomog.support.checks import MAX_TILES, Array
from fehomog.support.errors import InputError

_COMMENT = ("#", "%", "//")
_BLANK = " \t,;|\"'\u00a0\u200b\ufeff\x1a\0"
_TYPED = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?([\d.,]*\d[\d.,]*([ed][-+]?\d+)?|nan|inf)|true|false", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")


@dataclass
class Sheet:
    """The rows below any title and header. `values` is NaN where a cell holds no number."""

    header: list[str]
    values: Array
    lines: list[int]
    cells: list[list[str]] | None = None  # None if all are plain numbers
    warnings: list[str] = field(default_factory=list)

    def numbers(self, columns: list[int] | slice) -> Array:
        """Some columns, each of whose cells must be a finite number."""
        values = self.values[:, columns]
        if not (finite := np.isfinite(values)).all():
            row, k = np.unravel_index(finite.argmin(), finite.shape)
            column = np.arange(self.values.shape[1])[columns][k]
            text = self.cells[row][column] if self.cells else str(values[row, k])
            cause = f"{reprlib.repr(text)} is not a finite number" if text else "the cell is empty"
            raise InputError(f"line {self.lines[row]}, column {column + 1}: {cause}")
        return values


def read_sheet(path: Path) -> Sheet:
    refuse_foreign(path)
    check_bytes(path)
    lines = re.split(r"\r\n?|\n", read_text(path).rstrip("\x1a\0"))
    stated = re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE)
    numbers = [
        k
        for k, line in enumerate(lines[bool(stated) :], 1 + bool(stated))
        if (text := line.lstrip(_BLANK)) and not text.startswith(_COMMENT)
    ]
    rows = [lines[k - 1] for k in numbers]
    separator = stated[1] if stated else _separator(rows[-50:])
    first = next((k for k, row in enumerate(rows) if _is_data(_split(row, separator))), None)
    if first is None:
        raise InputError("it holds no row of numbers")
    width = len(_split(rows[first], separator))
    if width * (len(rows) - first) > MAX_TILES:
        raise InputError(f"its {len(rows) - first} × {width} cells are past the limit of {MAX_TILES:,}")
    # NumPy writes the header as a comment.
    above = rows[first - 1] if first else "".join(lines[: numbers[0] - 1][-1:]).lstrip("#%/ ")
    header, rows, numbers = _split(above, separator), rows[first:], numbers[first:]
    try:
        if separator == ";":  # a sign of decimal commas, beside which a point may mark thousands
            raise ValueError
        sheet = Sheet([], np.loadtxt(rows, delimiter=separator, comments=None, ndmin=2), numbers)
    except ValueError:
        sheet = _by_cells([_split(row, separator) for row in rows], numbers, separator)
    if sheet.cells:  # it need not start in the first column
        lead = next(k for k, column in enumerate(zip(*sheet.cells, strict=True)) if any(column))
        header, sheet.values, sheet.cells = (
            header[lead:],
            sheet.values[:, lead:],
            [r[lead:] for r in sheet.cells],
        )
    if len(header) == sheet.values.shape[1] and (first or not any(" " in name for name in header)):
        sheet.header = header
    elif first and len(header) > 1 and separator and header[0] and "" not in header:
        raise InputError(
            f"line {numbers[0] - 1}: the header has {len(header)} cells, and the rows {sheet.values.shape[1]}"
        )
    return sheet


def _separator(rows: list[str]) -> str | None:
    """The first mark that divides most rows. None stands for blanks."""
    plain = [re.sub(r'"[^"]*"', "", row).strip() for row in rows]
    return next((mark for mark in ";\t|," if 2 * sum(mark in row for row in plain) > len(plain)), None)


def _split(row: str, separator: str | None) -> list[str]:
    row = row.translate(_TYPED)
    if separator is None:
        row = row.replace("\t", " ").strip()
    cells = [
        cell.strip() for cell in next(csv.reader([row], delimiter=separator or " ", skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """A title such as "Scan 3 of 2024" has numbers too, but more words."""
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
    return any(numeric) and (numeric[0] or sum(numeric) >= len(numeric) / 3)


def _by_cells(cells: list[list[str]], lines: list[int], separator: str | None) -> Sheet:
    width = max(map(len, cells))
    cells = [row + [""] * (width - len(row)) for row in cells]
    found = {cell for row in cells for cell in row if _NUMBER.fullmatch(cell)}
    commas, points = (sorted(cell for cell in found if mark in cell) for mark in ",.")
    advice = "save the numbers with one decimal mark, and no mark for thousands"
    if commas and points:
        raise InputError(f"it has both {commas[0]!r} and {points[0]!r}; {advice}")
    if commas and separator != ";" and all(map(_THOUSANDS.fullmatch, commas)):
        raise InputError(f"the comma of {commas[0]!r} may mark decimals or thousands; {advice}")
    meanings = {cell: _number(cell) for cell in found}
    sheet = Sheet([], np.array([[meanings.get(cell, np.nan) for cell in row] for row in cells]), lines, cells)
    if points and separator == ";" and all(map(_THOUSANDS.fullmatch, points)):
        sheet.warnings.append(
            f"the point of {points[0]!r} is read as a decimal point; if it is none, {advice}"
        )
    return sheet


def _number(cell: str) -> float:
    text = cell.lower()
    try:
        return float(_TRUTH.get(text, text).replace(",", ".").replace("d", "e"))
    except ValueError:
        return np.nan
