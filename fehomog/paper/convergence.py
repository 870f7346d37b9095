"""The rates at which u^ε tends to ū in one dimension: the paper's Figure 4 and Table 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import fehomog as fh
from fehomog.operators.base import Operator
from fehomog.paper.curves import A0, A1, B
from fehomog.paper.drawing import BLUE, GREEN, GREY, ORANGE
from fehomog.paper.section import Check, Section
from fehomog.support.checks import Array

# Widths of a tile, which is the paper's ε and half our period. One draw's error scatters by a factor of
# two, so the random range is wide: over it, a rate has a standard error of about 0.03.
WIDTHS = {"periodic": 0.5 ** np.arange(4, 11), "random": 0.5 ** np.arange(4, 14)}
_COLUMNS = (("periodic", "sup"), ("random", "sup"), ("random", "l2"), ("random", "l1"))
_THEORY = {"periodic": (2.0, 0.1), "random": (0.5, 0.15)}  # the rate, and how far ours may be from it
_NORMS = {"sup": (r"$L^\infty$", "o", BLUE), "l2": ("$L^2$", "s", ORANGE), "l1": ("$L^1$", "^", GREEN)}

# Table 1 of Finlay and Oberman, in the order of _COLUMNS.
_PAPER = {"max of two": (1.95, 0.51, 0.49, 0.50), "quadratic": (1.95, 0.48, 0.42, 0.41)}
_OPERATORS = {
    "max of two": fh.MaxLinear(dict(enumerate(A0)), dict(enumerate(A1))),
    "quadratic": fh.Quadratic(1, dict(enumerate(B))),
}

_TEXT = """\
The paper's Figure 4 and Table 1: F(u″, x/ε) = 1 on [0, 1] with u = 0 at both ends, for the two 1D operators
without their constant terms. As in the paper, ε is the width of a tile. The phases alternate, or are drawn
with probability 1/2, anew for each of 20 samples at each ε. Rates are least-squares slopes, and theory
gives 2 and 1/2. Bars and ± are Student's 90% confidence intervals.

| Ours (the paper's) | Periodic, sup | Random, sup | Random, L² | Random, L¹ |
|---|---|---|---|---|"""


def run() -> Section:
    data: dict[str, Any] = {}
    checks, lines = [], [_TEXT]
    # Each operator has its own seed: with the same draws their errors would be proportional.
    for seed, (name, F) in enumerate(_OPERATORS.items()):
        cells = {"periodic": fh.Stripes(), "random": fh.RandomTiles(2, seed=seed)}
        data[name] = {kind: _study(F.on(cell), WIDTHS[kind]) for kind, cell in cells.items()}
        entries = [name]
        for (kind, norm), paper in zip(_COLUMNS, _PAPER[name], strict=True):
            rate, (low, high) = (data[name][kind][key][norm] for key in ("rates", "confidence_intervals"))
            theory, slack = _THEORY[kind]
            checks.append(
                Check(f"{name}, {kind}, {norm}", f"{paper:.2f}", rate, theory - slack, theory + slack)
            )
            spread = f" ± {(high - low) / 2:.2f}" if kind == "random" else ""
            entries.append(f"{rate:.2f}{spread} ({paper:.2f})")
        lines.append(f"| {' | '.join(entries)} |")
    lines += [f"\n{line}" for studies in data.values() for s in studies.values() for line in s["warnings"]]
    return Section("convergence", "Rates of convergence", "\n".join(lines), checks, data, _draw)


def _study(F: Operator, widths: Array) -> dict[str, Any]:
    result = fh.convergence_rates(F, 2 * widths, dim=1, samples=20)
    keys = ("rates", "confidence_intervals", "errors", "error_intervals", "resolved", "warnings")
    return {"tile_widths": widths} | {key: getattr(result, key) for key in keys}


def _draw(figure: Any, data: Mapping[str, Any]) -> None:
    figure.set_size_inches(12, 3.9)
    first, *others = figure.subplots(1, 3)
    for axes, letter, (name, studies), (_, marker, colour) in zip(
        others, "bc", data.items(), _NORMS.values(), strict=False
    ):
        study = studies["periodic"]
        label = f"{name}, rate {study['rates']['sup']:.2f}"
        first.plot(study["tile_widths"], study["errors"]["sup"], marker + "-", color=colour, label=label)
        _random(axes, studies["random"])
        axes.set(title=f"({letter}) Random, {name}", ylabel=r"mean of $\Vert u^\varepsilon - \bar u\Vert$")
    _slope(first, data["max of two"]["periodic"], "sup", 2, r"$\varepsilon^2$")
    first.set(title="(a) Periodic", ylabel=r"$\Vert u^\varepsilon - \bar u\Vert_\infty$")
    for axes in (first, *others):
        axes.set(xscale="log", yscale="log", xlabel=r"tile width $\varepsilon$")
        axes.grid(color="0.92")
        axes.legend(loc="upper left")


def _random(axes: Any, study: Mapping[str, Any]) -> None:
    # The norms are set a little apart, or their bars would hide one another.
    for shift, (norm, (symbol, marker, colour)) in zip((0.93, 1, 1.07), _NORMS.items(), strict=True):
        means = study["errors"][norm]
        bars = abs(study["error_intervals"][norm].T - means)
        label = f"{symbol}, rate {study['rates'][norm]:.2f}"
        style = {"color": colour, "markersize": 4, "linewidth": 1, "capsize": 2, "label": label}
        axes.errorbar(shift * study["tile_widths"], means, bars, fmt=marker + "-", **style)
    _slope(axes, study, "l1", 0.5, r"$\varepsilon^{1/2}$")


def _slope(axes: Any, study: Mapping[str, Any], norm: str, rate: float, label: str) -> None:
    """A line of the theoretical slope, a little below the errors."""
    power = study["tile_widths"] ** rate
    height = np.min(study["errors"][norm] / power) / (1.3 + rate)
    axes.plot(study["tile_widths"], height * power, "--", color=GREY, linewidth=1, label=f"slope of {label}")
