"""The two operators in one dimension: their formulas against all three methods."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import fehomog as fh
from fehomog import reference
from fehomog.operators.base import Operator
from fehomog.paper.drawing import BLUE, FLOOR, GREEN, GREY, ORANGE
from fehomog.paper.section import ROUND_OFF, Check, Section, distance

A0, A1, B = (1.0, 0.5), (1.5, 2.5), (0.0, 2.0)
"""The paper's coefficients, by phase. The quadratic operator takes the b of the stripes."""

METHODS = {"fem": "finite elements", "fd": "finite differences", "lp": "linear programme"}
_MARKERS = {"fem": ("o", 10, BLUE), "fd": ("s", 5.5, ORANGE), "lp": ("+", 5.5, GREEN)}
_SETTING = """\
Each method has 20 cells. H₁ and H₂ are the least and the greatest value of the operator over y. As in the
paper, the constant term is solved for and then taken off."""


def max_of_two() -> Section:
    text = (
        "The paper's Figure 2: max(a₀M, (a₀ + a₁)M) + 1, where a₀ = (1, 1/2) and a₁ = (3/2, 5/2) alternate\n"
        "over 20 equal pieces."
    )
    cell = fh.ImageCell(np.arange(20) % 2)
    return _compare(
        ("max_linear_1d", "Maximum of two linear operators in 1D", text),
        fh.MaxLinear(dict(enumerate(A0)), dict(enumerate(A1)), h=1, cell=cell),
        constant=1,
        formula=lambda q: reference.max_linear(q, A0, A1).value,
        phases=lambda q: [max(a0 * q, (a0 + a1) * q) for a0, a1 in zip(A0, A1, strict=True)],
    )


def quadratic() -> Section:
    text = (
        "The paper's Figure 3: M + b (M⁺)² − 1, with b = (0, 2) on the two halves of the cell. The paper\n"
        "does not state its a and b. Its lower bound is the exact value."
    )
    return _compare(
        ("quadratic", "The quadratic operator", text),
        fh.Quadratic(1, fh.stripes(*B), c=1),
        constant=-1,
        formula=lambda q: reference.quadratic(q, B[1]).value,
        phases=lambda q: [q + b * max(q, 0) ** 2 for b in B],
    )


def _compare(
    heading: tuple[str, str, str],
    F: Operator,
    constant: float,
    formula: Callable[[float], float],
    phases: Callable[[float], list[float]],
) -> Section:
    """`formula` gives F̄, and `phases` the values of F in each phase, both less the `constant`."""
    points, line = np.arange(-8, 9) / 4, np.arange(-100, 101) / 50
    exact, envelopes = np.array([formula(q) for q in points]), np.sort([phases(q) for q in line])
    found = {method: fh.sweep(F, points, method=method, n=20).values - constant for method in METHODS}
    checks = [
        Check(
            f"error, {name}",
            "not used" if method == "fem" else "machine precision",
            distance(found[method], exact),
        )
        for method, name in METHODS.items()
    ]
    data = {"Q": points, "formula": exact, **found}
    curves = {"Q": line, "formula": [formula(q) for q in line], "H1": envelopes[:, 0], "H2": envelopes[:, -1]}
    key, title, text = heading
    return Section(key, title, f"{text}\n{_SETTING}", checks, {**data, "curves": curves}, _draw)


def _draw(figure: Any, data: Mapping[str, Any]) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[1.4, 1])
    curves = data["curves"]
    left.fill_between(curves["Q"], curves["H1"], curves["H2"], color="0.94")
    left.plot(curves["Q"], curves["H2"], "--", color=GREY, linewidth=1, label=r"$H_2 = \mathrm{max}_y\, F$")
    left.plot(curves["Q"], curves["H1"], ":", color=GREY, label=r"$H_1 = \mathrm{min}_y\, F$")
    left.plot(curves["Q"], curves["formula"], "k", linewidth=1, label=r"$\overline{F}$, formula")
    for method, (marker, size, colour) in _MARKERS.items():
        style = {"markersize": size, "color": colour, "label": METHODS[method]}
        left.plot(data["Q"], data[method], marker, **style)
        right.semilogy(data["Q"], abs(data[method] - data["formula"]).clip(FLOOR), marker, **style)
    left.set(title="(a) The homogenized operator and its envelopes", xlabel="$Q$")
    left.legend()
    right.axhline(ROUND_OFF, color=GREY, linestyle="--", linewidth=1)
    right.annotate("required", (0, ROUND_OFF), (0, -13), textcoords="offset points", ha="center", color=GREY)
    right.set(title="(b) Error against the formula", xlabel="$Q$")
    for axes in (left, right):
        axes.locator_params("x", nbins=5, integer=True)
