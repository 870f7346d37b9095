"""One picture from start to finish, on one process."""

import io
import sys
import textwrap
from functools import partial
from importlib import import_module
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from fehomog.plot import figures, studies
from fehomog.plot.opengl import require_display
from fehomog.plot.panels import Scene, comparison, solution_title
from fehomog.plot.request import Request, Subject
from fehomog.results.text import numbers
from fehomog.support.errors import InstallationError
from fehomog.support.files import replacing

_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "legend.fontsize": 9,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "text.usetex": False,
    "pdf.fonttype": 42,
}


def draw(subjects: list[Subject], request: Request) -> None:
    """Write the picture of the first subject, or show it, or both. A second is compared with it."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    inline = request.show and hasattr(shell, "kernel")
    if request.show and not inline:
        require_display()
    subject, warning = subjects[0], _warning(subjects)
    scene = Scene(subject, request) if request.fields else None
    if scene:
        panels = (
            comparison(scene, subjects[1])
            if subjects[1:]
            else [panel for name in request.fields for panel in scene.panels(name)]
        )
        if not request.chosen:
            panels = [panel for panel in panels if panel.label != "phase" or len(panel.categories) != 1]
            if subject.job == "hamiltonian" and np.array_equal(panels[-1].values, panels[-2].values):
                panels.pop()  # with no flow, the drift is the feedback
    rendered = scene is not None and scene.dim > 1

    def fill(figure: Figure) -> None:
        if scene is None:
            (studies.rates if subject.job == "rates" else studies.sweep)(figure, subject)
        elif rendered:
            from fehomog.plot.render import images

            pixels = min(round(2 * figures.SIDE * request.dpi), 4000)
            figures.pictures(figure, scene, panels, images(scene, panels, pixels))
        else:
            figures.curves(figure, scene, panels)
        if warning:
            lines = textwrap.wrap(warning, int(14 * figure.get_figwidth()), max_lines=4)
            figure.set_figheight(figure.get_figheight() + 0.18 * len(lines))
            figure.suptitle("\n".join(lines), color="#cc0000", weight="bold", size=10, parse_math=False)
        elif scene and not subjects[1:]:
            figure.suptitle(_heading(subject), size=11)

    with matplotlib.rc_context(_STYLE):
        if request.path or inline:
            fill(figure := Figure(layout="constrained"))
            write = partial(figure.savefig, dpi=request.dpi, facecolor="white", bbox_inches="tight")
        if request.path:
            with replacing(request.path) as temporary:
                write(temporary)
        if inline:
            write(png := io.BytesIO(), format="png")
            notebook = import_module("IPython.display")  # which the kernel brings
            notebook.display(notebook.Image(png.getvalue(), retina=True))
        elif request.show and scene and rendered:
            from fehomog.plot.render import window

            window(scene, panels, warning)
        elif request.show:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
            try:
                if figure.canvas.required_interactive_framework is None:
                    raise InstallationError(
                        "matplotlib cannot open a window: check DISPLAY and MPLBACKEND, and install Tk"
                        " (apt-get install python3-tk) or Qt (pip install PyQt6)."
                        " Or write the picture to a file."
                    )
                fill(figure)
                pyplot.show(block=True)
            finally:
                pyplot.close(figure)


def _warning(subjects: list[Subject]) -> str | None:
    """What a picture must say if a result in it is not converged."""
    for number, subject in enumerate(subjects):
        if not subject.summary["converged"]:
            which = f" ({('first', 'second')[number]} result)" if subjects[1:] else ""
            known = get_font(findfont(FontProperties(weight="bold", family="STIXGeneral"))).get_charmap()
            reason = " ".join(str(subject.summary["reason"]).split())
            return f"NOT CONVERGED{which}: {''.join(c if ord(c) in known else '?' for c in reason)}"
    return None


def _heading(subject: Subject) -> str:
    summary = subject.summary
    if subject.job == "dirichlet":
        return solution_title(subject)
    error = summary["error_estimate"]
    accuracy = "(no error estimate)" if error is None else f"± {error:.1e}"
    if subject.job == "diffusivity":
        rounding = 1e-12 * np.abs(np.array(summary["diffusivity"], dtype=float)).max()
        D = _array(summary["diffusivity"], error or rounding)
        drift = _array(summary["mean_drift"], summary["mean_drift_error"] or rounding)
        return rf"$D$ = {D} {accuracy},  mean drift {drift}"
    name, point = ("F", "Q") if subject.job == "cell" else ("H", "P")
    at = ",  ".join(
        f"${key}$ = {_array(summary[key])}" for key in (point, *"pux") if summary.get(key) is not None
    )
    return rf"$\overline{{{name}}}({point})$ = {numbers(summary['value'], 7)} {accuracy}  at  {at}"


def _array(value: Any, error: float = 0.0) -> str:
    """As [1 0; 0 1], without the entries that are lost in the error."""
    rows = [" ".join(numbers(entry, 4, error) for entry in row) for row in np.atleast_2d(value)]
    return rows[0] if np.size(value) == 1 else f"[{'; '.join(rows)}]"
