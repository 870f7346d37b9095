"""From the values of pixels to phases. It works in slabs, so that no wide copy of a volume is made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fehomog.readers.images.volume import Volume
from fehomog.readers.text import is_whole
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

MAX_GREYS = 16
MAX_LABELS = 2**20
_SLAB = 2**20  # pixels


@dataclass(frozen=True)
class Segments:
    tiles: Array
    phases: Array
    rule: str  # how the phases came from the values
    numbering: str = ""  # what to say when a table does not fit the phases
    warning: str = ""


def _slabs(values: Array) -> Iterator[tuple[slice, ...]]:
    """Indices that go through the array as it lies in memory."""
    axis = int(np.argmax(np.abs(values.strides) * (np.array(values.shape) > 1)))
    step = max(1, _SLAB * values.shape[axis] // values.size)
    return ((*[slice(None)] * axis, slice(k, k + step)) for k in range(0, values.shape[axis], step))


def _mapped(values: Array, phases: Array, function: Callable[[Array], Array]) -> Array:
    largest = max(-int(phases[0]), int(phases[-1]))
    tiles = np.empty(values.shape, np.min_scalar_type(-largest - 1))
    for slab in _slabs(values):
        tiles[slab] = function(values[slab])
    tiles.flags.writeable = False
    return tiles


def counts(tiles: Array, phases: Array) -> Array:
    """The number of pixels in each phase."""
    dense = phases[0] >= 0 and phases[-1] <= 2 * MAX_LABELS
    parts = (
        tiles[slab].ravel() if dense else np.searchsorted(phases, tiles[slab].ravel())
        for slab in _slabs(tiles)
    )
    total = np.zeros(int(phases[-1]) + 1 if dense else len(phases), dtype=np.int64)
    for part in parts:
        total += np.bincount(part, minlength=len(total))
    return total[phases] if dense else total


def _levels(values: Array, low: float, high: float) -> Array:
    """The values that occur, or some of them if there are more than MAX_LABELS."""
    if values.dtype.kind != "f" and low >= 0 and high <= 2 * MAX_LABELS:
        seen = np.zeros(int(high) + 1, dtype=bool)
        for slab in _slabs(values):
            seen[values[slab].ravel("K").astype(np.intp)] = True
        return np.flatnonzero(seen)
    levels = np.empty(0, values.dtype)
    for slab in _slabs(values):
        if len(levels := np.union1d(levels, values[slab])) > MAX_LABELS:
            break
    return levels


def segment(volume: Volume, cuts: Array | None, labels: bool | None) -> Segments:
    values = volume.values
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        index = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        raise InputError(f"pixels must be finite, but pixel {tuple(map(int, index))} is {values[index]}")
    span = f"from {low:g} to {high:g}"
    if cuts is not None:
        if (low > cuts).sum() == (high > cuts).sum():
            raise InputError(f"threshold: it puts every pixel in one phase, since the values run {span}")
        phases = np.arange(len(cuts) + 1)
        tiles = _mapped(
            values, phases, lambda part: sum((part > cut for cut in cuts), np.zeros((), np.int32))
        )
        rule = f"the number of thresholds that a pixel exceeds; the values run {span}"
        return Segments(tiles, phases, rule, warning=_units(volume, cuts, low, high))
    levels = _levels(values, low, high)
    advice = f"{span}; set `threshold` to a number between them, or to a list, to divide it into phases"
    if volume.colours is None:
        return _labelled(values, levels, advice)
    if len(levels) <= MAX_GREYS:
        return _ranked(volume, volume.colours, levels)
    # Grains are counted from 0 or 1 and leave few gaps, which no scan of more than 8 bits does.
    if labels is None and len(levels) > max(256, 0.9 * high) and low in (0, 1) and is_whole(levels):
        warning = (
            f"its {len(levels)} values are read as labels; set `labels` to true to confirm, or `threshold`"
        )
        return replace(_labelled(values, levels, advice), warning=warning)
    raise InputError(f"it has {len(levels)} grey levels, {advice}, or `labels` if they number grains")


def _labelled(values: Array, levels: Array, advice: str) -> Segments:
    if levels.dtype.kind == "f" and (levels != np.rint(levels)).any():
        raise InputError(f"its values are not all whole numbers, and run {advice}")
    if len(levels) > MAX_LABELS or np.abs(levels.astype(float)).max() > 2**53:
        raise InputError(
            f"its values are too large for phases, or past the limit of {MAX_LABELS:,}: {advice}"
        )
    phases = levels.astype(np.int64)
    return Segments(_mapped(values, phases, lambda part: part), phases, "the stored values")


def _ranked(volume: Volume, colours: Array, levels: Array) -> Segments:
    for level in levels if colours.shape[-1] > 1 else ():
        alike = colours[volume.values == level]
        if len(others := alike[(alike != alike[0]).any(axis=1)]):
            raise InputError(
                f"the colours {tuple(alike[0].tolist())} and {tuple(others[0].tolist())} are the same grey,"
                " so their phases have no order; recolour one (transparent counts as white), or set `labels`"
            )
    phases = np.arange(len(levels))
    tiles = _mapped(volume.values, phases, lambda part: np.searchsorted(levels, part))
    rule = f"0, 1, … for the greys {', '.join(f'{level:g}' for level in levels.tolist())}"
    numbering = (
        "" if (levels == phases).all() else f"the phases are {rule}, unless `labels` or `threshold` is set"
    )
    lossy = "JPEG" in volume.origin and len(levels) > 2
    warning = "JPEG rings around edges, which makes phases of its own; set `threshold`" * lossy
    return Segments(tiles, phases, rule, numbering, warning)


def _units(volume: Volume, cuts: Array, low: float, high: float) -> str:
    """A warning, if the threshold of a picture seems to be meant as a fraction of white."""
    if volume.colours is None or high <= MAX_GREYS or not 0 < cuts[0] < 1:
        return ""
    if "JPEG" not in volume.origin and len(_levels(volume.values, low, high)) <= 2:
        return ""
    return (
        f"`threshold` is in the file's own units, which run from {low:g} to {high:g}, so at {cuts[0]:g}"
        f" all but the darkest pixels are in one phase; the middle is {(low + high) / 2:g}"
    )
