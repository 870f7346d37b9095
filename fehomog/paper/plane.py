"""The maximum of two linear operators in two dimensions, where the formula holds for any geometry."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import fehomog as fh
from fehomog.paper.curves import A0, A1, METHODS
from fehomog.paper.drawing import F_BAR, error_map, level_sets
from fehomog.paper.section import Check, Section, distance
from fehomog.reference import max_linear

_A = [[2, -1], [-1, 4]]
_TEXT = """\
max(a₀ A:M, (a₀ + a₁) A:M) + 1, with the same a₀ and a₁ on the checkerboard, and Q turned by φ = π/3. Each
method has 8 cells a side. The paper does not state its example; here A = [[2, −1], [−1, 4]]."""


def run() -> Section:
    F = fh.MaxLinear(fh.checkerboard(*A0), fh.checkerboard(*A1), _A, h=1)
    eigenvalues = np.arange(-5, 6) / 2.5
    grid = fh.eigenvalue_grid(eigenvalues, eigenvalues, angle=np.pi / 3)
    formula = np.reshape([max_linear(Q, A0, A1, _A, h=1).value for Q in grid.matrices()], grid.shape)
    found = {method: fh.sweep(F, grid, method=method, n=8).values for method in METHODS}
    checks = [
        Check(f"error, {name}", "not used" if method == "fem" else "1e-12", distance(found[method], formula))
        for method, name in METHODS.items()
    ]
    data = {"eigenvalues": eigenvalues, "formula": formula, **found}
    return Section("max_linear_2d", "Maximum of two linear operators in 2D", _TEXT, checks, data, _draw)


def _draw(figure: Any, data: Mapping[str, Any]) -> None:
    figure.set_size_inches(12, 3.1)
    first, *others = figure.subplots(1, 4)
    level_sets(first, data["eigenvalues"], data["formula"], f"(a) {F_BAR} by the formula")
    for axes, letter, (method, name) in zip(others, "bcd", METHODS.items(), strict=True):
        tiles = error_map(
            axes, data["eigenvalues"], data[method] - data["formula"], f"({letter}) Error, {name}"
        )
    figure.colorbar(tiles, ax=others, shrink=0.9, pad=0.02)
