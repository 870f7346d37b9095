"""NRRD, MRC, NIfTI and MetaImage, each through the usual library of its field."""

import bz2
import gzip
import io
import math
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.images.volume import Request, Volume, arranged, check_size, directed, unpacked
from fehomog.readers.text import check_bytes, importing
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_PACKED: dict[str, Any] = {"gzip": gzip.open, "gz": gzip.open, "bzip2": bz2.open, "bz2": bz2.open}
_REST = 2**16  # bytes to read after the voxels, since a packed file's checksum is tested only at its end
_SPATIAL = ("domain", "space", "???", "none")


def read_nrrd(path: Path, request: Request) -> Volume:
    with importing("NRRD"):
        import nrrd
    request.no_key()
    with path.open("rb") as stream:
        if not re.match(rb"NRRD\d+ *\r?\n", stream.peek(16)):
            raise InputError("its first line must be like NRRD0005, in ASCII and with no byte-order mark")
        header = {
            key.replace(" ", "") if key in ("data file", "byte skip", "line skip") else key: value
            for key, value in nrrd.read_header(stream).items()
        }
        start = stream.tell()
    sizes = header["sizes"].tolist()
    steps = np.array(header.get("space directions", np.eye(len(sizes))), dtype=float)
    kinds = header.get("kinds", ["domain"] * len(sizes))
    spatial = np.isfinite(steps).all(axis=1) & np.isin(kinds, _SPATIAL)
    if math.prod(header["sizes"][~spatial].tolist()) > 1:
        raise InputError(f"its axes are of the kinds {', '.join(kinds)}; save one number for each voxel")
    dtype = nrrd.reader._determine_datatype(header)
    request.check(shape := header["sizes"][spatial].tolist(), dtype)
    if "datafile" in header:
        name, start = header.pop("datafile"), 0
        if not (path := path.parent / name).is_file():
            raise InputError(f"its data are in {name}, which must be one file beside it, and is missing")
    with path.open("rb") as stream:
        stream.seek(start)
        if opener := _PACKED.get(header["encoding"]):  # pynrrd would unpack any amount
            for _ in range(header.pop("lineskip", 0)):
                stream.readline()
            with opener(stream) as packed:
                packed.seek(max(header.get("byteskip", 0), 0))
                stored = np.frombuffer(unpacked(packed, math.prod(sizes) * dtype.itemsize), dtype)
        else:
            if path.stat().st_size > 2 * math.prod(sizes) * dtype.itemsize:
                check_bytes(path)
            stored = nrrd.read_data(header, stream, index_order="C")
    spacings = np.array(header.get("spacings", [np.nan] * len(sizes)))[spatial]
    volume = arranged(stored.reshape(shape[::-1]), "NRRD", request, "xyz"[: len(shape)][::-1])
    return directed(volume, steps[spatial] if "space directions" in header else np.diag(spacings))


def read_mrc(path: Path, request: Request) -> Volume:
    with importing("MRC"):
        from mrcfile.mrcinterpreter import MrcInterpreter
    request.no_key()
    opener = _PACKED.get(path.suffix.lower()[1:], io.open)
    # Older writers leave out stamps, of which a permissive reader only warns.
    with opener(path, "rb") as stream, warnings.catch_warnings(action="ignore"):
        header = MrcInterpreter(stream, permissive=True, header_only=True).header
        check_size([int(header[name]) for name in ("nx", "ny", "nz")])
        stream.seek(0)
        stored = MrcInterpreter(stream, permissive=True).data
        stream.read(_REST)
    if stored is None:
        raise ValueError(f"it lacks the voxels that it announces, in mode {header.mode}")
    request.check(stored.shape, stored.dtype)
    if header.mode == 0 and header.dmax > 127:  # IMOD's bytes have no sign
        stored = stored.view(np.uint8)
    order = "".join(" xyz"[header[name]] for name in ("maps", "mapr", "mapc")[-stored.ndim :])
    order = order if sorted(order) == list("xyz"[: stored.ndim]) else "zyx"[-stored.ndim :]
    spacing = [header.cella[x] / np.float32(max(header["m" + x], 1)) for x in "xyz"]
    return arranged(stored, "MRC", request, order, spacing)


def read_nifti(path: Path, request: Request) -> Volume:
    with importing("NIfTI"):
        import nibabel
    request.no_key()
    image: Any = nibabel.load(path)
    shape = image.shape[:3] if math.prod(image.shape[3:]) == 1 else image.shape
    Request().check(shape, image.get_data_dtype())
    if opener := _PACKED.get(path.suffix.lower()[1:]):
        with opener(path) as stream:
            values = np.asanyarray(image.from_stream(stream).dataobj)
            stream.read(_REST)
    else:
        values = np.asanyarray(image.dataobj)
    volume = arranged(
        values.reshape(shape, order="F").T,
        "NIfTI",
        request,
        "xyz"[: len(shape)][::-1],
        image.header.get_zooms(),
    )
    placed = any(image.header.get(name) for name in ("sform_code", "qform_code"))
    return directed(volume, image.affine[:3, :3].T) if placed else volume


def read_metaimage(path: Path, request: Request) -> Volume:
    """Through ITK. The reader of VTK transposes the directions, and misreads long integers."""
    with importing("MetaImage"):
        import SimpleITK
    request.no_key()
    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        if reader.GetNumberOfComponents() > 1:
            raise InputError("it has several channels; save one number for each voxel")
        Request().check(shape := reader.GetSize(), float)
        stored = SimpleITK.GetArrayFromImage(reader.Execute())
    except RuntimeError:
        raise ValueError("its header is unsound, or its data are incomplete or missing") from None
    _check_packing(path, stored)
    steps = (np.reshape(reader.GetDirection(), (len(shape), -1)) * reader.GetSpacing()).T
    return directed(arranged(stored, "MetaImage", request, "zyx"[-len(shape) :]), steps)


def _check_packing(path: Path, stored: Array) -> None:
    """Where ITK fails to unpack the voxels it returns whatever was in memory."""
    with path.open("rb") as stream:
        header = stream.read(2**16)
    found = re.search(rb"(?is)CompressedData\s*=\s*[t1].*?ElementDataFile\s*=\s*([^\r\n]*)\r?\n?", header)
    if not found:
        return
    local = (name := found[1].decode().strip()).upper() == "LOCAL"
    with (path if local else path.parent / name).open("rb") as stream:
        stream.seek(found.end() * local)
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # zlib or gzip
        data = unpacker.decompress(stream.read(2 * stored.nbytes + 1024), stored.nbytes + 1)
    if not unpacker.eof or data not in (stored.tobytes(), stored.byteswap().tobytes()):
        raise ValueError("its voxels do not unpack; is CompressedDataSize right?")
