"""The command line. It parses, calls and prints; nothing heavy is imported before it is needed."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from typing import Any

from fehomog import __version__
from fehomog.support.abort import RANK_VARIABLES

_JOBS = {
    "cell": "the effective operator at one Q",
    "hamiltonian": "the effective Hamiltonian at one P",
    "diffusivity": "the effective diffusivity and the mean drift",
    "sweep": "the effective operator over many Q, or the effective Hamiltonian over many P",
    "dirichlet": "the fine-scale or the homogenized Dirichlet problem",
    "rates": "rates of convergence of the fine-scale solution to the homogenized one",
}


def _whole(text: str) -> int:
    """A whole number, which may be written like 1e6."""
    for read in (int, float):
        with suppress(ValueError, OverflowError):
            if (value := read(text)) == int(value):
                return int(value)
    raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")


def _directory(text: str) -> str:
    """An empty name, as from a shell variable that is not set, must not mean the current directory."""
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return os.path.expanduser(text)


_ALL = " ".join(_JOBS)
# Flag, type, the commands that have it, and its help.
_FLAGS = (
    ("tol", float, _ALL.removesuffix("rates"), "relative tolerance"),
    ("n", int, _ALL, "fix the resolution: cells a side, or per period"),
    ("degree", int, _ALL, "fix the degree"),
    ("max-dofs", _whole, _ALL, "size budget, in unknowns"),
    ("assembly", str, _ALL, "kernel, or ufl to assemble by DOLFINx and PETSc"),
    ("Q", str, "cell", "a matrix such as '[[1, 0], [0, 1]]', or a number in 1D"),
    ("P", str, "hamiltonian", "a vector such as '[1, 0.5]', or a number in 1D"),
    ("p", str, "cell sweep", "the frozen gradient, for an operator with a drift"),
    ("u", str, "cell hamiltonian sweep", "the frozen value, for an operator with a discount"),
    ("x", str, "cell hamiltonian diffusivity sweep", "the frozen slow variables"),
    ("method", str, "cell sweep", "fem, fd or lp"),
    ("scheme", str, "cell sweep", "for fd: filtered, standard or monotone"),
    ("iteration", str, "cell sweep", "for fd: howard or euler"),
    ("controls", int, "cell sweep", "for fd and lp: samples of a continuous control"),
    ("eps", str, "dirichlet", "the period, such as 0.125 or 1/8, or 'homogenized'"),
    ("samples", int, "cell rates", "random draws; for cell, adds the ensemble mean"),
    ("seed", int, "cell rates", "seed of those draws"),
)
# Of `inspect`: flag, type, how many values, and its help.
_READING: tuple[tuple[str, Any, Any, str], ...] = (
    ("threshold", float, "+", "grey levels that part the phases"),
    ("pixel-size", float, "+", "the sides of a pixel"),
    ("shape", int, "+", "for raw data: pixels along each axis"),
    ("dtype", str, None, "for raw data: the type of a pixel, such as uint8"),
    ("offset", int, None, "for raw data: bytes to skip"),
    ("axes", str, None, "the order of the stored axes, such as zyx"),
    ("key", str, None, "which array of the file to read"),
    ("lattice", str, None, "the periods of a mesh, such as '[[1, 0], [0.5, 0.866]]'"),
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fehomog",
        description="Homogenize Hamilton-Jacobi-Bellman operators. Every command also runs under mpirun.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"fehomog {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _JOBS.items():
        job = commands.add_parser(
            name, help=purpose, description=f"Compute {purpose}. Flags override the file.", allow_abbrev=False
        )
        job.add_argument("file", metavar="FILE", help="problem file (TOML)")
        job.add_argument("--json", action="store_true", help="print one JSON object")
        job.add_argument("--out", metavar="DIR", type=_directory, help="write the record and the fields here")
        job.add_argument("--quiet", action="store_true", help="show no progress")
        for flag, kind, owners, text in _FLAGS:
            if name in owners.split():
                job.add_argument(f"--{flag}", type=kind, help=text)
        if name == "cell":
            job.add_argument(
                "--bounds", action="store_true", default=None, help="add the bounds by linearization"
            )
    plot = commands.add_parser("plot", help="pictures of a saved result")
    plot.add_argument("directory", metavar="DIR", help="what --out wrote")
    plot.add_argument("--out", metavar="FILE", help="the picture to write; by default DIR/plot.png")
    plot.add_argument("--field", action="append", metavar="NAME", help="draw only these fields")
    plot.add_argument("--mesh", action="store_true", default=None, help="add a panel that shows the mesh")
    plot.add_argument("--slices", type=float, nargs="+", help="in 3D: where the planes cut, from 0 to 1")
    plot.add_argument("--dpi", type=int, help="the resolution; by default 200")
    plot.add_argument("--tiles", type=int, metavar="N", help="periods of a cell to show along each axis")
    plot.add_argument("--compare", metavar="DIR", help="a second Dirichlet result, to show beside the first")
    plot.add_argument("--show", action="store_true", help="open a window instead of writing a file")
    inspect = commands.add_parser(
        "inspect", help="what an image, a mesh or a problem file holds, without solving"
    )
    inspect.add_argument("file", metavar="FILE", nargs="+", help="the file, or the slices of a volume")
    inspect.add_argument("--json", action="store_true", help="print one JSON object")
    inspect.add_argument("--out", metavar="FILE", help="write a picture of the phases")
    for flag, kind, count, text in _READING:
        inspect.add_argument(f"--{flag}", type=kind, nargs=count, help=text)
    inspect.add_argument(
        "--labels", action=argparse.BooleanOptionalAction, help="the stored values are the phases"
    )
    reproduce = commands.add_parser(
        "reproduce", help="the figures and the table of Finlay and Oberman's paper"
    )
    reproduce.add_argument(
        "--out", metavar="DIR", type=_directory, required=True, help="write the figures and the report here"
    )
    return parser


def launched_as_root() -> bool:
    """Whether this is rank 0 or a serial run, as far as can be told without starting MPI."""
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    try:
        if launched_as_root():
            arguments = _parser().parse_args(argv)
        else:
            with open(os.devnull, "w") as null, redirect_stdout(null), redirect_stderr(null):
                arguments = _parser().parse_args(argv)
    except SystemExit as stop:
        # Rank 0 reports it; a failure of another could get that rank killed first.
        return int(stop.code or 0) if launched_as_root() else 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Threads gain nothing at these matrix sizes, cost start-up time, and fight with MPI ranks.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    from fehomog.cli.run import run

    return run(arguments)
