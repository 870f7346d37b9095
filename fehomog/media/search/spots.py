"""Many small demands on a mesh, merged into few."""

import heapq
from dataclasses import dataclass

import numpy as np

from fehomog.media.search.findings import Demand
from fehomog.support.checks import Array

_WASTE = 3  # a merged box may ask for this many times the cells of its parts
_MOST = 128  # boxes for demands of one kind and size


@dataclass(frozen=True, eq=False)
class Spots:
    """Mesh cells that meet box i must be at most `width[i]` wide, for 3 Gauss points an axis to see it.

    `low`, `high` and `width` have shape (N, d), and a width of 1 asks for nothing. A `thin` spot is the gap
    between jumps or kinks that are nearly flat at its scale: a mesh that is cut along them need not obey it.
    """

    low: Array
    high: Array
    width: Array
    thin: Array

    def __len__(self) -> int:
        return len(self.low)


def merged(demands: list[Demand], dim: int) -> Spots:
    """Spots that ask for all that the `demands` do."""
    boxes, kinds = [], []
    for thin in {demand.thin for demand in demands}:
        low, high, width = np.concatenate([demand[:3] for demand in demands if demand.thin == thin], axis=2)
        margin = np.minimum(width, high - low) / 2  # closes the gaps where a derivative happens to vanish
        parts = np.array([np.maximum(low - margin, 0), np.minimum(high + margin, 1), width])
        band = np.floor(np.log(width.min(axis=0) / width.min()) / np.log(4))
        for level in np.unique(band):
            boxes += (found := _covering(parts[..., band == level]))
            kinds += [thin] * len(found)
    low, high, width = np.reshape(boxes, (-1, 3, dim)).swapaxes(0, 1)
    return Spots(low, high, width, np.array(kinds, dtype=bool))


def _cells(box: Array) -> Array:
    return np.maximum((box[1] - box[0]) / box[2], 1).prod(axis=0)


def _covering(parts: Array) -> list[Array]:
    """Start from one box around all, and cut in two the one that wastes most."""
    groups: list[tuple[float, int, Array, Array]] = []
    pending, made = [parts], 0
    while True:
        for group in pending:
            box, made = np.array([group[0].min(axis=1), group[1].max(axis=1), group[2].min(axis=1)]), made + 1
            distinct = np.unique(group[:2].reshape(-1, group.shape[2]), axis=1, return_index=True)[1]
            heapq.heappush(
                groups, (float(_WASTE * _cells(group[..., distinct]).sum() - _cells(box)), made, box, group)
            )
        if groups[0][0] >= 0 or len(groups) >= _MOST:
            return [box for _, _, box, _ in groups]
        _, _, box, group = heapq.heappop(groups)
        centres = group[0] + group[1]
        x = centres[(np.ptp(centres, axis=1) / box[2]).argmax()]
        left = x <= (x.min() + x.max()) / 2
        if left.all():  # boxes around one centre
            left = np.arange(len(x)) < len(x) // 2
        pending = [group[..., left], group[..., ~left]]
