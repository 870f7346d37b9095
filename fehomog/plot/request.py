"""What is to be drawn: the checked options, and the result's data on rank 0."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.geometry.piecewise import Cells, Piecewise
from fehomog.io.store import as_path
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest
from fehomog.support.sharing import same_ranks

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
_DEFAULT_FIELDS = {
    "cell": ["phases", "corrector", "measure", "policy"],
    "hamiltonian": ["phases", "corrector", "measure", "policy", "drift"],
    "diffusivity": ["phases", "corrector", "measure", "drift"],
    "dirichlet": ["u", "policy"],
}


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `plot`."""

    path: Path | None
    show: bool
    fields: list[str]
    chosen: bool
    """Whether the user named the fields."""
    tiles: int
    slices: Array
    compare: Any
    dpi: int


@dataclass(frozen=True, eq=False)
class Subject:
    """A result as plain data, with all its cells if it has fields."""

    job: str
    summary: dict[str, Any]
    problem: dict[str, Any]
    cells: Any


def read_request(result: Any, path: Any, options: Mapping[str, Any]) -> Request:
    """Check the options against the result."""
    given = {key: value for key, value in options.items() if value is not None}
    known = ("fields", "mesh", "tiles", "slices", "compare", "show", "dpi")
    periodic = bool(result.fields) and result.job != "dirichlet"
    own = ("fields", "mesh", "slices", "tiles" if periodic else "compare") if result.fields else ()
    for key in given:
        if key not in known:
            raise InputError(f"{key}: unknown option; {suggest(key, known)}")
        if key not in (*own, "show", "dpi"):
            raise InputError(f"{key}: has no meaning for a {result.job} result")
    if path is not None and (path := as_path("path", path)).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the picture's name must end in one of {', '.join(_FORMATS)}")

    cell = result.problem.get("cell", {})
    compare = given.get("compare")
    if compare is not None:
        if getattr(compare, "job", None) != "dirichlet":
            raise InputError("compare: expected the result of a Dirichlet problem, or its directory")
        for key in sorted(given.keys() & {"fields", "mesh"}):
            raise InputError(f"{key}: a comparison shows u alone")
        if compare.comm.size > 1 and not same_ranks(compare.comm, result.comm):
            raise InputError("compare: lives on another communicator; save it, and pass its directory")
    usual = [name for name in _DEFAULT_FIELDS.get(result.job, []) if name in result.fields]
    names = given.get("fields", usual if compare is None else ["u"])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or (result.fields and not names):
        raise InputError(f"fields: expected a list of one or more names, got {names!r}")
    if not isinstance(mesh := given.get("mesh", False), bool):
        raise InputError(f"mesh: expected True or False, got {mesh!r}")
    names = [checks.choice("fields", name, (*result.fields, "mesh")) for name in ["mesh"] * mesh + [*names]]

    # A plane through the middle of a pattern of tiles would lie on an interface.
    tiled = periodic and cell.get("pattern") in ("stripes", "checkerboard", "random")
    slices = np.atleast_1d(checks.numbers("slices", given.get("slices", 0.3 if tiled else 0.5)))
    if slices.shape not in ((1,), (3,)) or slices.min() < 0 or slices.max() > 1:
        raise InputError("slices: expected one or three numbers from 0 to 1")
    tiles = given.get("tiles", 2 if periodic and cell.get("dim") == 2 else 1)
    return Request(
        path=path,
        show=bool(given.get("show")) or path is None,
        fields=list(dict.fromkeys(names)),
        chosen="fields" in given,
        tiles=checks.integer("tiles", tiles, 1, 4 if cell.get("dim") == 3 else 12),
        slices=np.broadcast_to(slices, 3),
        compare=compare,
        dpi=checks.integer("dpi", given.get("dpi", 200), 30, 1200),
    )


def subject_of(result: Any, names: list[str], comm: Any) -> Subject | None:
    """The result with the fields `names`, on rank 0 of `comm`. Collective."""
    names = [*names, "diffusion"] if "policy" in names and "diffusion" not in names else names
    cells = result.comm.gather(result.fields.cells(name for name in names if name != "mesh")) if names else []
    if comm.rank:
        return None
    return Subject(result.job, result.summary(), result.problem, _joined(cells) if cells else None)


def _joined(parts: list[Cells]) -> Cells:
    def join(pieces: list[Piecewise]) -> Piecewise:
        return replace(pieces[0], values=np.concatenate([piece.values for piece in pieces]))

    if len(parts) == 1:
        return parts[0]
    return Cells(
        np.concatenate([part.vertices for part in parts]),
        join([part.geometry for part in parts]),
        {name: join([part.fields[name] for part in parts]) for name in parts[0].fields},
    )
