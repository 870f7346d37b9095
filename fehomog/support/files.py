"""Files that fehomog stores: written whole or not at all, and marked with a format and a version."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fehomog.support.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write. It takes the place of `path` only if the block succeeds."""
    temporary = path.with_name(f".{secrets.token_hex(4)}.{path.name[-100:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def require_writable(directory: Path) -> None:
    """Create `directory`, and prove that files can be written in it."""
    probe = directory / f".{secrets.token_hex(4)}.probe"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"0")
        probe.unlink()
    except OSError as error:
        cause = "it is a file" if os.path.isfile(directory) else error.strerror or error
        raise InputError(f"out: cannot write in the directory {directory}: {cause}") from error


def write_record(path: Path, name: str, version: int, record: Mapping[str, Any]) -> None:
    """Write `record` as JSON in the format `name`."""
    text = json.dumps({"format": name, "version": version, **record}, indent=1, allow_nan=False)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read_record(path: Path, name: str, version: int) -> dict[str, Any]:
    """Read a file in the format `name`, of this `version` or an earlier one."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    return parse_record(path, data, name, version)


def parse_record(path: Path, data: bytes, name: str, version: int) -> dict[str, Any]:
    """Like `read_record`, for `data` that came from `path`."""
    try:
        record = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a {name} file, or a damaged one ({error})") from None
    if not isinstance(record, dict) or record.get("format") != name or type(record.get("version")) is not int:
        raise InputError(f"{path}: not a {name} file")
    if record["version"] > version:
        raise InputError(
            f"{path}: is of version {record['version']}; this fehomog reads up to {version}, so upgrade it"
        )
    return record
