"""Sweeps and rates as CSV."""

import csv
from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

VERSION = 1
type Row = dict[str, Any]


def _sweep(result: Mapping[str, Any]) -> Iterator[Row]:
    def entries(name: str, matrix: Any, dim: int) -> Row:
        pairs = combinations_with_replacement(range(dim), 2)
        return {f"{name}{i + 1}{j + 1}": matrix and matrix[i][j] for i, j in pairs}

    for point in result["points"]:
        dim = len(point["Q"])
        yield (
            entries("Q", point["Q"], dim)
            | {key: point[key] for key in ("value", "error_estimate")}
            | entries("gradient", point["gradient"], dim)
            | {key: point[key] for key in ("h_bar", "converged", "reason")}
        )


def _rates(result: Mapping[str, Any]) -> Iterator[Row]:
    for i, eps in enumerate(result["eps"]):
        row = {"eps": eps}
        for norm, errors in result["errors"].items():
            low, high = result["error_intervals"][norm][i] if result["error_intervals"] else (None, None)
            row |= {norm: errors[i], f"{norm}_low": low, f"{norm}_high": high}
            row[f"{norm}_numerical"] = result["numerical_errors"][norm][i]
        yield row | {"resolved": result["resolved"][i]}


ROWS = {"sweep": _sweep, "rates": _rates}


def _entry(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = "".join(c if c.isprintable() else " " for c in value).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text  # or a spreadsheet would run it


def write_table(path: Path, job: str, result: Mapping[str, Any]) -> None:
    """One line for each Q or ε, with numbers that read back exactly."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, row in enumerate(ROWS[job](result)):
            if number == 0:
                writer.writerow(row)
            writer.writerow(map(_entry, row.values()))
