"""Large input under MPI: one rank of each node reads it, and the others page in the parts that they use."""

import io
import mmap
import pickle
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import IO, Any

import numpy as np

from fehomog.support.checks import Array
from fehomog.support.parallel import together
from fehomog.support.sharing import checked_comm

_LARGE = 2**18  # bytes, from which an array is mapped rather than copied to every rank


def once_per_node[T](comm: Any, read: Callable[[], T]) -> T:
    """The result of the serial `read`, which must pickle. Collective, and so are its errors.

    Its large arrays go into a temporary file, which the node's ranks map and which then loses its name.
    A rank that cannot use that file reads for itself.
    """
    if comm is None or checked_comm(comm).size == 1:
        return read()
    from mpi4py import MPI

    with ExitStack() as stack:
        stack.callback((node := comm.Split_type(MPI.COMM_TYPE_SHARED)).Free)
        found: list[T] = []
        parcel = None
        with together(comm):
            if node.rank == 0:
                found.append(read())
            if found and node.size > 1:
                with suppress(OSError):
                    file = stack.enter_context(tempfile.NamedTemporaryFile(prefix="fehomog-", buffering=0))
                    parcel = _packed(found[0], file)
        parcel = node.bcast(parcel)
        with together(comm):
            with suppress(OSError):
                found = found if parcel is None else [_unpacked(*parcel)]
            return found[0] if found else read()


def _packed(value: Any, file: IO[bytes]) -> tuple[bytes, str | None]:
    """The pickle, and the name of the file if it was needed for large arrays."""
    places: dict[int, tuple[Array, Any]] = {}

    class Packer(pickle.Pickler):
        def persistent_id(self, array: Any) -> Any:
            if not isinstance(array, np.ndarray) or array.nbytes < _LARGE or array.dtype.hasobject:
                return None
            if id(array) not in places:
                places[id(array)] = array, _written(array, file)
            return places[id(array)][1]

    Packer(stream := io.BytesIO()).dump(value)
    return stream.getvalue(), file.name if places else None


def _written(array: Array, file: IO[bytes]) -> tuple[Any, ...]:
    """Append the array as it lies in memory, and say how to find it again."""
    order = np.argsort(-np.abs(array.strides), kind="stable")
    stored, start = array.transpose(order), file.seek(file.tell() + -file.tell() % mmap.PAGESIZE)
    stored.tofile(file)
    return stored.shape, stored.dtype, start, tuple(np.argsort(order)), array.flags.writeable


def _unpacked(data: bytes, name: str | None) -> Any:
    if name is not None:
        with open(name, "rb") as file:
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: Any) -> Array:
            shape, dtype, start, order, writeable = place
            array: Array = np.ndarray(shape, dtype, pages, start).transpose(order)
            array.flags.writeable = writeable
            return array

    return Unpacker(io.BytesIO(data)).load()
