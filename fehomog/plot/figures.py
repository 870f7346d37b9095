"""The panels of fields laid out in a figure, with axes and colour bars."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fehomog.plot.panels import Panel, Scene

if TYPE_CHECKING:
    from fehomog.plot.render import Image

SIDE = 2.7  # of a panel, in inches


def grid(figure: Figure, count: int, width: float, height: float) -> list[Any]:
    """Axes for `count` panels, each with this room in inches."""
    rows = 1 + (count > 3)
    columns = -(-count // rows)
    figure.set_size_inches(width * columns, height * rows + 0.35)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def pictures(figure: Figure, scene: Scene, panels: list[Panel], images: list["Image"]) -> None:
    """Fields in 2D or 3D."""
    letter = "y" if scene.periodic else "x"
    height, width = images[0].pixels.shape[:2]
    places = grid(figure, len(panels), SIDE + 1.6, SIDE * np.clip(height / width, 0.4, 1) + 0.7)
    for axes, panel, image in zip(places, panels, images, strict=True):
        axes.imshow(image.pixels, extent=image.extent, interpolation="antialiased")
        axes.set_title(panel.title)
        if scene.dim == 2:
            axes.set(xlabel=f"${letter}_1$", ylabel=f"${letter}_2$")
            axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
        else:
            axes.set_axis_off()
            for i, edge in enumerate(image.axes):
                offset = [(8, -8), (-6, -9), (-9, 0)][i]
                place = {"xytext": offset, "textcoords": "offset points", "ha": "center", "va": "center"}
                axes.annotate(f"${letter}_{i + 1}$", edge.mean(axis=0), annotation_clip=False, **place)
        _colour_bar(figure, axes, panel)


def _colour_bar(figure: Figure, axes: Any, panel: Panel) -> None:
    """With an arrow at each end that values go past."""
    low, high = panel.limits
    slack = 1e-6 * (high - low)
    below, above = (panel.coloured < low - slack).any(), (panel.coloured > high + slack).any()
    bar = figure.colorbar(
        ScalarMappable(Normalize(low, high), panel.colours),
        cax=axes.inset_axes([1.04, 0, 0.05, 1]),
        label=panel.label,
        extend=("neither", "min", "max", "both")[int(below) + 2 * int(above)],
    )
    if panel.categories:
        bar.set_ticks(range(len(panel.categories)), labels=[*map(str, panel.categories)])


def curves(figure: Figure, scene: Scene, panels: list[Panel]) -> None:
    """Fields in 1D."""
    surface = scene.surface
    x = surface.points[surface.faces, 0]
    order = (np.argsort(x.mean(axis=1))[:, None], x[np.argsort(x.mean(axis=1))].argsort(axis=1))
    for axes, panel in zip(grid(figure, len(panels), 3.7, 2.6), panels, strict=True):
        y = np.column_stack([panel.values] * 2) if panel.stepped else panel.values[surface.faces]
        axes.plot((x[order].ravel() + scene.shifts).ravel(), np.tile(y[order].ravel(), len(scene.shifts)))
        axes.set(title=panel.title, xlabel="$y$" if scene.periodic else "$x$", ylabel=panel.label)
        axes.margins(x=0)
        if panel.categories:
            axes.set_yticks(panel.categories)
        elif np.ptp(y) < 1e-3 * np.ptp(panel.limits):  # a constant, with round-off
            axes.set_ylim(panel.limits)
