"""Which row of a table belongs to which phase. Nothing here loops over a cell's phases."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fehomog.media.base import Meshed, Microstructure
from fehomog.media.phases.pixels import PixelGrid
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest

_UNKNOWN = np.iinfo(np.int64).min
_BATCH = 2**17


def phase_numbers(cell: Microstructure, dim: int) -> Any:
    """The phases, ascending: an array, or for pixels a range."""
    return cell.phases(dim) if isinstance(cell, PixelGrid) else np.array(cell.phases(dim))


def phase_batches(cell: Microstructure, dim: int) -> Iterator[Array]:
    """The phases, some at a time; with a phase for each pixel there may be millions."""
    phases = phase_numbers(cell, dim)
    for start in range(0, len(phases), _BATCH):
        part = phases[start : start + _BATCH]
        yield np.arange(part.start, part.stop) if isinstance(part, range) else part


def phase_text(cell: Microstructure, phase: int) -> str:
    """A phase as it is shown in messages."""
    if isinstance(cell, PixelGrid):
        return f"pixel {tuple(map(int, np.unravel_index(phase, cell.shape)))}"
    return f"phase {phase}" + "".join(f" ({name!r})" for name, k in cell.names.items() if k == phase)


def rows_of_phases(
    key: str, labels: Array | Sequence[str] | int, cell: Microstructure, dim: int
) -> tuple[Array, list[str]]:
    """The row of each phase, and warnings. `labels` is the phase of each row, or else the number of rows."""
    if not cell.describe():
        raise InputError(f"{key}: a table by phase needs a cell with phases: give a pattern, mesh or image")
    phases = phase_numbers(cell, dim)
    if isinstance(labels, int):
        if labels == len(phases) and (phases[0], phases[-1]) != (0, labels - 1):
            span = f"the phases {phases[0]} to {phases[-1]}"
            return np.arange(labels), [f"{key}: its {labels} rows are taken for {span}, in ascending order."]
        labels = np.arange(labels)
    numbers = labels if isinstance(labels, np.ndarray) else _numbers(labels, cell, phases)
    slots = np.searchsorted(phases, numbers).clip(max=len(phases) - 1)
    used = phases[slots] == numbers
    counts = np.bincount(slots[used], minlength=len(phases))
    if counts.max() > 1:
        raise InputError(f"{key}: {phase_text(cell, phases[counts.argmax()])} is given twice")
    missing, unused = phases[counts == 0], np.flatnonzero(~used)
    # A crop may lack phases. A pattern does not, and a mesh with one has most likely lost its groups.
    cropped = cell.given and not (isinstance(cell, Meshed) and len(phases) == 1)
    if not cell.names:
        cropped &= not (numbers == _UNKNOWN).any()
    hint = f"; {numbering}" if (numbering := getattr(cell, "numbering", "")) else ""
    if len(missing) or (len(unused) and not cropped):
        faults = [f"no value for {phase_text(cell, phase)}" for phase in missing[:5]]
        faults += [f"nor for {len(missing) - 5:,} more"] if len(missing) > 5 else []
        for text in (_plain(str(labels[row])) for row in unused[:1]):
            choices = [*map(str, phases[:20]), *cell.names][:40]
            faults.append(f"the cell has no phase {text!r}; {suggest(text, choices)}")
        raise InputError(f"{key}: " + "; ".join(faults) + hint)
    rows = np.empty(len(phases), dtype=np.intp)
    rows[slots[used]] = np.flatnonzero(used)
    listed = ", ".join(str(labels[row]) for row in unused[:5]) + (", …" if len(unused) > 5 else "")
    note = f"{key}: the table has unused rows, for phases that the cell lacks: {listed}{hint}."
    return rows, [note] if len(unused) else []


def _numbers(labels: Sequence[str], cell: Microstructure, phases: Array) -> Array:
    """The phases that users mean by names and numerals."""
    names = {_plain(name): k for name, k in cell.names.items()}
    folded = {name.casefold(): k for name, k in names.items()}
    if len(folded) < len(names):
        folded = {}
    elif phases[0] >= 0 and phases[-1] <= 1 and not names:  # as in a boolean image
        folded = {"false": 0, "true": 1}

    def number(text: str) -> int:
        numeral = int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else _UNKNOWN
        return names.get(text, folded.get(text.casefold(), numeral))

    return np.array([number(_plain(label)) for label in labels], dtype=np.int64)


def _plain(name: str) -> str:
    """Accents can be encoded in two ways, and editors differ."""
    return unicodedata.normalize("NFC", name).strip()
