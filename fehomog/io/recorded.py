"""The operator of a loaded result, made again from its record."""

import re
from typing import Any

import fehomog as fh
from fehomog.io.problemfile import read_operator
from fehomog.media.description import describe
from fehomog.media.medium import Medium
from fehomog.operators.base import Operator
from fehomog.support.errors import InputError
from fehomog.support.sharing import alone

_PATTERNS = {
    "stripes": "Stripes",
    "checkerboard": "Checkerboard",
    "inclusion": "Inclusion",
    "random": "RandomTiles",
}


class RecordedOperator:
    """Stands for the effective operator of a loaded Dirichlet solution."""

    def two_scale(self, u_bar: Any, eps: float, spacing: float) -> Any:
        """What `u_bar.two_scale` returns."""
        try:
            F = _operator(u_bar.problem)
        except (InputError, LookupError, TypeError) as error:
            raise InputError(
                f"two_scale: the saved record does not describe the cell problem: {error}."
                " Solve again, or pickle the result instead of saving it."
            ) from None
        solve = u_bar.problem.get("homogenize", {}).get("solve", {})
        options = {key: solve[key] for key in ("tol", "n", "degree", "cell_type") if key in solve}
        homogenize = fh.homogenize  # this starts MPI, which `alone` then finds
        comm = u_bar.comm if u_bar.comm.size > 1 else alone()
        return homogenize(F, comm=comm, **options).two_scale(u_bar, eps, spacing)


def _operator(problem: dict[str, Any]) -> Operator:
    cell, operator = dict(problem["cell"]), problem["operator"]
    dim, _ = cell.pop("dim"), cell.pop("lattice")
    if cell and "formula" not in cell and (cell.get("pattern") not in _PATTERNS or "draw" in cell):
        raise InputError("of a mesh, an image or a draw it holds only a digest")
    if "<Python function" in str([operator, cell]):
        raise InputError("a coefficient or a formula was a Python function")
    if operator["kind"].lower() != operator["kind"]:  # the name of a class that has no kind
        raise InputError(f"the operator {operator['kind']!r} was Python code")
    kind, arguments = read_operator({"kind": operator["kind"]} | _nested(operator["coefficients"]))
    if "formula" in cell:
        pattern: Any = fh.FormulaCell(cell["formula"], *cell.get("names", [])[:1])
    else:
        pattern = getattr(fh, _PATTERNS[cell.pop("pattern")])(**cell) if cell else None
    F = kind(**arguments, sign=operator["sign"], cell=pattern, dim=dim)
    own = problem.get("homogenize", {}).get("class", kind.__name__) != kind.__name__
    if own or any(problem[key] != value for key, value in describe(Medium(F)).items()):
        raise InputError("the operator is not one that a problem file can state")
    return F


def _nested(coefficients: dict[str, Any]) -> dict[str, Any]:
    """Coefficients with names such as controls[0].A, as the lists and tables that they were given in."""
    top: dict[str, Any] = {}
    for name, value in coefficients.items():
        keys: list[Any] = [int(key) if key.isdigit() else key for key in re.findall(r"\w+", name)]
        place: Any = top
        inners: list[Any] = [[] if isinstance(key, int) else {} for key in keys[1:]]
        for key, inner in zip(keys, [*inners, value], strict=True):
            if isinstance(key, int):
                place += [inner] * (key == len(place))
            else:
                place.setdefault(key, inner)
            place = place[key]
    return top
