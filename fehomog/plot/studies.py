"""Sweeps and rates of convergence."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fehomog.plot.figures import grid
from fehomog.plot.request import Subject
from fehomog.support.checks import Array

_SWEEPS = {
    "Q": (r"\lambda", "Effective operator", r"$\overline{F}(Q)$"),
    "P": ("P", "Effective Hamiltonian", r"$\overline{H}(P)$"),
}
_NORMS = {"sup": (r"$L^\infty$", "o"), "l2": ("$L^2$", "s"), "l1": ("$L^1$", "^")}
_FAILED: dict[str, Any] = {
    "color": "#cc0000",
    "marker": "x",
    "linestyle": "",
    "label": "not converged",
    "clip_on": False,
}


def sweep(figure: Figure, subject: Subject) -> None:
    """Level sets over a grid; a curve if the Q or P lie on a line; else the values one by one."""
    points, key = subject.summary["points"], "Q" if subject.job == "sweep" else "P"
    symbol, title, value = _SWEEPS[key]
    values = np.array([point["value"] if point["converged"] else None for point in points], dtype=float)
    at = np.array([point[key] for point in points])
    ticks = _ticks(subject.problem["sweep"], at)
    names = [f"${symbol}_{i + 1}$" for i in range(len(ticks))]
    varying = [i for i, axis in enumerate(ticks) if np.ptp(axis) > 0]
    if len(varying) > 1:
        _level_sets(figure, values.reshape([*map(len, ticks)]), ticks, varying[:2], names, value)
        return
    flat = at.reshape(len(at), -1)
    on_line = len(at) > 1 and np.linalg.matrix_rank(flat - flat[0], rtol=1e-10) == 1
    (axes,) = grid(figure, 1, 4.6, 3.2)
    if varying:
        x, label = np.stack(np.meshgrid(*ticks, indexing="ij"))[varying[0]].ravel(), names[varying[0]]
    elif on_line:
        x = flat[:, entry := np.ptp(flat, axis=0).argmax()]
        label = f"${key}_{{{''.join(str(i + 1) for i in np.unravel_index(entry, at.shape[1:]))}}}$"
    else:
        x, label = np.arange(len(at)), f"position of ${key}$ in the list"
        axes.locator_params(axis="x", integer=True)
    errors = np.array([point["error_estimate"] or 0.0 for point in points])
    order, style = np.argsort(x), ("-" if on_line else "") + ("o" if len(x) <= 60 or not on_line else "")
    axes.errorbar(x[order], values[order], errors[order], fmt=style, markersize=3.5)
    axes.set(xlabel=f"${key}$" if at.shape[1] == 1 and on_line else label, ylabel=value, title=title)
    axes.grid(alpha=0.3)
    if (failed := np.isnan(values)).any():
        axes.plot(x[failed], 0 * x[failed], transform=axes.get_xaxis_transform(), **_FAILED)
        axes.legend()


def _ticks(layout: dict[str, Any], at: Array) -> list[Array]:
    """The values along each axis of a grid of eigenvalues or of P; none if the points are no such grid."""
    if "grid" in layout:
        return [np.array(axis) for axis in layout["grid"]["eigenvalues"]] if layout["grid"] else []
    P, dim = at.reshape(*layout["shape"], -1), at.shape[1]
    if P.ndim != dim + 1:
        return []
    ticks = [np.moveaxis(P[..., i], i, -1)[(0,) * (dim - 1)] for i in range(dim)]
    return ticks if np.array_equal(np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1), P) else []


def _level_sets(
    figure: Figure, values: Array, ticks: list[Array], shown: list[int], names: list[str], value: str
) -> None:
    """In 3D, one panel for each of up to three values of the remaining axis."""
    axes_and_orders = [np.unique(axis, return_index=True) for axis in ticks]
    values = np.moveaxis(values[np.ix_(*(order for _, order in axes_and_orders))], shown, (0, 1))
    x, y = (axes_and_orders[i][0] for i in shown)
    layers = {"": values}
    for rest in set(range(len(ticks))) - set(shown):
        third = axes_and_orders[rest][0]
        picked = (0, len(third) // 2, len(third) - 1)
        layers = {f" at {names[rest]} = {third[k]:.4g}": values[..., k] for k in picked}
    known = values[np.isfinite(values)]
    levels = MaxNLocator(14).tick_values(known.min(), known.max()) if len(known) else np.zeros(0)
    for axes, (where, layer) in zip(grid(figure, len(layers), 4.4, 3.6), layers.items(), strict=True):
        if np.isfinite(layer).any():
            filled = axes.contourf(x, y, layer.T, levels, cmap="viridis")
            widths = np.where(np.abs(levels) < 1e-9 * np.ptp(levels), 1.4, 0.4)
            lines = axes.contour(x, y, layer.T, levels, colors="white", linewidths=widths, linestyles="-")
            figure.colorbar(filled, cax=axes.inset_axes([1.04, 0, 0.05, 1]), label=value).add_lines(lines)
        if len(failed := np.argwhere(np.isnan(layer))):
            axes.plot(x[failed[:, 0]], y[failed[:, 1]], **_FAILED)
            axes.legend()
        axes.set(xlabel=names[shown[0]], ylabel=names[shown[1]], title=f"Level sets of {value}{where}")
        axes.set_box_aspect(1)
        axes.locator_params(nbins=5)


def rates(figure: Figure, subject: Subject) -> None:
    """The errors against ε, with the fitted lines. Open marks were left out of the fit."""
    summary = subject.summary
    eps, resolved = np.array(summary["eps"]), np.array(summary["resolved"], dtype=bool)
    (axes,) = grid(figure, 1, 4.8, 3.6)
    for number, (norm, (label, marker)) in enumerate(_NORMS.items()):
        errors, rate, colour = (
            np.array(summary["errors"][norm], dtype=float),
            summary["rates"][norm],
            f"C{number}",
        )
        if rate is not None:
            low, high = summary["confidence_intervals"][norm]
            label += f": rate {rate:.2f}" + ("" if low is None else f" (90%: {low:.2f} to {high:.2f})")
            ends = np.array([eps[resolved].min(), eps[resolved].max()])
            factor = np.exp(np.mean(np.log(errors[resolved]) - rate * np.log(eps[resolved])))
            axes.plot(ends, factor * ends**rate, color=colour, linewidth=1)
        if summary["error_intervals"]:
            axes.vlines(
                eps, *np.array(summary["error_intervals"][norm], dtype=float).T, color=colour, linewidth=1
            )
        axes.plot(eps[resolved], errors[resolved], marker, color=colour, label=label)
        axes.plot(eps[~resolved], errors[~resolved], marker, color=colour, markerfacecolor="none")
    if not resolved.all():
        axes.plot([], [], "o", color="grey", markerfacecolor="none", label="unresolved, not fitted")
    positive = any((error or 0) > 0 for errors in summary["errors"].values() for error in errors)
    axes.set(
        xscale="log", yscale="log" if positive else "linear", title="Convergence to the homogenized solution"
    )
    axes.set(xlabel=r"$\varepsilon$", ylabel=r"$\Vert u^\varepsilon - \bar{u} \Vert$")
    if len(eps) <= 8:
        axes.set_xticks(eps, [f"{size:.3g}" for size in eps])
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend()
