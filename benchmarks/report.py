"""The benchmark's table and plot."""

import os
import platform
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

type Curves = Mapping[str, Sequence[Mapping[str, Any]]]

_KNOWN = 3e-8  # relative accuracy of the exact value, below which an error cannot be measured


class Row(NamedTuple):
    """One ratio. Those in the unit "faster" should be at least their target, and the others at most."""

    case: str
    ours: Mapping[str, Any]
    against: str
    other: Mapping[str, Any] | None
    ratio: float
    unit: str
    target: float

    def text(self) -> str:
        more = self.unit == "faster"
        met = self.ratio >= self.target if more else self.ratio <= self.target
        cells = [
            self.case,
            _cost(self.ours) if self.other else f"{self.ours['dofs']:,} unknowns",
            f"{self.against}: {_cost(self.other)}" if self.other else "",
            f"{self.ratio:.3g}{'× ' if self.other else ' '}{self.unit}",
            f"{'≥' if more else '≤'} {self.target:g}, {'met' if met else '**missed**'}",
        ]
        return f"| {' | '.join(cells)} |"


def _cost(figures: Mapping[str, Any]) -> str:
    cost = f"{figures['seconds']:.3g} s, {figures['peak'] / 1e6:.0f} MB"
    if (error := figures.get("error")) is None:
        return cost
    return f"{cost}, error {'< ' if error < _KNOWN else ''}{max(error, _KNOWN):.0e}"


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.processor()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def write_report(rows: Sequence[Row], curves: Curves, path: Path) -> str:
    """Write the tables as Markdown, and return them."""
    lines = [_hardware(), "", "| Case | fehomog | Against | Ratio | Target |", "|---|---|---|---|---|"]
    lines += [row.text() for row in rows]
    lines += ["", "| Method | Its finest run |", "|---|---|"]
    lines += [f"| {name} | {_cost(runs[-1])} |" for name, runs in curves.items()]
    path.write_text(text := "\n".join(lines) + "\n", encoding="utf-8")
    return text


def work_precision(curves: Curves, path: Path) -> None:
    """Plot time against relative error. fehomog is also drawn at the error that it vouches for."""
    figure = Figure(figsize=(7, 5.2), layout="constrained")
    axes = figure.subplots()
    for (name, runs), marker in zip(curves.items(), "osD^v", strict=True):
        seconds = [run["seconds"] for run in runs]
        (line,) = axes.loglog([max(run["error"], _KNOWN) for run in runs], seconds, marker=marker, label=name)
        if "estimate" in runs[0]:
            estimates = [run["estimate"] for run in runs]
            axes.loglog(
                estimates,
                seconds,
                "o--",
                color=line.get_color(),
                fillstyle="none",
                label=f"{name}, at its estimate",
            )
    axes.invert_xaxis()
    axes.set(
        xlabel="Relative error of $\\bar F(I)$", ylabel="Seconds", title="Pucci operator on the checkerboard"
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)
