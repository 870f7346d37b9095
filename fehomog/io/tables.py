"""Sweeps and rates as CSV."""

import csv
from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

VERSION = 2
type Row = dict[str, Any]


def _vector(name: str, vector: Any, dim: int) -> Row:
    return {f"{name}{i + 1}": vector and vector[i] for i in range(dim)}


def _sweep(result: Mapping[str, Any]) -> Iterator[Row]:
    def entries(name: str, matrix: Any, dim: int) -> Row:
        pairs = combinations_with_replacement(range(dim), 2)
        return {f"{name}{i + 1}{j + 1}": matrix and matrix[i][j] for i, j in pairs}

    first_order = any(point.get("b_bar") for point in result["points"])
    for point in result["points"]:
        dim = len(point["Q"])
        yield (
            entries("Q", point["Q"], dim)
            | {key: point[key] for key in ("value", "error_estimate")}
            | entries("gradient", point["gradient"], dim)
            | {key: point[key] for key in ("h_bar", "converged", "reason")}
            | {"gradient_error": point.get("gradient_error")}
            | (_vector("b_bar", point["b_bar"], dim) | {"c_bar": point["c_bar"]} if first_order else {})
        )


def _hamiltonian_sweep(result: Mapping[str, Any]) -> Iterator[Row]:
    for point in result["points"]:
        yield (
            _vector("P", point["P"], dim := len(point["P"]))
            | {key: point[key] for key in ("value", "error_estimate")}
            | _vector("gradient", point["gradient"], dim)
            | {key: point[key] for key in ("gradient_error", "h_bar", "converged", "reason")}
        )


def _rates(result: Mapping[str, Any]) -> Iterator[Row]:
    for i, eps in enumerate(result["eps"]):
        row = {"eps": eps}
        for norm, errors in result["errors"].items():
            low, high = result["error_intervals"][norm][i] if result["error_intervals"] else (None, None)
            row |= {norm: errors[i], f"{norm}_low": low, f"{norm}_high": high}
            row[f"{norm}_numerical"] = result["numerical_errors"][norm][i]
        yield row | {"resolved": result["resolved"][i]}


ROWS = {"sweep": _sweep, "hamiltonian_sweep": _hamiltonian_sweep, "rates": _rates}


def _entry(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = "".join(c if c.isprintable() else " " for c in value).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text  # or a spreadsheet would run it


def write_table(path: Path, job: str, result: Mapping[str, Any]) -> None:
    """One line for each Q, P or ε, with numbers that read back exactly."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, row in enumerate(ROWS[job](result)):
            if number == 0:
                writer.writerow(row)
            writer.writerow(map(_entry, row.values()))
