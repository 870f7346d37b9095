"""To data that JSON can hold, and back."""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeAliasType, Union, get_args, get_origin, get_type_hints

import numpy as np

from fehomog.support.checks import Array

_hints = cache(get_type_hints)


def plain(value: Any) -> Any:
    """`value` as data that JSON can hold. NaN and infinity become None.

    Of a dataclass it keeps the fields that are not marked `repr=False`.
    """
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.repr}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def restored(kind: Any, data: Any, **hidden: Any) -> Any:
    """The value of the type `kind` that `plain` turned into `data`. A KeyError names a missing field.

    A dataclass gets the fields that are not in `data` from `hidden`, from their defaults, or as None.
    """
    origin, parts = get_origin(kind), get_args(kind)
    if kind is Array:
        array = np.array(data)
        return array if array.dtype == bool else array.astype(float)
    if isinstance(kind, TypeAliasType):
        return restored(kind.__value__, data)
    if origin in (UnionType, Union):
        first, *others = (part for part in parts if part is not NoneType)
        return data if data is None or others else restored(first, data)
    if is_dataclass(kind) and isinstance(kind, type):
        for f in fields(kind):
            hint = _hints(kind)[f.name]
            if f.repr and f.name in data:
                hidden[f.name] = restored(hint, data[f.name])
            elif f.repr and f.default is f.default_factory is MISSING:
                hidden[f.name] = None if NoneType in get_args(hint) else data[f.name]
        return kind(**hidden)
    if origin is dict:
        numbered = int in (parts[0], *get_args(parts[0]))
        keys = (int(key) if numbered and key.lstrip("-").isdigit() else key for key in dict(data))
        return {key: restored(parts[1], item) for key, item in zip(keys, dict(data).values(), strict=True)}
    if origin in (list, tuple):
        return origin(restored(parts[0], item) for item in data)
    if kind in (bool, int, str) and not isinstance(data, kind):
        raise TypeError(f"expected {kind.__name__}, got {data!r}")
    return float("nan" if data is None else data) if kind is float else data
