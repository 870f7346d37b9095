"""HDF5 with what writers say about its axes, DREAM.3D, and MATLAB, whose version 7.3 is HDF5."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.images.volume import Request, Volume, arranged, is_order
from fehomog.readers.text import chosen
from fehomog.support.errors import InputError
from fehomog.support.hdf5 import h5py

_NUMERIC = ("double", "single", "logical", *(f"{sign}int{8 << k}" for sign in ("", "u") for k in range(4)))


def read_hdf5(path: Path, request: Request) -> Volume:
    with h5py.File(path, "r", locking=False) as store:
        names: list[str] = []
        store.visit(names.append)
        arrays = {
            name: data for name in names if isinstance(data := store[name], h5py.Dataset) and data.shape
        }
        if any(map(_geometry, arrays.values())):
            return _dream3d(arrays, request)
        data = arrays[name := chosen(request.key, arrays)]
        shape = data.shape[:3] if data.shape[3:] == (1,) else data.shape
        request.check(shape, data.dtype)
        order = _order(data, len(shape) - 2 * (len(shape) > 3))
        volume = arranged(data[()].reshape(shape), f"HDF5, array {name}", request, order)
        if np.ptp(sizes := data.attrs.get("element_size_um", 1)):
            volume.unused_spacing = f"element_size_um = {np.ravel(sizes).tolist()}, in the order z, y, x"
        return volume


def _text(value: Any) -> str:
    return "".join(part.decode() if isinstance(part, bytes) else str(part) for part in np.ravel(value))


def _order(data: Any, dim: int) -> str | None:
    """The axes by the attribute of FANS, by HDF5's own labels, or by the attributes of ilastik and others."""
    for owner in (data, data.parent):
        if "permute_order" in owner.attrs:
            order = _text(owner.attrs["permute_order"]).strip().lower().replace("z", "z" * (dim == 3))
            if not is_order(order, dim):
                raise InputError(f"its permute_order, {order!r}, is no order of its {dim} axes")
            return order
    orders = [_text(data.attrs.get(name, "")) for name in ("DIMENSION_LABELS", "axes", "axis_order")]
    if (tags := _text(data.attrs.get("axistags", ""))).startswith("{"):
        orders.append("".join(axis["key"] for axis in json.loads(tags)["axes"]))
    return next((order for text in orders if is_order(order := text.lower().rstrip("c"), dim)), None)


def _geometry(data: Any) -> Any:
    """The spacing, if `data` has a value at each voxel of a DREAM.3D image: version 8, or else 7."""
    container = data.parent.parent
    for owner, prefix in ((container.attrs, "_"), (container, "_SIMPL_GEOMETRY/")):
        if all(prefix + name in owner for name in ("DIMENSIONS", "SPACING")):
            size, spacing = (owner[prefix + name][:].tolist() for name in ("DIMENSIONS", "SPACING"))
            return spacing if list(data.shape[2::-1]) == size else None
    return None


def _dream3d(arrays: dict[str, Any], request: Request) -> Volume:
    names = [
        name
        for name, data in arrays.items()
        if _geometry(data) and data.shape[3:] in ((), (1,))
        if request.key or not request.whole or data.dtype.kind != "f"
    ]
    data = arrays[name := chosen(request.key, names)]
    request.check(data.shape[:3], data.dtype)
    values = data[()].reshape(data.shape[:3])
    return arranged(values, f"DREAM.3D, array {name}", request, "zyx", _geometry(data))


def read_matlab(path: Path, request: Request) -> Volume:
    """A(i, j, k) is the pixel i along x, as in any array. A lone number is no image."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as store:
            names: list[str] = []
            store.visit(names.append)
            names = [
                name
                for name in names
                if isinstance(data := store[name], h5py.Dataset) and data.size > 1 and name[0] != "#"
                if _text(data.attrs.get("MATLAB_class", "")) in _NUMERIC and "MATLAB_empty" not in data.attrs
            ]
            data = store[name := chosen(request.key, names)]
            request.check(data.shape[::-1], data.dtype)
            values = data[()].T
    else:
        from scipy.io import loadmat, whosmat

        shapes = {name: size for name, size, kind in whosmat(path) if kind in _NUMERIC and max(size) > 1}
        request.check(shapes[name := chosen(request.key, shapes)], float)
        values = loadmat(path, variable_names=[name])[name]
        request.check(values.shape, values.dtype)
    vector = values.ndim == 2 and 1 in values.shape and not request.axes  # MATLAB has no array with one axis
    return arranged(values.ravel() if vector else values, f"MATLAB, variable {name}", request)
