"""Problem files, turned into the arguments of the solvers."""

import inspect
import os
import pkgutil
import unicodedata
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import fehomog.operators
from fehomog.io import cell_table
from fehomog.io.toml import checked_table, read_toml
from fehomog.media.expression import Expression
from fehomog.media.medium import cell_of
from fehomog.operators.base import KINDS, Operator
from fehomog.results.hamiltonian_sweep import momentum_grid
from fehomog.results.sweep import MAX_POINTS, eigenvalue_grid
from fehomog.support import checks
from fehomog.support.errors import InputError, suggest

VERSION = 1

RESOLUTION = ("tol", "n", "degree", "cell_type", "max_dofs", "estimate", "petsc_options", "assembly")
FROZEN = ("p", "u", "x")
METHOD = ("method", "scheme", "iteration", "controls")
_MOMENTA = ("P", "P1", "P2", "P3")
_TABLES = {
    "cell": cell_table.KEYS,
    "solve": ("Q", "P", *FROZEN, *RESOLUTION, *METHOD, "bounds"),
    "sweep": ("Q", "lambda1", "lambda2", "lambda3", "angle", *_MOMENTA),
    "dirichlet": ("domain", "f", "g", "eps", "probes", "tol", "n", "degree"),
    "rates": ("eps", "samples", "seed", "n", "degree"),
}
_HOMES = {key.casefold(): name for name, keys in reversed(_TABLES.items()) for key in keys} | {
    "kind": "operator",
    "sign": "operator",
}
_NUMERIC = (
    "Q",
    "P",
    *FROZEN,
    "tol",
    "eps",
    "angle",
    "probes",
    "n",
    "degree",
    "max_dofs",
    "samples",
    *cell_table.NUMERIC,
)


def constants(key: str, value: Any, depth: int = 0) -> Any:
    """`value`, with expressions such as "1/16" or "pi/4" replaced by their numbers."""
    if isinstance(value, list) and depth < 4:
        return [constants(key, item, depth + 1) for item in value]
    if not isinstance(value, str) or (key == "eps" and value.strip().isalpha()):
        return value
    return float(Expression(key, value, 0)(np.zeros((0, 1)))[0])


class ProblemFile:
    """A problem file whose keys have been checked. `tables[name]` is empty for a table that it lacks."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = Path(os.path.expanduser(path)).parent
        top = read_toml(Path(path))
        # First, since a later version may have keys that are unknown here.
        if any(checks.integer("version", top[key]) > VERSION for key in top if key.casefold() == "version"):
            raise InputError(f"version: this fehomog reads problem files up to version {VERSION}; upgrade it")
        top = checked_table("", top, ("version", "operator", *_TABLES), _HOMES)
        self.tables = {
            name: checked_table(name, top.get(name, {}), keys, _HOMES) for name, keys in _TABLES.items()
        }
        for table in self.tables.values():
            table |= {key: constants(key, value) for key, value in table.items() if key in _NUMERIC}
        if "operator" not in top:
            raise InputError("operator: the table [operator] is missing")
        self._kind, self._coefficients = read_operator(top["operator"])

    def path(self, key: str, value: Any) -> Path:
        """A path in the file, which is relative to the file."""
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{key}: expected a path in quotes, got {value!r}")
        if any(c in value for c in "\0\b\t\n\f\r"):
            raise InputError(
                f"{key}: {value!r} has a control character; write / for \\, or use single quotes"
            )
        # Other systems separate folders and encode accents in their own ways.
        names = (value, value.strip().replace("\\", "/"))
        spellings = [value, *(unicodedata.normalize(form, name) for name in names for form in ("NFC", "NFD"))]
        spellings += [os.fsdecode(spelling.encode()) for spelling in spellings]  # outside a UTF-8 locale
        paths = [self._folder / os.path.expanduser(spelling) for spelling in spellings]
        return next((path for path in paths if os.path.exists(path)), paths[0])

    def operator(self, default_dim: int | None = 2) -> Operator:
        """The operator on its microstructure."""
        cell = cell_table.read_cell(self.tables["cell"], self.path)
        dim = self.tables["cell"].get("dim", cell.dim if cell else None)
        dim = None if dim is None else checks.integer("cell.dim", dim, 1, 3)
        F = self._kind(**cell_table.with_files(self._coefficients, self.path), cell=cell, dim=dim)
        if cell and cell.dim not in (None, F.dim):
            raise InputError(f"dim: is {F.dim}, but the mesh or image is {cell.dim}D")
        F.dim = F.dim or cell_of(F).dim or F.axes or default_dim
        return F

    def require(self, table: str, key: str) -> Any:
        """A value that has no default."""
        if key not in self.tables[table]:
            raise InputError(f"{table}.{key}: is missing")
        return self.tables[table][key]

    def options(self, keys: tuple[str, ...], *tables: str) -> dict[str, Any]:
        """Those of `keys` that are set in `tables`, of which the last counts most."""
        return {key: self.tables[table][key] for table in tables for key in keys if key in self.tables[table]}

    def sweeps_momenta(self) -> bool:
        """Whether [sweep] is over P, not Q."""
        return bool(self.tables["sweep"].keys() & _MOMENTA)

    def sweep_points(self) -> Any:
        """The list or the grid of Q, or of P."""
        table = self.tables["sweep"]
        if not table:
            raise InputError("sweep: the table [sweep] is missing or empty")
        if self.sweeps_momenta():
            if list(table) == ["P"]:
                return table["P"]
            if "P1" not in table or table.keys() - set(_MOMENTA[1:]):
                raise InputError("sweep: over P, give either a list P, or P1, P2 and P3, and nothing else")
            return momentum_grid(**{key: _axis(f"sweep.{key}", value) for key, value in table.items()})
        if ("Q" in table) == ("lambda1" in table) or ("Q" in table and len(table) > 1):
            raise InputError("sweep: give either a list Q, or lambda1, lambda2 and perhaps angle")
        if "Q" in table:
            return table["Q"]
        axes = {key: _axis(f"sweep.{key}", value) for key, value in table.items() if key != "angle"}
        return eigenvalue_grid(**axes, angle=table.get("angle", 0.0))

    def domain(self) -> Any:
        """The domain, as `solve_dirichlet` takes it."""
        domain = self.tables["dirichlet"].get("domain", "box")
        if isinstance(domain, Mapping):
            polygon = checked_table("dirichlet.domain", domain, ("vertices", "holes"))
            return {key: constants(f"domain.{key}", value) for key, value in polygon.items()}
        if not isinstance(domain, str | list):
            raise InputError(
                f'dirichlet.domain: expected "box", "disc", a mesh file or a list of corners, got {domain!r}'
            )
        if isinstance(domain, list):
            return constants("domain", domain)
        return self.path("dirichlet.domain", domain) if os.path.splitext(domain)[1] else domain


def _axis(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        return constants(name, value)
    table = checked_table(name, value, ("from", "to", "count"))
    for key in sorted({"from", "to", "count"} - table.keys()):
        raise InputError(f"{name}.{key}: is missing")
    low, high = (
        checks.number(f"{name}.{key}", constants(f"{name}.{key}", table[key])) for key in ("from", "to")
    )
    count = checks.integer(f"{name}.count", constants(f"{name}.count", table["count"]), 1, MAX_POINTS)
    if max(abs(low), abs(high)) >= 1e100:
        raise InputError(f"{name}: its ends must be below 1e100 in size; change the units")
    t = np.arange(1, count - 1)
    # Unlike linspace, this hits round values exactly.
    inner = (low * t[::-1] + high * t) / max(count - 1, 1)
    inner[np.abs(inner) < 1e-15 * min(abs(low), abs(high))] = 0.0
    return np.array([low, *inner, high][:count])


def _controls(name: str, controls: list[Any], rows: bool) -> list[Any]:
    """A list of tables, or `rows` of such lists."""
    if not rows:
        return [
            checked_table(f"{name}[{k}]", c, ("A", "h", "drift", "discount")) for k, c in enumerate(controls)
        ]
    if not all(isinstance(row, list) for row in controls):
        raise InputError(
            f"{name}: expected rows of tables, such as [[{{ A = 1 }}, {{ A = 2 }}], [{{ A = 3 }}]]"
        )
    return [_controls(f"{name}[{i}]", row, False) for i, row in enumerate(controls)]


def read_operator(table: Any) -> tuple[type[Operator], dict[str, Any]]:
    """The class that the table [operator] names, and its arguments."""
    for module in pkgutil.iter_modules(fehomog.operators.__path__):
        import_module(f"fehomog.operators.{module.name}")
    if not isinstance(table, Mapping):
        raise InputError("operator: expected a table")
    named = [key for key in table if key.strip().casefold() == "kind"]
    if not named:
        for key in table:
            if suggest(key, ["kind"]).startswith("did"):
                checked_table("operator", {key: None}, ["kind"])
        raise InputError(f"operator.kind: is missing; choose from {', '.join(sorted(KINDS))}")
    name = table[named[0]]
    name = "_".join(name.replace("-", " ").split()) if isinstance(name, str) else name
    aliases = {kind.__name__: kind for kind in KINDS.values()} | KINDS
    kind = next((k for alias, k in aliases.items() if alias.casefold() == str(name).casefold()), None)
    kind = kind or KINDS[checks.choice("operator.kind", name, sorted(KINDS))]
    parameters = {k: p for k, p in inspect.signature(kind).parameters.items() if k not in ("cell", "dim")}
    values = checked_table("operator", table, ("kind", *parameters), _HOMES)
    del values["kind"]
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in values:
            raise InputError(f"operator.{key}: is missing; kind = {kind.kind!r} needs it")
    if isinstance(values.get("controls"), list):
        values["controls"] = _controls("operator.controls", values["controls"], kind.kind == "isaacs")
    return kind, values
