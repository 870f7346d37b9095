"""Communicators: a stand-in where there is no MPI, and sharing the objects that hold some."""

import sys
from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakValueDictionary

from fehomog.support.errors import InputError
from fehomog.support.parallel import total

_alive: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_copies: list[Any] = []


class Alone:
    """Stands for a communicator where one process works without MPI."""

    rank, size = 0, 1

    def allgather(self, item: Any) -> list[Any]:
        return [item]

    gather = allgather

    def bcast(self, item: Any, root: int = 0) -> Any:
        return item


def alone() -> Any:
    """A communicator of this process only. It does not start MPI."""
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_SELF", Alone())


def checked_comm(comm: Any) -> Any:
    """A user's argument `comm`."""
    from mpi4py import MPI

    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm: expected an mpi4py intracommunicator, got {comm!r}")
    return comm


def same_ranks(comm: Any, other: Any) -> bool:
    """Whether two communicators are of the same processes, in the same order."""
    if 1 in (comm.size, other.size):
        return bool(comm.size == other.size)
    from mpi4py import MPI

    return comm.Compare(other) in (MPI.IDENT, MPI.CONGRUENT)


def lasting(comm: Any) -> Any:
    """A communicator of the same ranks that is never freed, unlike a mesh's own. Collective."""
    from mpi4py import MPI

    for other in (MPI.COMM_WORLD, MPI.COMM_SELF, *_copies):
        if same_ranks(comm, other):
            return other
    _copies.append(comm.Dup())
    return _copies[-1]


def reuse[T](comm: Any, key: Hashable, make: Callable[[], T]) -> T:
    """The object with this key on the ranks of `comm`, if it is still alive, else a new one. Collective."""
    found = _alive.get((comm.size, key))
    usable = found is not None and same_ranks(comm, found.comm)
    # Ranks drop their references at different times, and must all do the same.
    if total(comm, float(not usable)) or found is None:
        _alive[comm.size, key] = found = make()
    return found
