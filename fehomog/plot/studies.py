"""Sweeps and rates of convergence."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fehomog.plot.figures import grid
from fehomog.plot.request import Subject
from fehomog.support.checks import Array

_VALUE = r"$\overline{F}(Q)$"
_NORMS = {"sup": (r"$L^\infty$", "o"), "l2": ("$L^2$", "s"), "l1": ("$L^1$", "^")}
_FAILED: dict[str, Any] = {
    "color": "#cc0000",
    "marker": "x",
    "linestyle": "",
    "label": "not converged",
    "clip_on": False,
}


def sweep(figure: Figure, subject: Subject) -> None:
    """Level sets over a grid; a curve if the Q lie on a line; else the values one by one."""
    points, layout = subject.summary["points"], subject.problem["sweep"]["grid"]
    values = np.array([point["value"] if point["converged"] else None for point in points], dtype=float)
    eigenvalues = [np.array(axis) for axis in layout["eigenvalues"]] if layout else []
    varying = [i for i, axis in enumerate(eigenvalues) if np.ptp(axis) > 0]
    if len(varying) > 1:
        _level_sets(figure, values.reshape([len(axis) for axis in eigenvalues]), eigenvalues, varying[:2])
        return
    Q = np.array([point["Q"] for point in points])
    flat = Q.reshape(len(Q), -1)
    on_line = len(Q) > 1 and np.linalg.matrix_rank(flat - flat[0], rtol=1e-10) == 1
    (axes,) = grid(figure, 1, 4.6, 3.2)
    if varying:
        x, label = np.stack(np.meshgrid(*eigenvalues, indexing="ij"))[varying[0]].ravel(), _lambda(varying[0])
    elif on_line:
        i, j = divmod(int(np.ptp(flat, axis=0).argmax()), Q.shape[1])
        x, label = Q[:, i, j], f"$Q_{{{i + 1}{j + 1}}}$"
    else:
        x, label = np.arange(len(Q)), "position of $Q$ in the list"
        axes.locator_params(axis="x", integer=True)
    errors = np.array([point["error_estimate"] or 0.0 for point in points])
    order, style = np.argsort(x), ("-" if on_line else "") + ("o" if len(x) <= 60 or not on_line else "")
    axes.errorbar(x[order], values[order], errors[order], fmt=style, markersize=3.5)
    axes.set(
        xlabel="$Q$" if Q.shape[1] == 1 and on_line else label, ylabel=_VALUE, title="Effective operator"
    )
    axes.grid(alpha=0.3)
    if (failed := np.isnan(values)).any():
        axes.plot(x[failed], 0 * x[failed], transform=axes.get_xaxis_transform(), **_FAILED)
        axes.legend()


def _lambda(axis: int) -> str:
    return rf"$\lambda_{axis + 1}$"


def _level_sets(figure: Figure, values: Array, eigenvalues: list[Array], shown: list[int]) -> None:
    """In 3D, one panel for each of up to three values of the remaining eigenvalue."""
    axes_and_orders = [np.unique(axis, return_index=True) for axis in eigenvalues]
    values = np.moveaxis(values[np.ix_(*(order for _, order in axes_and_orders))], shown, (0, 1))
    x, y = (axes_and_orders[i][0] for i in shown)
    layers = {"": values}
    for rest in set(range(len(eigenvalues))) - set(shown):
        third = axes_and_orders[rest][0]
        picked = (0, len(third) // 2, len(third) - 1)
        layers = {f" at {_lambda(rest)} = {third[k]:.4g}": values[..., k] for k in picked}
    known = values[np.isfinite(values)]
    levels = MaxNLocator(14).tick_values(known.min(), known.max()) if len(known) else np.zeros(0)
    for axes, (where, layer) in zip(grid(figure, len(layers), 4.4, 3.6), layers.items(), strict=True):
        if np.isfinite(layer).any():
            filled = axes.contourf(x, y, layer.T, levels, cmap="viridis")
            widths = np.where(np.abs(levels) < 1e-9 * np.ptp(levels), 1.4, 0.4)
            lines = axes.contour(x, y, layer.T, levels, colors="white", linewidths=widths, linestyles="-")
            figure.colorbar(filled, cax=axes.inset_axes([1.04, 0, 0.05, 1]), label=_VALUE).add_lines(lines)
        if len(failed := np.argwhere(np.isnan(layer))):
            axes.plot(x[failed[:, 0]], y[failed[:, 1]], **_FAILED)
            axes.legend()
        axes.set(xlabel=_lambda(shown[0]), ylabel=_lambda(shown[1]), title=f"Level sets of {_VALUE}{where}")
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
