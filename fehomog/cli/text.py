"""Results as text for people, from the same data that --json prints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

type Summary = Mapping[str, Any]

_ROWS = 30  # of a sweep, that are printed


def with_error(value: float | None, error: float | None) -> str:
    """A number with about as many digits as its error allows."""
    if value is None:
        return "none"
    if error is None:
        return f"{value:.8g} (no error estimate)"
    digits = (
        15
        if error == 0 or value == 0
        else math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    )
    return f"{value:#.{min(max(digits, 2), 15)}g} ± {error:.2g}"


def _numbers(value: Any, digits: int = 6, zero: float = 0.0) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(_numbers(item, digits, zero) for item in value) + "]"
    return "none" if value is None else f"{value if abs(value) > zero else 0:.{digits}g}"


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _status(summary: Summary, *facts: str) -> tuple[str, str]:
    state = "converged" if summary["converged"] else "NOT CONVERGED"
    return "Status", ", ".join([state, *facts, f"{summary['seconds']:.2f} s"])


def _work(summary: Summary) -> list[tuple[str, str]]:
    margin = (
        [("Cordes margin", f"{summary['cordes_margin']:.3g}")] if summary["cordes_margin"] is not None else []
    )
    steps = summary["newton_iterations"]
    work = f"{summary['dofs']:,} unknowns", f"{steps} iteration{'' if steps == 1 else 's'}"
    return [*margin, _status(summary, *work)]


def _ensemble(summary: Summary) -> list[tuple[str, str]]:
    if not (ensemble := summary.get("ensemble")):
        return []
    return [(
        "Ensemble mean",
        f"{_numbers(ensemble['mean'])} at Q = {_numbers(ensemble['Q'])}, 90% interval"
        f" {_numbers(ensemble['confidence_interval'])}, {len(ensemble['values'])} draws, discretisation error"
        f" {_numbers(ensemble['error_estimate'], 2)}" + ("" if ensemble["converged"] else ", NOT CONVERGED"),
    )]  # fmt: skip


def notes(warnings: Sequence[str]) -> str:
    return "".join(f"\nWarning: {line}" for line in warnings)


def cell(summary: Summary) -> str:
    error = summary["gradient_error"]
    rows = [
        ("Q", _numbers(summary["Q"], 12)),
        ("Effective value", with_error(summary["value"], summary["error_estimate"])),
        (
            "Gradient",
            _numbers(summary["gradient"], 7, (error or 0) / 100) + (f" ± {error:.2g}" if error else ""),
        ),
        ("Dual value", _numbers(summary["dual_value"], 10)),
        ("Negative mass", _numbers(summary["negative_mass"], 2)),
    ]
    for name, bound in summary.get("bounds", {}).items():
        state = "" if bound["converged"] else ", NOT CONVERGED"
        rows.append(
            (
                "Lower bound",
                f"{with_error(bound['value'], bound['error_estimate'])} ({name.replace('_', ' ')}{state})",
            )
        )
    return _table(rows + _ensemble(summary) + _work(summary))


def sweep(summary: Summary) -> str:
    points = summary["points"]
    rows = [
        (
            _numbers(p["Q"]),
            with_error(p["value"], p["error_estimate"]),
            "" if p["converged"] else "NOT CONVERGED",
        )
        for p in points[:_ROWS]
    ]
    more = (
        f"\n… and {len(points) - _ROWS} more; --json or --out gives them all" if len(points) > _ROWS else ""
    )
    facts = (f"{len(points)} points", f"{summary['solves']} solves", f"{summary['resumed']} points resumed")
    return _table([("Q", "Effective value", ""), *rows]) + more + "\n" + _table([_status(summary, *facts)])


def dirichlet(summary: Summary) -> str:
    error = summary["error_estimate"]
    rows = [
        (f"u({_numbers(point)[1:-1]})", with_error(value, error))
        for point, value in zip(summary["probe_points"], summary["probes"], strict=True)
    ]
    rows.append(("Error of u", "no estimate" if error is None else f"{error:.2g} in the maximum norm"))
    if summary["planes"] is not None:
        rows.append(("Supporting planes", str(summary["planes"])))
    return _table(rows + _work(summary))


def rates(summary: Summary) -> str:
    norms = list(summary["rates"])
    rows = [("eps", *norms, "numerical (sup)", "")]
    for i, eps in enumerate(summary["eps"]):
        errors = [_numbers(summary["errors"][norm][i], 4) for norm in norms]
        numerical = _numbers(summary["numerical_errors"]["sup"][i], 2)
        rows.append((f"{eps:g}", *errors, numerical, "" if summary["resolved"][i] else "left out"))
    rows.append(("rate", *(_numbers(summary["rates"][norm], 3) for norm in norms), "", ""))
    rows.append(
        ("90% interval", *(_numbers(summary["confidence_intervals"][norm], 3) for norm in norms), "", "")
    )
    facts = [f"{summary['samples']} samples"] if summary["samples"] > 1 else []
    return _table(rows) + "\n" + _table([*_ensemble(summary), _status(summary, *facts)])
