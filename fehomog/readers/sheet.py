"""Rows of numbers as spreadsheets, NumPy and pandas save them: CSV, and text in columns."""

import csv
import re
import reprlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fehomog.readers.formats import refuse_foreign
from fehomog.readers.text import check_bytes, read_text
from fehomog.support.checks import MAX_TILES, Array
from fehomog.support.errors import InputError

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/?[AV]\b|#+[,;\t])|%|//")  # but not a spreadsheet's #DIV/0!
_BLANK = " \t,;|\"'\u00a0\u200b\ufeff\x1a\0"
_TYPED = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?([.,]?\d([\d.,]| \d{3})*([ed][-+]?\d+)?|nan|inf)|true|false", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([., ])\d{3}(\1\d{3})*")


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
        if (text := line.lstrip(_BLANK)) and not _COMMENT.match(text)
    ]
    rows = [lines[k - 1] for k in numbers]
    separator = stated[1] if stated else _separator(rows[-50:])
    first = next((k for k, row in enumerate(rows) if _is_data(_split(row, separator))), None)
    if first is None:
        raise InputError("it holds no row of numbers")
    width = len(_split(rows[first], separator))
    if width * (len(rows) - first) > MAX_TILES:
        raise InputError(f"its {len(rows) - first} × {width} cells are past the limit of {MAX_TILES:,}")
    sheet, lead = _body(rows[first:], numbers[first:], separator)
    width = sheet.values.shape[1]
    above = {k: _split(lines[k - 1], separator)[lead:] for k in numbers[:first]}
    if alike := [k for k, cells in above.items() if len(cells) == width]:
        while alike[-1] - 1 in alike and width > 1:  # such as a row of units
            sheet.warnings.append(f"line {alike.pop()} has no number, and is skipped")
        sheet.header = above[alike[-1]]
    elif first and separator and len(header := above[numbers[first - 1]]) > 1 and all(header):
        raise InputError(f"line {numbers[first - 1]}: the header has {len(header)} cells, the rows {width}")
    elif not first and numbers[0] > 1:  # NumPy writes the header as a comment
        header = _split(lines[numbers[0] - 2].lstrip("#%/ "), separator)
        sheet.header = header if len(header) == width and not any(" " in name for name in header) else []
    return sheet


def _body(rows: list[str], lines: list[int], separator: str | None) -> tuple[Sheet, int]:
    """The rows as numbers, and how many empty columns stood before them."""
    if separator != ";":  # a sign of decimal commas, beside which a point may mark thousands
        with suppress(ValueError):
            return Sheet([], np.loadtxt(rows, delimiter=separator, comments=None, ndmin=2), lines), 0
    cells = [_split(row, separator) for row in rows]
    width, lead = (
        max(map(len, cells)),
        min(next(k for k, cell in enumerate([*row, "x"]) if cell) for row in cells),
    )
    cells = [row[lead:] + [""] * (width - len(row)) for row in cells]
    meanings, warnings = _meanings(
        {cell for row in cells for cell in row if _NUMBER.fullmatch(cell)}, separator
    )
    values = np.array([[meanings.get(cell, np.nan) for cell in row] for row in cells])
    return Sheet([], values, lines, cells, warnings), lead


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


def _meanings(found: set[str], separator: str | None) -> tuple[dict[str, float], list[str]]:
    """The numbers that the cells stand for, and warnings. One mark is the decimal one throughout."""
    sure = {
        re.findall("[.,]", cell)[-1]: cell
        for cell in sorted(found)
        if re.search("[.,]", cell) and not _THOUSANDS.fullmatch(cell)
    }
    unsure = {mark: cell for cell in sorted(found) for mark in ",." if mark in cell}
    advice, warnings = "save the numbers with one decimal mark, and no mark for thousands", []
    if len(marks := sure or unsure) > 1:
        raise InputError(f"it has both {marks[',']!r} and {marks['.']!r}; {advice}")
    if not sure and "," in unsure and separator != ";":
        raise InputError(f"the comma of {unsure[',']!r} may mark decimals or thousands; {advice}")
    if not sure and "." in unsure and separator == ";":
        warnings.append(f"the point of {unsure['.']!r} is read as a decimal point; if it is none, {advice}")
    return {cell: _number(cell.lower(), next(iter(marks), ".")) for cell in found}, warnings


def _number(text: str, mark: str) -> float:
    whole, point, rest = _TRUTH.get(text, text).partition(mark)
    whole = re.sub("[., ]", "", whole) if _THOUSANDS.fullmatch(whole) else whole
    try:
        return float((whole + "." * len(point) + rest).replace("d", "e"))
    except ValueError:
        return np.nan
