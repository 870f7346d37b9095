"""Ctrl-C ends in KeyboardInterrupt, whatever a library makes of it, and on all ranks together.

Under MPI a rank that left a solve alone would leave the others waiting in a collective call. So there
the signal is only noted, and raised in the next block of `parallel.together`, which tells the others.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _State(threading.local):
    pending = False
    allowed = False


_state = _State()


def _note(signum: int, frame: object) -> None:
    _state.pending = True
    MPI: Any = sys.modules.get("mpi4py.MPI")
    if _state.allowed or not (MPI and MPI.Is_initialized() and MPI.COMM_WORLD.size > 1):
        raise KeyboardInterrupt


def raise_pending() -> None:
    """Raise the interrupt that has been noted, if there is one."""
    if _state.pending:
        raise KeyboardInterrupt


@contextmanager
def allowed() -> Iterator[None]:
    """A block that this rank may leave at any moment."""
    before, _state.allowed = _state.allowed, True
    try:
        raise_pending()
        yield
    finally:
        _state.allowed = before


@contextmanager
def heeded() -> Iterator[None]:
    """If Ctrl-C comes during this block, it ends in KeyboardInterrupt. A user's own handler is left alone."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _note)
    try:
        yield
    except Exception:
        if not _state.pending:
            raise
    except BaseException:
        _state.pending = False
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pending, _state.pending = _state.pending, False
    if pending:
        raise KeyboardInterrupt
