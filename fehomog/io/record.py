"""The record, result.json: what was solved, with which libraries, and the result."""

import platform
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fehomog.jobs import journal
from fehomog.results.base import Result, plain
from fehomog.support.errors import InputError
from fehomog.support.files import read_record

FORMAT, VERSION = "fehomog-result", 1
NAME = "result.json"
FIELD_FILE = re.compile(r"fields-([0-9]{1,18})\.vtkhdf")

_LIBRARIES = ("fehomog", "dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy", "scipy", "h5py")
_NEEDED = {
    "cell": ("Q", "value", "error_estimate", "gradient"),
    "dirichlet": ("probes", "eps", "error_estimate"),
    "sweep": ("points",),
    "rates": ("rates", "confidence_intervals", "eps", "errors", "error_intervals", "resolved"),
}


def record_of(result: Result, extras: Mapping[str, Any]) -> dict[str, Any]:
    """All of the record but the files that it points to."""
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    summary = result.summary()
    if clashes := [key for key in extras if key in summary]:
        raise InputError(f"extras: {clashes[0]!r} is already part of the result")
    return {
        "job": result.job,
        "versions": {"python": platform.python_version()} | {k: v for k, v in versions.items() if v},
        "ranks": result.comm.size,
        "problem": plain(result.problem),
        "result": summary | plain(extras),
    }


def read(directory: Path) -> dict[str, Any]:
    """The checked record in a directory."""
    path = directory / NAME
    if not path.exists() and (directory / journal.NAME).is_dir():
        raise InputError(f"{directory}: holds a sweep that has not finished; run it again to resume it")
    record = read_record(path, FORMAT, VERSION)

    def require(ok: object, what: str) -> None:
        if not ok:
            raise InputError(f"{path}: is damaged: {what} is missing or wrong")

    require(isinstance(record.get("job"), str) and record["job"] in _NEEDED, "job")
    for key in ("versions", "problem", "result"):
        require(isinstance(record.get(key), dict), key)
    for key in ("reason", "warnings", *_NEEDED[record["job"]]):
        require(key in record["result"], f"result.{key}")
    require(isinstance(record["result"].get("converged"), bool), "result.converged")
    if record["job"] in ("cell", "dirichlet"):
        index: Any = record.get("fields")
        require(isinstance(index, dict), "fields")
        require(FIELD_FILE.fullmatch(str(index.get("file"))), "fields.file")
        for key, kind in (("cells", int), ("elements", dict), ("checksums", dict)):
            require(isinstance(index.get(key), kind), f"fields.{key}")
    return record
