"""Arrays of pixels from .npy, .npz and HDF5 files, with their size checked before they are loaded."""

import math
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from fehomog.support.checks import MAX_TILES, Array
from fehomog.support.errors import InputError, suggest


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_TILES:
        raise InputError(f"its {' × '.join(map(str, shape))} pixels are past the limit of {MAX_TILES:,}")


def check_array(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"expected booleans or real numbers, got {dtype}")
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(f"expected an array with 1, 2 or 3 axes that is not empty, got shape {tuple(shape)}")
    check_size(shape)


def read_npy(path: Path) -> Array:
    with path.open("rb") as stream:
        return _array(stream)


def read_npz(path: Path, key: str | None) -> Array:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        with archive.open(_chosen(key, names) + ".npy") as stream:
            return _array(stream)


def read_hdf5(path: Path, key: str | None) -> Array:
    from fehomog.support.hdf5 import h5py

    with h5py.File(path, "r", locking=False) as store:
        names: list[str] = []
        store.visit(names.append)
        arrays = [name for name in names if isinstance(store[name], h5py.Dataset) and store[name].shape]
        data = store[_chosen(key and key.strip("/"), arrays)]
        check_array(data.shape, data.dtype)
        return data[()]


def _array(stream: IO[bytes]) -> Array:
    form = np.lib.format
    header = form.read_array_header_1_0 if form.read_magic(stream) == (1, 0) else form.read_array_header_2_0
    shape, _, dtype = header(stream)
    check_array(shape, dtype)
    stream.seek(0)
    return form.read_array(stream, allow_pickle=False)


def _chosen(key: str | None, names: Collection[str]) -> str:
    if not names:
        raise InputError("it holds no array")
    if key is None and len(names) > 1:
        raise InputError(f"it holds several arrays; set `key` to one of {', '.join(list(names)[:20])}")
    if key is not None and key not in names:
        raise InputError(f"key: it has no array {key!r}; {suggest(key, names)}")
    return next(iter(names)) if key is None else key
