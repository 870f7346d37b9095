"""The journal from which a killed sweep resumes.

It is a directory with problem.json, which says whose points these are, and files with one line of
JSON for each point. Every rank of every run appends to a file of its own, so a kill can damage only
a last line, which is then skipped.
"""

import json
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from fehomog.errors import InputError
from fehomog.files import read_record, replacing, require_writable, write_record
from fehomog.parallel import on_root

FORMAT, VERSION = "fehomog-sweep-journal", 1
NAME = "journal"


class Journal:
    """`entries` are the points found by earlier runs, by index. With no directory, nothing is kept."""

    def __init__(self, out: Path | None, identity: Mapping[str, Any], comm: Any) -> None:
        self._comm = comm
        self._directory = out and out / NAME
        self._file: IO[str] | None = None
        self.entries: dict[int, dict[str, Any]] = (
            on_root(comm, lambda: self._open(out, identity)) if out else {}
        )

    def _open(self, out: Path, identity: Mapping[str, Any]) -> dict[int, dict[str, Any]]:
        require_writable(out)
        header, identity = out / NAME / "problem.json", json.loads(json.dumps(identity))
        if header.exists():
            _require_same(out, read_record(header, FORMAT, VERSION).get("problem", {}), identity)
        elif (out / "sweep.csv").exists() or any((out / NAME).glob("*.jsonl")):
            raise InputError(
                f"out: {out} holds a sweep without its {NAME}/problem.json; choose another directory"
            )
        else:
            write_record(header, FORMAT, VERSION, {"problem": identity})
        entries: dict[int, dict[str, Any]] = {}
        for path in sorted((out / NAME).glob("[!.]*.jsonl")):
            for line in path.read_bytes().splitlines():
                try:
                    entry = json.loads(line)
                    if entry["converged"] or entry["index"] not in entries:
                        entries[entry.pop("index")] = entry
                except (ValueError, KeyError, TypeError):
                    continue
        return entries

    def append(self, index: int, entry: Mapping[str, Any]) -> None:
        """Keep one point. Not collective."""
        if self._directory:
            try:
                self._file = self._file or (self._directory / f"{secrets.token_hex(6)}.jsonl").open(
                    "x", encoding="utf-8"
                )
                self._file.write(_line(index, entry))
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
                temporary.write_text("".join(_line(*pair) for pair in enumerate(entries)), encoding="utf-8")
            for path in set(directory.glob("*.jsonl")) - {whole}:
                path.unlink(missing_ok=True)

        if directory := self._directory:
            on_root(self._comm, lambda: rewrite(directory))


def _line(index: int, entry: Mapping[str, Any]) -> str:
    return json.dumps({"index": index, **entry}) + "\n"


def _require_same(out: Path, stored: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
    names = {"solve": "solve options", "sweep": "points Q", "fingerprint": "operator"}
    if differences := {names.get(key, key) for key in identity if stored.get(key) != identity[key]}:
        raise InputError(
            f"out: {out} holds the sweep of a different problem (it differs in the {', '.join(sorted(differences))});"
            " choose another directory, or remove that one"
        )
