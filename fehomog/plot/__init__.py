"""Pictures of results. pyvista draws fields in 2D and 3D; matplotlib draws curves, axes and colour bars."""

import os
import sys
from pathlib import Path
from typing import Any

from fehomog.io.store import as_path, load
from fehomog.plot.request import Request, read_request, subject_of
from fehomog.support.abort import RANK_VARIABLES
from fehomog.support.errors import InstallationError
from fehomog.support.parallel import on_root, together
from fehomog.support.sharing import Alone


def plot(result: Any, path: str | os.PathLike[str] | None = None, **options: Any) -> Path | None:
    """Draw a result, fresh or loaded, into the file `path`, which is returned, or else in a window.

    In Jupyter the notebook takes the place of the window.

    Collective: rank 0 draws.

    Args:
        fields: The names of the fields to draw.
        mesh: Add a panel that shows the mesh; `fields="mesh"` shows it alone.
        tiles: Periods of a cell along each axis; by default 2 in 2D, else 1.
        slices: In 3D, where the three planes cut, as one fraction of the width or one for each axis.
        compare: A second Dirichlet result, or its directory, to show with the first and their difference.
        show: Open a window as well as writing `path`.
        dpi: The resolution; by default 200.
    """
    comm = result.comm
    if isinstance(options.get("compare"), str | os.PathLike):
        options["compare"] = load(options["compare"], comm)
    with together(comm):
        request = read_request(result, path, options)
    subjects = [subject_of(one, request.fields, comm) for one in (result, request.compare) if one is not None]
    on_root(comm, lambda: _draw(subjects, request))
    return request.path


def _draw(subjects: Any, request: Request) -> None:
    try:
        from fehomog.plot.draw import draw

        draw(subjects, request)
    except ModuleNotFoundError as error:
        raise InstallationError(
            f'pictures need {error.name}; in the fehomog checkout, run pip install ".[plot]"'
        ) from None


def plot_directory(
    directory: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Path | None:
    """Draw a saved result, by default into plot.png beside it. Only a parallel run starts MPI."""
    parallel = "mpi4py.MPI" in sys.modules or any(name in os.environ for name in RANK_VARIABLES)
    result = load(directory, None if parallel else Alone())
    if out is None and not options.get("show"):
        home = as_path("directory", directory)
        out = (home if home.is_dir() else home.parent) / "plot.png"
    return plot(result, out, **options)
