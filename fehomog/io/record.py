"""The record, result.json: what was solved, with which libraries, and the result."""

import pkgutil
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import fehomog.results
from fehomog.io import tables
from fehomog.jobs.sweeps import journal
from fehomog.results.base import JOBS, Result
from fehomog.support.errors import InputError
from fehomog.support.files import read_record
from fehomog.support.plain import plain

FORMAT, VERSION = "fehomog-result", 2
NAME = "result.json"
FIELD_FILE = re.compile(r"fields-([0-9]{1,18})\.vtkhdf")


def record_of(result: Result, extras: Mapping[str, Any]) -> dict[str, Any]:
    """All of the record but the files that it points to."""
    summary = result.summary()
    if clashes := [key for key in extras if key in summary.keys() - result.extras.keys()]:
        raise InputError(f"extras: {clashes[0]!r} is already part of the result")
    return {
        "job": result.job,
        "versions": result.versions,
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

    modules = [module.name for module in pkgutil.iter_modules(fehomog.results.__path__)]
    if (job := record.get("job")) in modules and job not in JOBS:
        import_module(f"fehomog.results.{job}")
    require(job in list(JOBS), "job")
    for key in ("versions", "problem", "result"):
        require(isinstance(record.get(key), dict), key)
    if "fields" in record or job not in tables.ROWS:
        index: Any = record.get("fields")
        require(isinstance(index, dict), "fields")
        require(FIELD_FILE.fullmatch(str(index.get("file"))), "fields.file")
        for key, kind in (("cells", int), ("elements", dict), ("checksums", dict)):
            require(isinstance(index.get(key), kind), f"fields.{key}")
    return record
