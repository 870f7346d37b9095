"""How much of the cell each phase fills, as results report it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fehomog.media.base import Microstructure
from fehomog.media.phases.pixels import PixelGrid

MAX_LISTED = 5000  # phases; beyond that a record would be mostly this list
_LARGEST = 20


def phase_fractions(medium: Any) -> dict[int | str, float]:
    """The share of each phase of a medium's cell."""
    return fractions_of(medium.cell, medium.dim)


def fractions_of(cell: Microstructure | None, dim: int) -> dict[int | str, float]:
    """By phase. Of very many only the largest are listed, and the rest as "others". Pixels are no phases."""
    if (cell := cell.under if isinstance(cell, PixelGrid) else cell) is None:
        return {}
    return listed(cell.phases(dim), cell.fractions(dim))


def listed(phases: Any, shares: Any) -> dict[int | str, float]:
    if len(phases) <= MAX_LISTED:
        return dict(zip(map(int, phases), shares.tolist(), strict=True))
    top: dict[int | str, float] = {
        int(phases[k]): float(shares[k]) for k in np.argsort(-shares, kind="stable")[:_LARGEST]
    }
    return top | {"others": 1 - sum(top.values())}


def largest(fractions: Mapping[Any, float], most: int) -> dict[Any, float]:
    """At most `most` entries, the last of which may be "others"."""
    if len(fractions) <= most:
        return dict(fractions)
    ranked = sorted((item for item in fractions.items() if item[0] != "others"), key=lambda item: -item[1])
    return dict(sorted(ranked[: most - 1], key=lambda item: int(item[0]))) | {
        "others": 1 - sum(share for _, share in ranked[: most - 1])
    }


def fractions_text(fractions: Mapping[Any, float]) -> str:
    """One line."""
    return ", ".join(f"{phase}: {100 * share:.4g}%" for phase, share in largest(fractions, 6).items())
