"""A volume from one file for each slice."""

import glob
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.readers.images.picture import Picture
from fehomog.readers.images.volume import Request, Volume
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_PICTURES = (
    ".png",
    ".tif",
    ".tiff",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".gif",
    ".pbm",
    ".pgm",
    ".ppm",
    ".pnm",
    ".webp",
)


def natural(path: str | os.PathLike[str]) -> list[Any]:
    """Sorts slice2 before slice10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path).casefold()))]


def slice_files(source: Any) -> tuple[list[Path], list[str]] | None:
    """The files and the warnings, if `source` is a folder, a pattern or a list of files."""
    if isinstance(source, list | tuple) and source and all(isinstance(s, str | os.PathLike) for s in source):
        ordered = list(source) == sorted(source, key=natural)
        note = "the slices are stacked as listed, not in the order of their names; a pattern would sort them"
        return list(map(Path, source)), [note] * (not ordered)
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        files = [file for file in path.iterdir() if file.suffix.lower() in _PICTURES and file.name[0] != "."]
    elif not os.path.exists(path) and re.search(r"[*?[]", path.name):
        files = list(map(Path, glob.glob(os.path.join(glob.escape(str(path.parent)), path.name))))
    else:
        return None
    if not files:
        cause = "is not a file, and as a folder holds no pictures" if path.is_dir() else "no file matches"
        raise InputError(f"{source}: {cause}")
    files.sort(key=lambda file: (natural(file), file))
    keys = [natural(file.name) for file in files]
    if odd := [file for file, key in zip(files, keys, strict=True) if key[::2] != keys[0][::2]]:
        return files, [f"{files[0].name} and {odd[0].name} are not named alike, yet both are taken as slices"]
    if len(set(np.diff([key[-2] for key in keys if len(key) > 1]))) > 1:
        return files, ["the numbers of the slices have gaps; is one missing?"]
    return files, []


def stacked(parts: list[Any], names: list[Path], request: Request) -> Volume:
    """Pictures, or arrays with two axes, one after another along y3."""

    def kind(part: Picture | Volume) -> tuple[Any, ...]:
        if isinstance(part, Volume):
            return part.values.shape
        return (*part.upright(part.colours).shape[:3], part.white, part.colours.dtype.newbyteorder("="))

    first = parts[0]
    for part, name in zip(parts, names, strict=True):
        if kind(part) != kind(first):
            raise InputError(
                f"{name.name} differs from {names[0].name} in size or type, so they make no stack"
            )
    origin = f"{first.origin}, {len(parts)} slices from {names[0].name} to {names[-1].name}"
    warnings = list(dict.fromkeys(line for part in parts for line in part.warnings))
    if isinstance(first, Volume):
        if first.values.ndim != 2:
            raise InputError(f"{names[0].name} has {first.values.ndim} axes, and a slice has two")
        values = np.stack([part.values for part in parts], axis=-1)
        return Volume(values, origin, f"{first.axes}; slices along y3", None, warnings)
    colours = _joined([part.upright(part.colours) for part in parts], first.white)
    stored = None
    if any(part.stored is not None for part in parts):
        stored = _joined([p.upright(p.colours if p.stored is None else p.stored) for p in parts], first.white)
    doubt, mask = max(part.doubt for part in parts), all(part.mask for part in parts)
    whole = Picture(origin, colours, first.white, stored, 1, doubt, mask, warnings, first.unused_spacing)
    return whole.volume(request)


def _joined(parts: list[Array], white: float) -> Array:
    """Writers save a slice that happens to be grey or opaque with fewer channels."""
    if len({part.shape[-1] for part in parts}) > 1:
        parts = [
            part if part.shape[-1] % 2 == 0 else np.insert(part, part.shape[-1], white, axis=-1)
            for part in parts
        ]
        parts = [part if part.shape[-1] == 4 else part[..., [0, 0, 0, 1]] for part in parts]
    return np.concatenate(parts)
