"""The Pucci operator on stripes: the errors of the formula, and of the homogenized linearization."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import fehomog as fh
from fehomog.paper.drawing import F_BAR, eigenvalue_plane, error_map, level_sets
from fehomog.paper.section import Check, Section, distance
from fehomog.reference import pucci_stripes

B = 2.0
OPERATOR = fh.Pucci(1, fh.stripes(0, B))

_TEXT = """\
The paper's Figure 1: tr M + b λmax(M)⁺ with b = (0, 2), at Q = diag(λ₁, λ₂). F̄ is computed by finite
elements at every point, and by finite differences with 20 points a side at every fifth.

The formula is exact, so the paper's errors near λ₁ = λ₂ do not appear. The linearization about Q is
wrong only in the wedge λ₁/2 < λ₂ ≤ λ₁. There it diffuses across the stripes, where the optimal control
diffuses along them. At λ₁ = λ₂ it is not unique, and the one across the stripes is shown."""


def run() -> Section:
    eigenvalues = np.arange(-20, 21) / 10
    grid = fh.eigenvalue_grid(eigenvalues, eigenvalues)
    numerical = fh.sweep(OPERATOR, grid, tol=1e-10).values
    by_grid = fh.sweep(OPERATOR, fh.eigenvalue_grid(*[eigenvalues[::5]] * 2), method="fd", n=20).values
    formula = np.reshape([pucci_stripes(Q, B).value for Q in grid.matrices()], grid.shape)

    # About a diagonal Q, the linearization's control is 0 or the axis of the largest eigenvalue.
    planes = [fh.invariant_measure(OPERATOR, v, tol=1e-10) for v in ([0, 0], [1, 0], [0, 1])]
    linearization = np.reshape(
        [planes[np.argmax([0, *np.diag(Q)])].lower_bound(Q) for Q in grid.matrices()], grid.shape
    )

    third, gap = np.outer(eigenvalues <= 0, eigenvalues <= 0), numerical - linearization
    claim = "1e-8 mostly; 1e-1 near λ₁ = λ₂"
    checks = [
        Check("error of the formula, by finite elements", claim, distance(formula, numerical)),
        Check("error of the formula, by finite differences", claim, distance(formula[::5, ::5], by_grid)),
        Check("error of the linearization", "order one", float(gap.max()), 0.5, 2),
        Check("error of the linearization for Q ⪯ 0", "machine precision", distance(gap[third], 0)),
        Check("excess of the linearization over F̄", "none: a lower bound", distance(gap.clip(max=0), 0)),
    ]
    data = {"eigenvalues": eigenvalues, "fem": numerical, "fd": by_grid}
    data |= {"formula": formula, "linearization": linearization}
    return Section("stripes", "Pucci operator on stripes", _TEXT, checks, data, _draw)


def _draw(figure: Any, data: Mapping[str, Any]) -> None:
    figure.set_size_inches(11, 3.5)
    first, second, third = figure.subplots(1, 3)
    eigenvalues, numerical = data["eigenvalues"], data["fem"]
    level_sets(first, eigenvalues, numerical, f"(a) {F_BAR} by finite elements")
    tiles = error_map(second, eigenvalues, numerical - data["formula"], "(b) Error of the formula")
    figure.colorbar(tiles, shrink=0.9)
    gap = numerical - data["linearization"]
    eigenvalue_plane(third, "(c) Error of the linearization")
    figure.colorbar(third.pcolormesh(eigenvalues, eigenvalues, gap.T, vmin=0, cmap="OrRd"), shrink=0.9)
