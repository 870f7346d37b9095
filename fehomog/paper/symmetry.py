"""The symmetry of F̄ on stripes under reflection of the angle of Q about π/4."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import fehomog as fh
from fehomog.paper.drawing import BLUE, F_BAR, GREY, ORANGE, level_sets
from fehomog.paper.section import Check, Section, distance
from fehomog.paper.stripes import OPERATOR
from fehomog.support.checks import Array

_TOL = 1e-10
_TEXT = """\
The same operator, at Q = Rᵀ diag(λ₁, λ₂) R for a rotation R by φ. At φ = π/4, F̄ is symmetric about
λ₁ = λ₂. The reflection φ → π/2 − φ preserves F̄ only if it also exchanges the eigenvalues, which the
paper leaves out. The curves have (λ₁, λ₂) = (1, −1/2)."""


def _turned(lambda1: float, lambda2: float, angles: Array) -> Array:
    matrices = [fh.eigenvalue_grid(lambda1, lambda2, angle=angle).matrices()[0] for angle in angles]
    return fh.sweep(OPERATOR, matrices, tol=_TOL).values


def run() -> Section:
    eigenvalues, angles = np.arange(-10, 11) / 5, np.linspace(0, np.pi / 2, 25)
    oblique = fh.sweep(OPERATOR, fh.eigenvalue_grid(eigenvalues, eigenvalues, angle=np.pi / 4), tol=_TOL)
    values, exchanged = _turned(1, -0.5, angles), _turned(-0.5, 1, np.pi / 2 - angles)
    checks = [
        Check(
            "asymmetry in λ₁ ↔ λ₂ at φ = π/4", "none", distance(oblique.values, oblique.values.T), high=_TOL
        ),
        Check(
            "change under the reflection, with the exchange",
            "not stated",
            distance(values, exchanged),
            high=_TOL,
        ),
        Check("change under the reflection, as printed", "none", distance(values, values[::-1]), 0.1, np.inf),
    ]
    data = {"eigenvalues": eigenvalues, "oblique": oblique.values}
    data |= {"angles": angles, "values": values, "exchanged": exchanged}
    return Section("symmetry", "The symmetry on stripes", _TEXT, checks, data, _draw)


def _draw(figure: Any, data: Mapping[str, Any]) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.5])
    level_sets(left, data["eigenvalues"], data["oblique"], rf"(a) {F_BAR} at $\varphi = \pi/4$")
    left.axline((0, 0), slope=1, color="white", linewidth=1, zorder=1.5)
    angles, values = data["angles"], data["values"]
    right.plot(angles, values, color=BLUE, label=r"$(\lambda_1, \lambda_2, \varphi)$")
    label = r"$(\lambda_2, \lambda_1, \pi/2 - \varphi)$, corrected"
    right.plot(angles, data["exchanged"], "o", color=ORANGE, label=label)
    label = r"$(\lambda_1, \lambda_2, \pi/2 - \varphi)$, as printed"
    right.plot(angles, values[::-1], "--", color=GREY, label=label)
    right.set_xticks(np.arange(5) * np.pi / 8, ["0", r"$\pi/8$", r"$\pi/4$", r"$3\pi/8$", r"$\pi/2$"])
    right.set(title="(b) Reflection of the angle", xlabel=r"$\varphi$", ylabel=F_BAR)
    right.set_ylim(top=values.max() + 0.4 * np.ptp(values))
    right.legend(loc="upper center")
