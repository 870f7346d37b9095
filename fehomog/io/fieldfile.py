"""The field file: HDF5, with the group VTKHDF for ParaView, and the exact fields in the group fehomog.

Rank 0 lays out empty, contiguous datasets. Then all ranks write their own rows at once, straight at
their offsets, which needs no parallel build of HDF5. The record holds the `index`: the elements, and
a checksum of each exact dataset.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.geometry.piecewise import Cells, Piecewise, batches
from fehomog.io.view import View
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.hdf5 import h5py
from fehomog.support.parallel import on_root, share, together

FORMAT, VERSION = "fehomog-fields", 1
_ELEMENT = ("cell_type", "degree", "variant", "discontinuous")


def _checksum(array: Array, first: int) -> int:
    """Of rows that start at row `first`. Those of a dataset's parts add up, modulo 2⁶⁴."""
    words = np.ascontiguousarray(array).reshape(-1).view(np.uint64)
    start = first * (len(words) // max(len(array), 1))
    odd = 2 * np.arange(start, start + len(words), dtype=np.uint64) + np.uint64(1)
    return int(((words ^ (words >> np.uint64(32))) * odd).sum())


def _added(comm: Any, sums: Mapping[str, int]) -> dict[str, str]:
    parts = comm.allgather(sums)
    return {key: f"{sum(part[key] for part in parts) % 2**64:016x}" for key in sums}


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = os.strerror(code) if (code := getattr(error, "errno", None)) else error
        raise InputError(f"cannot write the fields in {path.parent}: {cause}") from error


def write_fields(path: Path, name: str, cells: Cells, comm: Any) -> dict[str, Any]:
    """Write at `path` the file that will be called `name`, and return its index. Collective."""
    counts = comm.allgather(len(cells.vertices))
    first, total = sum(counts[: comm.rank]), sum(counts)
    view = View(cells, total)
    pieces = {"geometry": cells.geometry, **cells.fields}
    exact = {"vertices": cells.vertices} | {f"{key}/values": piece.values for key, piece in pieces.items()}

    def rows(part: slice) -> dict[str, Array]:
        own = {f"fehomog/{key}": array[part] for key, array in exact.items()}
        return own | view.arrays(part, first + part.start)

    def lay_out(sample: Mapping[str, Array]) -> dict[str, int]:
        """Where each dataset's rows start, given those of one cell."""
        starts = {}
        with _writing(path), h5py.File(path, "w-", locking=False) as file:
            file.attrs.update(format=FORMAT, version=VERSION, name=name)
            view.describe(file)
            for key, piece in pieces.items():
                file[f"fehomog/{key}/nodes"] = piece.nodes
            for key, array in sample.items():
                leading = int(key == "VTKHDF/Offsets")  # starts with a zero that belongs to no cell
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                shape = (total * len(array) + leading, *array.shape[1:])
                dataset = file.create_dataset(key, shape, array.dtype, dcpl=early, fill_time="never")
                starts[key] = (dataset.id.get_offset() or 0) + leading * array.itemsize
            file["VTKHDF/Offsets"][0] = 0
        return starts

    holder = counts.index(max(counts))
    with together(comm):
        sample = rows(slice(0, 1)) if comm.rank == holder else {}
    sample = comm.bcast(sample, root=holder)
    starts = on_root(comm, lambda: lay_out(sample))
    with together(comm), _writing(path), path.open("r+b") as file:
        for part in batches(len(cells.vertices), view.size):
            for key, array in rows(part).items():
                file.seek(starts[key] + (first + part.start) * sample[key].nbytes)
                file.write(array.tobytes())
        file.flush()
        os.fsync(file.fileno())
    sums = {key: _checksum(array, first) for key, array in exact.items()}
    sums |= {f"{key}/nodes": _checksum(piece.nodes, 0) * (comm.rank == 0) for key, piece in pieces.items()}
    elements = {key: {item: getattr(piece, item) for item in _ELEMENT} for key, piece in pieces.items()}
    return {"file": name, "cells": total, "elements": elements, "checksums": _added(comm, sums)}


def read_fields(directory: Path, index: Mapping[str, Any], names: Iterable[str], comm: Any) -> Cells:
    """This rank's share of the cells, with the fields `names`. Collective."""
    path = directory / index["file"]
    sums, pieces = {}, {}
    with together(comm):
        if not path.is_file():
            raise InputError(f"{path}: is missing; if a later run has replaced it, load the directory again")
        try:
            with h5py.File(path, "r", locking=False) as file:
                if (version := file.attrs["version"]) > VERSION:
                    raise InputError(
                        f"{path}: has format version {version},"
                        f" and this fehomog reads up to {VERSION}; upgrade it"
                    )
                mine = share(index["cells"], comm.rank, comm.size)
                vertices = file["fehomog/vertices"][mine.start : mine.stop]
                sums["vertices"] = _checksum(vertices, mine.start)
                for key in ("geometry", *names):
                    group = file["fehomog"][key]
                    nodes, values = group["nodes"][:], group["values"][mine.start : mine.stop]
                    pieces[key] = Piecewise(**index["elements"][key], nodes=nodes, values=values)
                    pieces[key].weights(nodes[:1])  # fails unless the degree and the nodes belong together
                    sums[f"{key}/values"] = _checksum(values, mine.start)
                    sums[f"{key}/nodes"] = _checksum(nodes, 0) * (comm.rank == 0)
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{path}: not a {FORMAT} file, or a damaged one ({error})") from None
    for key, found in _added(comm, sums).items():
        if found != index["checksums"].get(key):
            raise InputError(
                f"{path}: is damaged, or belongs to another result: the checksum of {key} is wrong"
            )
    return Cells(vertices, pieces.pop("geometry"), pieces)


def is_field_file(path: Path) -> bool:
    """Whether fehomog wrote this file, under this very name."""
    if path.is_symlink() or not path.is_file():
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(file.attrs["format"] == FORMAT and file.attrs["name"] == path.name)
    except (OSError, KeyError, ValueError, RuntimeError):
        return False
