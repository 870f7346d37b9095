"""Arrays with little or no header: NumPy's files, raw bytes, and grids of text."""

import gzip
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from fehomog.readers.formats import refuse_foreign
from fehomog.readers.images.volume import Request, Volume, arranged, unpacked
from fehomog.readers.sheet import read_sheet
from fehomog.readers.text import chosen
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


def from_array(source: Any, request: Request) -> Volume:
    request.no_key()
    if np.ma.is_masked(source):
        raise InputError("masked pixels have no phase; fill them with a phase of their own")
    try:
        array = np.asarray(source)
    except ValueError:
        raise InputError("its rows have different lengths") from None
    request.check(array.shape, array.dtype)
    return arranged(array, "an array", request)


def read_npy(path: Path, request: Request) -> Volume:
    request.no_key()
    with path.open("rb") as stream:
        _check_header(stream, request)
    return arranged(np.load(path, mmap_mode="r"), "NumPy", request)


def read_npz(path: Path, request: Request) -> Volume:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            refuse_foreign(path)
        with archive.open((name := chosen(request.key, names)) + ".npy") as stream:
            _check_header(stream, request)
            stream.seek(0)
            return arranged(np.lib.format.read_array(stream), f"NumPy, array {name}", request)


def _check_header(stream: IO[bytes], request: Request) -> None:
    form = np.lib.format
    header = form.read_array_header_1_0 if form.read_magic(stream) == (1, 0) else form.read_array_header_2_0
    shape, _, dtype = header(stream)
    request.check(shape, dtype)


def read_raw(path: Path, request: Request) -> Volume:
    request.no_key()
    shape, dtype, offset = request.shape, request.dtype, request.offset
    if shape is None or dtype is None:
        raise InputError(
            'raw data have no header; set `shape` and `dtype`, such as shape = [64, 64, 32], dtype = "uint8"'
        )
    request.check(shape, dtype)
    size = math.prod(shape) * dtype.itemsize
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as stream:
            stream.seek(offset)
            values = np.frombuffer(unpacked(stream, size), dtype).reshape(shape)
    elif (found := path.stat().st_size - offset) != size:
        raise InputError(
            f"its shape and type call for {size:,} bytes, but it has {found:,};"
            " check `shape`, `dtype` and `offset`"
        )
    else:
        values = np.memmap(path, dtype, "r", offset, shape)
    volume = arranged(values, f"raw {dtype}", request)
    return _doubted(volume, request, "the last axis of `shape` varies fastest, and the first is read as x")


def read_grid(path: Path, request: Request) -> Volume:
    request.no_key()
    sheet = read_sheet(path)
    if [name.lower() for name in sheet.header[:2]] in (["x", "y"], ["i", "j"], ["y1", "y2"]):
        raise InputError("it is a list of points; arrange the values as a grid, with one cell for each pixel")
    if (
        sheet.cells
        and not sheet.cells[0][0]
        and _counts(sheet.values[0, 1:])
        and _counts(sheet.values[1:, 0])
    ):
        sheet.values, sheet.cells, sheet.lines = sheet.values[1:], sheet.cells[1:], sheet.lines[1:]
        values = sheet.numbers(slice(1, None))  # pandas numbers the rows and the columns
    else:
        values = sheet.numbers(slice(int(sheet.header[:1] == [""]), None))
        if min(values.shape) > 2 and _counts(values[0]):
            sheet.warnings.append(
                "its first row counts the columns, yet is read as pixels; delete it if a header"
            )
    volume = arranged(values.ravel() if 1 in values.shape and not request.axes else values, "text", request)
    volume.warnings += sheet.warnings
    return _doubted(volume, request, "x is read down the lines, and y along each")


def _counts(values: Array) -> bool:
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _doubted(volume: Volume, request: Request, reading: str) -> Volume:
    """Both orders of the axes are common in these formats."""
    if request.axes is None and 1 < (dim := volume.values.ndim) <= 3:
        usual = "xyz"[:dim]
        volume.warnings.append(
            f'the file does not state its axes: {reading}; set `axes` to "{usual}" to confirm that,'
            f' or to "{usual[::-1]}" if x varies fastest'
        )
    return volume
