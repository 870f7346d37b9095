"""The look that the pictures share. matplotlib is used without pyplot, so no display is needed."""

from importlib import import_module
from pathlib import Path
from typing import Any

from fehomog.paper.section import ROUND_OFF, Section
from fehomog.support.checks import Array
from fehomog.support.errors import InstallationError
from fehomog.support.files import replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "0.45"
F_BAR = r"$\overline{F}(Q)$"
FLOOR = 1e-16
"""Smaller errors, zero among them, are drawn at this level."""

_STYLE = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 12,
    "axes.titlesize": 12,
    "legend.fontsize": 10.5,
    "legend.frameon": False,
    "lines.markerfacecolor": "none",
}


def require_matplotlib() -> None:
    try:
        import_module("matplotlib.figure")
    except ImportError as error:
        raise InstallationError(f"reproduce needs matplotlib ({error}): pip install matplotlib") from error


def save(section: Section, path: Path) -> None:
    """Draw the section's picture into the file `path`, whatever the user's own matplotlib settings."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]), replacing(path) as temporary:
        figure = Figure(figsize=(10, 3.9), layout="constrained")
        section.draw(figure, section.data)
        figure.savefig(temporary, dpi=180)


def eigenvalue_plane(axes: Any, title: str) -> None:
    axes.set(title=title, xlabel=r"$\lambda_1$", ylabel=r"$\lambda_2$", aspect="equal")
    axes.locator_params(nbins=5, integer=True)


def level_sets(axes: Any, eigenvalues: Array, values: Array, title: str) -> None:
    """Labelled contours of `values[i, j]`, which belongs to the i-th λ1 and the j-th λ2."""
    from matplotlib.ticker import MaxNLocator

    bound, levels = abs(values).max(), MaxNLocator(12, integer=True).tick_values(values.min(), values.max())
    grid = (eigenvalues, eigenvalues, values.T)
    axes.contourf(*grid, levels, cmap="RdBu_r", vmin=-1.6 * bound, vmax=1.6 * bound)
    lines = axes.contour(*grid, levels[1:-1], colors="k", linewidths=0.6, linestyles="solid")
    # Upright, so that a minus sign is not taken for a part of its line. The top level has no room.
    for label in axes.clabel(lines, lines.levels[:-1], fontsize=10, inline_spacing=14, fmt="%g"):
        label.set(rotation=0, text=label.get_text().replace("-", "−"))
    eigenvalue_plane(axes, title)


def error_map(axes: Any, eigenvalues: Array, errors: Array, title: str) -> Any:
    """One tile for each error, on a logarithmic scale of round-off. Returns what a colour bar needs."""
    eigenvalue_plane(axes, title)
    return axes.pcolormesh(
        eigenvalues, eigenvalues, abs(errors.T).clip(FLOOR), norm="log", vmin=FLOOR, vmax=ROUND_OFF
    )
