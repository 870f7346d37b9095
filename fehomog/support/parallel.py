"""Collective error handling: what fails on one rank is raised on all, so that none waits for ever."""

from __future__ import annotations

import pickle
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from fehomog.support import interrupts
from fehomog.support.errors import FehomogError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def _portable(error: BaseException | None) -> BaseException | None:
    """`error` in a form that survives the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return FehomogError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: Intracomm) -> Iterator[None]:
    """Run a block that does not communicate on `comm`; if it raises on any rank, raise on all.

    That includes `sys.exit` and Ctrl-C.
    """
    if comm.size == 1:
        interrupts.raise_pending()
        yield
        return
    error = None
    try:
        with interrupts.allowed():
            yield
    except (Exception, SystemExit, KeyboardInterrupt) as caught:
        error = caught
    if total(comm, float(error is not None)):
        errors = comm.allgather(_portable(error))
        rank, first = next((i, e) for i, e in enumerate(errors) if e is not None)
        raise error if error is not None and rank == comm.rank else first


def checkpoint(comm: Intracomm) -> None:
    """In a long loop: raise KeyboardInterrupt on all ranks if any has had Ctrl-C."""
    with together(comm):
        pass


def require_all(comm: Intracomm, what: str, patience: float = 60.0) -> None:
    """Begin a collective call that users may take for a local one. A rank that comes alone raises."""
    if comm.size == 1:
        return
    request, deadline = comm.Ibarrier(), time.monotonic() + patience
    while not request.Test():
        if time.monotonic() > deadline:
            raise FehomogError(f"{what} is collective, but other ranks did not join in within {patience:g} s")
        time.sleep(1e-4)


def on_root[T](comm: Intracomm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 alone. Every rank gets its result, or its exception."""
    with together(comm):
        result: Any = task() if comm.rank == 0 else None
    return result if comm.size == 1 else comm.bcast(result)


def spread[S, T](comm: Intracomm, task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Deal `items` out to the ranks, run the serial `task` on each, and give every rank all results."""
    with together(comm):
        mine = [task(item) for item in items[comm.rank :: comm.size]]
    shares = [mine] if comm.size == 1 else comm.allgather(mine)
    return [shares[i % comm.size][i // comm.size] for i in range(len(items))]


def total(comm: Intracomm, local: Any) -> Any:
    """The sum over the ranks of a number or an array of floats."""
    if comm.size == 1:
        return local
    mine = np.array(local, dtype=float, order="C")
    result = np.empty_like(mine)
    comm.Allreduce(mine, result)
    return result if result.ndim else float(result)


def largest(comm: Intracomm, local: Any) -> float:
    """The maximum of an array that is spread over the ranks, some of which may hold none of it."""
    return max(comm.allgather(float(np.max(np.asarray(local, dtype=float), initial=-np.inf))))


def exchange(comm: Intracomm, data: Any, sent: Sequence[int], received: Sequence[int]) -> Any:
    """Send each rank its number of the rows of `data`, in order. Returns the rows that arrive."""
    result = np.empty((sum(received), *data.shape[1:]), dtype=data.dtype)
    width = prod(data.shape[1:])
    counts = [[width * count for count in side] for side in (sent, received)]
    comm.Alltoallv([np.ascontiguousarray(data), counts[0]], [result, counts[1]])
    return result


def duplicate(comm: Intracomm, owner: object) -> Intracomm:
    """A copy of `comm` that lives as long as `owner`, even if the user frees the original."""
    from mpi4py import MPI

    copy = comm.Dup()
    weakref.finalize(owner, lambda: None if MPI.Is_finalized() else copy.Free())
    return copy


def share(count: int, rank: int, size: int) -> range:
    """The run of `range(count)` that falls to `rank` of `size`."""
    return range(count * rank // size, count * (rank + 1) // size)
