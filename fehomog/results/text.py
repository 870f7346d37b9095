"""Results as tables for people: on the command line, at the prompt and in notebooks."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from fehomog.support.plain import plain

type Row = Sequence[str]
type Table = list[Row]


class Shown:
    """Gives a dataclass a repr of a few lines, and a table in Jupyter."""

    def __init_subclass__(cls) -> None:
        cls.__repr__ = Shown.__repr__  # type: ignore[method-assign]  # or `dataclass` would write its own

    def _tables(self, rows: int) -> list[Table]:
        """What there is to say, with at most this many `rows` of a list that may be long."""
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        notes = [textwrap.shorten(line, 200) for line in self._notes()[:2]]
        return f"{type(self).__name__}\n" + textwrap.indent(
            "\n".join([*map(grid, self._tables(4)), *notes]), "  "
        )

    def _repr_html_(self) -> str:
        def line(row: Row) -> str:
            return "".join(f'<td style="text-align:left">{html.escape(entry)}</td>' for entry in row)

        tables = ("".join(f"<tr>{line(row)}</tr>" for row in table) for table in self._tables(10))
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<b>{type(self).__name__}</b>" + "".join(f"<table>{rows}</table>" for rows in tables) + notes


def grid(table: Table) -> str:
    """The rows, in columns."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def more(count: int, rows: int) -> list[Table]:
    """What follows the first `rows` of a list."""
    return (
        [[(f"… and {count - rows} more; --json, --out or summary() gives them all",)]] if count > rows else []
    )


def with_error(value: float | None, error: float | None) -> str:
    """A number with about as many digits as its error allows."""
    value, error = plain([value, error])
    if value is None:
        return "none"
    if error is None:
        return f"{value:.8g} (no error estimate)"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2 if error and value else 15
    return f"{value:#.{min(max(digits, 2), 15)}g} ± {error:.2g}"


def numbers(value: Any, digits: int = 6, zero: float = 0.0) -> str:
    """A number or an array. What is below `zero` is shown as 0."""
    if isinstance(value := plain(value), list):
        return "[" + ", ".join(numbers(item, digits, zero) for item in value) + "]"
    return "none" if value is None else f"{value if abs(value) > zero else 0:.{digits}g}"


def causes(parts: dict[str, float] | None) -> Table:
    """The row for the parts of an error estimate, if it has any."""
    text = ", ".join(f"{name} {numbers(part, 2)}" for name, part in (parts or {}).items() if part)
    return [("Error by cause", text)] if text else []


def array_with_error(value: Any, error: float | None) -> str:
    """An array, without the entries that are lost in its error."""
    error = plain(error)
    return numbers(value, 7, (error or 0) / 100) + (f" ± {error:.2g}" if error else "")
