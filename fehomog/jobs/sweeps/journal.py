"""The journal from which a killed sweep resumes.

It is a directory with problem.json, which says whose points these are, and files with one line of
JSON for each point. Every rank of every run appends to a file of its own, so a kill can damage only
a last line. A checksum ties each line to the problem, and a line that fails it is skipped.
"""

import hashlib
import json
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from fehomog.support.errors import InputError
from fehomog.support.files import read_record, replacing, require_writable, write_record
from fehomog.support.parallel import on_root

FORMAT, VERSION = "fehomog-sweep-journal", 2
NAME = "journal"


class Journal:
    """`entries` are the points found by earlier runs, by index. With no directory, nothing is kept."""

    def __init__(self, out: Path | None, identity: Mapping[str, Any], comm: Any) -> None:
        self._comm = comm
        self._directory = out and out / NAME
        self._file: IO[str] | None = None
        self._identity = json.loads(json.dumps(identity))
        self._seed = hashlib.sha256(_canonical(self._identity)).digest()
        self.entries: dict[int, dict[str, Any]] = on_root(comm, lambda: self._open(out)) if out else {}

    def _open(self, out: Path) -> dict[int, dict[str, Any]]:
        require_writable(out)
        header = out / NAME / "problem.json"
        try:
            paths = sorted((out / NAME).glob("[!.]*.jsonl"))
            lines = [line for path in paths for line in path.read_bytes().splitlines()]
        except OSError as error:
            raise InputError(f"out: cannot read {error.filename}: {error.strerror}") from error
        if not lines and not (out / "sweep.csv").exists() and not (out / "result.json").exists():
            # A run that was refused before its first point has no claim on the directory.
            write_record(header, FORMAT, VERSION, {"problem": self._identity})
        elif header.exists():
            record = read_record(header, FORMAT, VERSION)
            _require_same(out, record.get("problem"), self._identity)
            if record["version"] < VERSION:  # the lines to come have the errors of their slopes
                write_record(header, FORMAT, VERSION, {"problem": record["problem"]})
        else:
            raise InputError(
                f"out: {out} holds other results, with no {NAME}/problem.json to resume from;"
                " choose another directory"
            )
        require_writable(out / NAME)
        entries: dict[int, dict[str, Any]] = {}
        for line in lines:
            try:
                entry = json.loads(line)
                intact = entry.pop("check") == self._check(entry)
            except (ValueError, KeyError, TypeError, AttributeError):
                continue
            if intact and (entry["converged"] or entry["index"] not in entries):
                entries[entry.pop("index")] = entry
        return entries

    def _check(self, entry: Mapping[str, Any]) -> str:
        return hashlib.sha256(self._seed + _canonical(entry)).hexdigest()[:16]

    def _line(self, index: int, entry: Mapping[str, Any]) -> str:
        entry = {"index": index, **entry}
        return json.dumps(entry | {"check": self._check(entry)}) + "\n"

    def append(self, index: int, entry: Mapping[str, Any]) -> None:
        """Keep one point. Not collective."""
        if self._directory:
            try:
                self._file = self._file or (self._directory / f"{secrets.token_hex(6)}.jsonl").open(
                    "x", encoding="utf-8"
                )
                self._file.write(self._line(index, entry))
                self._file.flush()
            except OSError as error:
                raise InputError(f"out: cannot write in {self._directory}: {error.strerror}") from error

    def close(self) -> None:
        """Close this rank's file."""
        if self._file:
            self._file.close()

    def compact(self, entries: Sequence[Mapping[str, Any]]) -> None:
        """Replace the ranks' files by one with all the points. Collective."""

        def rewrite(directory: Path) -> None:
            with replacing(whole := directory / "points.jsonl") as temporary:
                lines = (self._line(*pair) for pair in enumerate(entries))
                temporary.write_text("".join(lines), encoding="utf-8")
            for path in set(directory.glob("*.jsonl")) - {whole}:
                path.unlink(missing_ok=True)

        if directory := self._directory:
            on_root(self._comm, lambda: rewrite(directory))


def _canonical(data: Mapping[str, Any]) -> bytes:
    """The same bytes for equal data, in which 1 and 1.0 are one number."""
    return json.dumps(json.loads(json.dumps(data), parse_int=float), sort_keys=True).encode()


def _require_same(out: Path, stored: Any, identity: Mapping[str, Any]) -> None:
    names = {"solve": "solve options", "sweep": "points Q", "fingerprint": "operator"}
    stored = stored if isinstance(stored, dict) else {}
    keys = {key for key in identity if stored.get(key) != identity[key]}
    if differences := {names.get(key, key) for key in keys - {"fingerprint"} or keys}:
        raise InputError(
            f"out: {out} holds the sweep of a different problem (it differs in the"
            f" {', '.join(sorted(differences))}); choose another directory, or remove that one"
        )
