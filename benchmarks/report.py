"""The benchmark's tables and plot."""

import os
import platform
import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

type Curves = Mapping[str, Sequence[Mapping[str, Any]]]

_KNOWN = 3e-8  # relative accuracy of the exact value, below which an error cannot be measured


def cost(figures: Mapping[str, Any]) -> str:
    cost = f"{figures['seconds']:.3g} s, {figures['peak'] / 1e6:.0f} MB"
    if (error := figures.get("error")) is None:
        return cost
    return f"{cost}, error {'< ' if error < _KNOWN else ''}{max(error, _KNOWN):.0e}"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.processor()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def table(*rows: Sequence[str]) -> str:
    """In Markdown. The first row is the heading."""
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def answer(figures: Mapping[str, Any]) -> str:
    return f"{figures['value']:.6g}" + (f" ± {figures['estimate']:.0e}" if figures["estimate"] else "")


def spread(ratios: Sequence[float]) -> str:
    mean = statistics.geometric_mean(ratios)
    return f"{mean:.3g}× in the geometric mean, from {min(ratios):.3g}× to {max(ratios):.3g}×"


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
