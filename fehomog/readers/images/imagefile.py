"""Reading pixels of any known format into one `Volume`."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from fehomog.readers.datasets import is_dataset
from fehomog.readers.formats import MESH_ENDINGS
from fehomog.readers.images.arrays import from_array
from fehomog.readers.images.picture import Picture
from fehomog.readers.images.pillow import from_pillow, read_picture
from fehomog.readers.images.slices import slice_files, stacked
from fehomog.readers.images.volume import Request, Volume, check_size
from fehomog.readers.text import blaming, reading
from fehomog.support.errors import InputError

# The reader, the first bytes, and the endings. The bytes count first.
_FORMATS: tuple[tuple[str, tuple[bytes, ...], str], ...] = (
    ("arrays.read_npy", (b"\x93NUMPY",), "npy"),
    ("arrays.read_npz", (b"PK\3\4", b"PK\5\6"), "npz"),
    ("arrays.read_raw", (), "raw raw.gz bin bin.gz"),
    ("arrays.read_grid", (), "csv tsv txt dat asc"),
    ("hdf5.read_hdf5", (b"\x89HDF",), "h5 hdf5 hdf dream3d"),
    ("hdf5.read_matlab", (b"MATLAB",), "mat"),
    ("medical.read_nrrd", (b"NRRD",), "nrrd nhdr"),
    ("medical.read_mrc", (), "mrc mrc.gz mrc.bz2 map map.gz rec ccp4"),
    ("medical.read_nifti", (), "nii nii.gz hdr img"),
    ("tiff.read_tiff", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ""),
    ("vtkimage.read_vtk_image", (), "vti vtr vtk"),
    ("medical.read_metaimage", (), "mha mhd"),
)


@contextmanager
def image_of(key: str, source: Any, request: Request) -> Iterator[Volume]:
    """Give the pixels of a file, of slices, or of an object. Errors in the block get its name."""
    with blaming(key):
        slices = slice_files(source)
        if slices is None and not isinstance(source, str | os.PathLike):
            yield _volume(_in_memory(source, request), request)
            return
    files, warnings = slices or ([source], [])
    parts: list[Picture | Volume] = []
    for file in files:
        with reading(key, file) as path:
            parts.append(part := _read(path, request))
            if len(files) == 1:
                yield _volume(part, request)
                return
            size = part.values.shape if isinstance(part, Volume) else part.colours.shape[:3]
            check_size([*size, len(files)])
    with blaming(key):
        volume = stacked(parts, files, request)
        parts.clear()
        volume.warnings += warnings
        yield volume


def _volume(part: Picture | Volume, request: Request) -> Volume:
    return part.volume(request) if isinstance(part, Picture) else part


def _in_memory(source: Any, request: Request) -> Picture | Volume:
    _no_raw_options(request)
    if is_dataset(source):
        from fehomog.readers.images.vtkimage import from_dataset

        return from_dataset(source, request)
    request.no_key()
    return from_pillow(source) if hasattr(source, "getbands") else from_array(source, request)


def _read(path: Path, request: Request) -> Picture | Volume:
    with path.open("rb") as stream:
        start = stream.read(8)
    ending = "".join(re.findall(r"\.(\w+(?:\.gz|\.bz2)?)$", path.name.lower()))
    named = [reader for reader, _, endings in _FORMATS if ending in endings.split()]
    marked = [reader for reader, starts, _ in _FORMATS if start.startswith(starts)]
    bare = request.shape is not None or request.dtype is not None
    if bare and (
        named == ["arrays.read_raw"] or not (marked or start.startswith((b"\x89PNG", b"\xff\xd8\xff")))
    ):
        marked = ["arrays.read_raw"]
    else:
        _no_raw_options(request)
    if ending in MESH_ENDINGS and not named:
        raise InputError("it is a mesh; give it as `mesh`")
    if not marked and not named:
        request.no_key()
        return read_picture(path)
    module, name = (marked or named)[0].split(".")
    if module == "tiff":
        request.no_key()
    return getattr(import_module(f"{__package__}.{module}"), name)(path, request)


def _no_raw_options(request: Request) -> None:
    if request.shape is not None or request.dtype is not None:
        raise InputError("`shape` and `dtype` apply only to raw files, which have no header")
