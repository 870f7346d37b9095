"""A cell as it was read. It needs matplotlib only, so it works where there is no OpenGL."""

from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.io.inspection import Inspection
from fehomog.support.errors import InputError, InstallationError
from fehomog.support.files import replacing

_SAMPLES = 400  # along a side of a mesh or a formula
_MOST_PIXELS = 1600
_MOST_NAMED = 20  # phases, which is how many colours can be told apart


def draw_cell(found: Inspection, path: Path) -> None:
    """The cell itself, or in 3D its three middle planes."""
    try:
        from matplotlib import colormaps
        from matplotlib.figure import Figure
    except ImportError:
        raise InstallationError("pictures need matplotlib; pip install 'fehomog[plot]'") from None
    figure, (low, high), facts = Figure(layout="constrained"), found.box, found.facts
    if (ending := path.suffix.lower()[1:]) not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"--out: expected a file that ends in .png, .pdf, .svg or .jpg, got {path.name!r}")
    dim = len(low)
    planes = list(combinations(range(dim), min(dim, 2)))
    counts = np.minimum(facts.get("shape", [_SAMPLES // max(dim - 1, 1)] * dim), _MOST_PIXELS)
    pictures = [_plane(found, plane, counts) for plane in planes]
    named = (
        list(facts["phase_fractions"])
        if found.label == "phase" and facts["phase_count"] <= _MOST_NAMED
        else []
    )
    if named:
        pictures = [np.where(np.isnan(p), np.nan, np.searchsorted(named, p)) for p in pictures]
        limits = {"vmin": -0.5, "vmax": len(named) - 0.5}
        colours = colormaps["cividis" if len(named) <= 4 else "turbo"].resampled(len(named))
    else:
        every = np.concatenate([picture.ravel() for picture in pictures])
        limits = {"vmin": np.nanmin(every), "vmax": np.nanmax(every)}
        colours = colormaps["turbo" if found.label == "phase" else "viridis"]
    figure.set_size_inches(3.6 * len(planes) + 2, 3.8 if dim > 1 else 2)
    panels = figure.subplots(1, len(planes), squeeze=False)[0]
    for axes, plane, picture in zip(panels, planes, pictures, strict=True):
        extent: Any = [*(side for k in plane for side in (low[k], high[k])), 0, (high[0] - low[0]) / 5][:4]
        shown = axes.imshow(
            picture, colours, origin="lower", extent=extent, interpolation="nearest", **limits
        )
        axes.set(**{f"{letter}label": f"$y_{k + 1}$" for letter, k in zip("xy", plane, strict=False)})
        axes.yaxis.set_visible(dim > 1)
    bar = figure.colorbar(shown, ax=list(panels), shrink=0.9)
    bar.set_label(found.label, parse_math=False)
    if named:
        names = {number: name for name, number in facts["names"].items()}
        labels = [f"{k} {names.get(k, '')} ({facts['phase_fractions'][k]:.1%})" for k in named]
        bar.set_ticks(range(len(named)), labels=labels, parse_math=False, fontsize=10 - len(named) // 6)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=ending, dpi=200)


def _plane(found: Inspection, plane: tuple[int, ...], counts: Any) -> Any:
    """The values at the centres of pixels, in rows from the bottom."""
    steps = [np.arange(n) if k in plane else np.array([n // 2]) for k, n in enumerate(counts)]
    t = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, len(counts))
    values = found.values(found.box[0] + (t + 0.5) / counts * (found.box[1] - found.box[0]))
    return np.atleast_2d(values.astype(float).reshape(counts[list(plane)]).T)
