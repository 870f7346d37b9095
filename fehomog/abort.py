"""Under MPI, an uncaught exception on one rank ends the job. Otherwise the others would wait for ever."""

import sys
import time
from types import TracebackType


def abort_on_uncaught_exceptions() -> None:
    """Extend `sys.excepthook`. In a serial run this changes nothing."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        previous(kind, error, traceback)
        MPI = sys.modules.get("mpi4py.MPI")
        if MPI and MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(0.5)  # for the launcher to pass on the message
            MPI.COMM_WORLD.Abort(1)

    sys.excepthook = hook
