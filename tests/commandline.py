"""Runs the command line inside the test's process."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from fehomog.cli import main

# The harmonic mean of A is 1.5, so the effective operator is 1.5 tr Q.
STRIPES = """\
[cell]
pattern = "stripes"

[operator]
kind = "linear"
A = { 0 = 1.0, 1 = 3.0 }

[solve]
Q = [[1, 0], [0, 1]]
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def call(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main(list(map(str, arguments)))
    return Run(status, out.getvalue(), err.getvalue())


def write(folder, text, name="problem.toml"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def solve(folder, text, *flags, command="cell", status=0):
    """The JSON object that `command` prints for the problem `text`."""
    run = call(command, write(folder, text), "--json", *flags)
    assert run.status == status, run.out + run.err
    return run.json


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
