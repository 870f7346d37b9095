"""Runs a command: who prints, where, and with which exit status."""

import ctypes
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any, TextIO

from fehomog.cli import launched_as_root
from fehomog.support.errors import ConvergenceError, FehomogError, InputError

# What scripts may rely on, even if a run ends before it has any result.
_KEYS = {
    "cell": "value error_estimate gradient dual_value negative_mass dofs newton_iterations seconds",
    "hamiltonian": "value error_estimate gradient dofs seconds",
    "diffusivity": "diffusivity error_estimate mean_drift dofs seconds",
    "sweep": "points seconds",
    "dirichlet": "probes dofs newton_iterations seconds",
    "rates": "rates",
}
_ASCII = str.maketrans({"±": "+/-", "×": "x", "…": "...", "≤": "<=", "≥": ">=", "ε": "eps", "–": "-"})


def run(arguments: Namespace) -> int:
    """Run the parsed command. Every rank returns the same status."""
    as_json = getattr(arguments, "json", False)
    summary: dict[str, Any]
    try:
        with _stdout_to_stderr() if as_json else nullcontext(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _show(f"fehomog: warning: {message}", sys.stderr)
            if arguments.command not in ("plot", "inspect") or "PMI_SIZE" in os.environ:
                _load_solvers()
            module = import_module(
                f"fehomog.cli.{'inspect' if arguments.command == 'inspect' else 'commands'}"
            )
            summary, text = getattr(module, arguments.command)(arguments)
        status, message = (
            (0, None) if summary.get("converged", True) else (3, f"not converged: {summary['reason']}")
        )
    except FehomogError as error:
        status = 2 if isinstance(error, InputError) else 3 if isinstance(error, ConvergenceError) else 1
        message, text = str(error) if status == 3 else f"error: {error}", ""
        summary = {"error": str(error)}
        if status == 3:
            summary = dict.fromkeys(_KEYS.get(arguments.command, "").split()) | {
                "converged": False,
                "reason": message,
            }
            summary["warnings"] = [message]
    except KeyboardInterrupt:
        return _give_up("interrupted", 130)
    except MemoryError:
        return _give_up("error: out of memory; lower max_dofs or the resolution, or use more nodes", 1)

    world = _world()
    if world.rank == 0 if world else launched_as_root():
        if as_json or text:
            _show(json.dumps(summary, allow_nan=False) if as_json else text, sys.stdout)
        if message:
            _show(f"fehomog: {message}", sys.stderr)
    if world:
        world.Barrier()  # some launchers kill the job as soon as one rank exits with an error
    return status


def _load_solvers() -> None:
    # DOLFINx reads the arguments on import, and fails on a path that the locale cannot decode.
    argv, sys.argv = sys.argv, ["fehomog"]
    try:
        import_module("fehomog.fem")
    finally:
        sys.argv = argv


def _world() -> Any:
    """The world communicator, if MPI has been started."""
    MPI = sys.modules.get("mpi4py.MPI")
    return MPI and MPI.COMM_WORLD


def _give_up(message: str, status: int) -> int:
    """For what may have happened on this rank alone."""
    print(f"fehomog: {message}", file=sys.stderr, flush=True)
    if (world := _world()) and world.size > 1:
        world.Abort(status)
    return status


def _show(text: str, stream: TextIO) -> None:
    """Print in any locale, and without users' control characters, which a terminal would obey."""
    if not text.isprintable():
        text = "".join(c if c == "\n" or c.isprintable() else ascii(c)[1:-1] for c in text)
    if not (getattr(stream, "encoding", None) or "utf").lower().startswith("utf"):
        text = text.translate(_ASCII)
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep what libraries print, such as PETSc's monitors, out of the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
