"""Under MPI, an uncaught exception on one rank ends the job. Otherwise the others would wait for ever."""

import os
import signal
import sys
import time
from contextlib import suppress
from types import TracebackType

RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
"""In one of these a launcher tells each process its rank, before MPI is started."""


def _deliver_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    time.sleep(0.5)  # for the launcher to pass on the message


def _end_job(status: int) -> None:
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI and MPI.Is_initialized():
        if not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
            _deliver_output()
            MPI.COMM_WORLD.Abort(status)
    elif os.environ.get("PMI_SIZE", "1") != "1":
        # The others will wait in MPI_Init. Before that call, MPICH's launcher heeds only death by a signal.
        _deliver_output()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


def abort_on_uncaught_exceptions() -> None:
    """Extend `sys.excepthook`. In a serial run this changes nothing."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        try:
            previous(kind, error, traceback)
        finally:
            _end_job(130 if issubclass(kind, KeyboardInterrupt) else 1)

    sys.excepthook = hook
