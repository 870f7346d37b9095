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
from fehomog.readers.images.pillow import SIGNATURES, from_pillow
from fehomog.readers.images.slices import slice_files, stacked
from fehomog.readers.images.volume import Request, Volume, check_size
from fehomog.readers.text import blaming, reading
from fehomog.support.errors import InputError

_RAW, _PICTURE = "arrays.read_raw", "pillow.read_picture"
# The reader, the first bytes, and the endings. The bytes count first.
_FORMATS: tuple[tuple[str, tuple[bytes, ...], str], ...] = (
    ("arrays.read_npy", (b"\x93NUMPY",), "npy"),
    ("arrays.read_npz", (b"PK\3\4", b"PK\5\6"), "npz"),
    (_RAW, (), "raw raw.gz bin bin.gz"),
    ("arrays.read_grid", (), "csv tsv txt dat asc"),
    ("hdf5.read_hdf5", (b"\x89HDF",), "h5 hdf5 hdf dream3d"),
    ("hdf5.read_matlab", (b"MATLAB",), "mat"),
    ("medical.read_nrrd", (b"NRRD",), "nrrd nhdr"),
    ("medical.read_mrc", (), "mrc mrc.gz mrc.bz2 map map.gz rec ccp4"),
    ("medical.read_nifti", (), "nii nii.gz hdr img"),
    (_PICTURE, SIGNATURES, ""),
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
    if bare and (not marked or named == [_RAW]):  # raw data may begin like anything
        marked = [_RAW]
    else:
        _no_raw_options(request)
    if ending in MESH_ENDINGS and not marked:
        raise InputError("it is a mesh; give it as `mesh`")
    module, name = [*marked, *named, _PICTURE][0].split(".")
    return getattr(import_module(f"{__package__}.{module}"), name)(path, request)


def _no_raw_options(request: Request) -> None:
    if request.shape is not None or request.dtype is not None:
        raise InputError("`shape` and `dtype` apply only to raw files, which have no header")
