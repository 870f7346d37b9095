"""Saving a result in a directory, and loading it.

New fields go to a file with a new name. Replacing the record then switches to them in one step, and
only after that is the old file removed. So a save that fails or is killed leaves the earlier result whole.
"""

import fcntl
import json
import os
import re
import secrets
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from fehomog.io import record, tables
from fehomog.io.fieldfile import is_field_file, read_fields, write_fields
from fehomog.io.recorded import RecordedOperator
from fehomog.results.base import JOBS, Result
from fehomog.results.fields import Fields
from fehomog.support.errors import InputError
from fehomog.support.files import replacing, require_writable, write_record
from fehomog.support.parallel import on_root, together
from fehomog.support.plain import restored
from fehomog.support.sharing import Alone

_PARTIAL = re.compile(r"\.fehomog-[0-9a-f]{16}\.partial")


def as_path(key: str, path: Any) -> Path:
    """A user's path."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{key}: expected a path, got {path!r}")
    return Path(path)


def save(result: Result, directory: str | os.PathLike[str], extras: Mapping[str, Any]) -> None:
    """Write the record, with `extras` added to its result, and the fields or the table. Collective."""
    comm = result.comm
    out = on_root(comm, lambda: as_path("directory", directory).absolute())
    with together(comm):
        content = record.record_of(result, extras) if comm.rank == 0 else {}
        try:
            json.dumps(content)
        except TypeError as error:
            raise InputError(f"extras: expected plain data ({error})") from None
    cells = result.fields.cells(result.fields) if result.fields else None
    with ExitStack() as cleanup:
        name, unfinished = on_root(comm, lambda: _begin(out, cleanup))
        if cells:
            content["fields"] = write_fields(unfinished, name, cells, comm)
        on_root(comm, lambda: _switch(out, content, unfinished))


def _begin(out: Path, cleanup: ExitStack) -> tuple[str, Path]:
    """Wait for other saves in `out`. Returns the name for the fields, and where to write them meanwhile."""
    prepare(out)
    with suppress(OSError):  # some network file systems have no locks
        handle = os.open(out, os.O_RDONLY)
        cleanup.callback(os.close, handle)
        fcntl.flock(handle, fcntl.LOCK_EX)
    unfinished = out / f".fehomog-{secrets.token_hex(8)}.partial"
    cleanup.callback(unfinished.unlink, missing_ok=True)
    numbers = (int(match[1]) for path in out.glob("*") if (match := record.FIELD_FILE.fullmatch(path.name)))
    return f"fields-{max(numbers, default=0) + 1}.vtkhdf", unfinished


def prepare(out: Path) -> None:
    """Make the directory. Refuse it if it cannot be written, or if its record is another program's file."""
    require_writable(out)
    path = out / record.NAME
    if os.path.isfile(path):
        with path.open("rb") as file:
            start = file.read(4096)
        if start.strip() and record.FORMAT.encode() not in start.replace(b"\0", b""):
            raise InputError(f"out: {path} is not a fehomog result; move it, or choose another directory")


def _switch(out: Path, content: dict[str, Any], unfinished: Path) -> None:
    """Put the new files in place, and then remove the fields of earlier saves."""
    job, current = content["job"], None
    with ExitStack() as stack:
        if job in tables.ROWS:
            content["table"] = {"file": f"{job}.csv", "version": tables.VERSION}
            tables.write_table(stack.enter_context(replacing(out / f"{job}.csv")), job, content["result"])
        if "fields" in content:
            current = out / content["fields"]["file"]
            try:
                unfinished.rename(current)
            except OSError as error:
                raise InputError(f"cannot write {current}: {error.strerror}") from error
        write_record(out / record.NAME, record.FORMAT, record.VERSION, content)
    for path in set(out.glob("*")) - {current}:
        if _PARTIAL.fullmatch(path.name) or (record.FIELD_FILE.fullmatch(path.name) and is_field_file(path)):
            with suppress(OSError):
                path.unlink()


def load(directory: str | os.PathLike[str], comm: Any = None) -> Any:
    """Read what `--out` or `save` wrote, on any number of ranks. Collective on `comm`, by default the world.

    The result is of the class that was saved. Only its Functions and `two_scale` need DOLFINx and MPI.

    Raises:
        InputError: The files are missing, damaged, or from a newer fehomog.
    """
    if comm is None:
        try:
            from mpi4py import MPI

            comm = MPI.COMM_WORLD
        except (ImportError, RuntimeError):
            comm = Alone()
    elif not hasattr(comm, "rank"):
        raise InputError(f"comm: expected an mpi4py intracommunicator, got {comm!r}")
    path = as_path("directory", directory)
    path = path.parent if path.name == record.NAME else path
    content = on_root(comm, lambda: record.read(path))
    kind, summary = JOBS[content["job"]], content["result"]
    known = {f.name for f in fields(kind) if f.repr}
    hidden = {key: content[key] for key in ("problem", "versions")}
    hidden["extras"] = {key: value for key, value in summary.items() if key not in known}
    if "fields" in content:
        hidden["fields"] = _stored_fields(path.absolute(), content["fields"], comm)
    if hasattr(kind, "two_scale"):
        hidden["_operator"] = RecordedOperator()
    try:
        return restored(
            kind,
            summary,
            comm=comm,
            _stored=summary if content["version"] < record.VERSION else None,
            **hidden,
        )
    except (KeyError, TypeError, ValueError) as error:
        cause = f"result.{error.args[0]} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path / record.NAME}: is damaged: {cause}") from None


def _stored_fields(directory: Path, index: Mapping[str, Any], comm: Any) -> Fields:
    """Each is read on first use."""

    def piece(name: str) -> Any:
        return read_fields(directory, index, [name], comm).fields[name]

    makers = {name: partial(piece, name) for name in index["elements"] if name != "geometry"}
    return Fields(comm, lambda: read_fields(directory, index, [], comm), makers)
