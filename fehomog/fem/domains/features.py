"""What the meshes of a domain must resolve, and the lines of a grid that do so."""

from dataclasses import dataclass

import numpy as np

from fehomog.geometry.gridlines import RATIO, narrowed_nodes, with_planes
from fehomog.media.features import Survey
from fehomog.support.checks import Array


@dataclass(frozen=True, eq=False)
class Features:
    """Surveys: of the `medium` in its cell, and of the `source` and `boundary` values in the domain's box.

    The source is f, and the coefficients as functions of x.
    """

    medium: Survey
    source: Survey
    boundary: Survey

    @property
    def complete(self) -> bool:
        return self.medium.complete and self.source.complete and self.boundary.complete

    def finer_than(self, width: float, sizes: Array, period: float | None) -> bool:
        """Whether something may fall between the points of cells of this `width`, in a box of these `sizes`.

        The medium counts only if it has a `period`.
        """
        data = self.source.finer_than(width / sizes) or self.boundary.finer_than(width / sizes)
        return data or bool(period and self.medium.finer_than(width / period))


def oblique(found: Survey) -> bool:
    """Whether there are jumps or kinks that no grid can follow."""
    return found.unfitted or found.bent


def rough(found: Survey) -> bool:
    """Whether there is anything that meshes must be made for."""
    return oblique(found) or len(found.spots) > 0 or any(map(len, (*found.breaks, *found.kinks)))


def resolving(nodes: Array, found: Survey, axis: int, layers: int, parts: int) -> Array:
    """Nodes on [0, 1], with more at the features along an axis.

    Cells get `parts` times narrower than spots ask, and close in on jumps and cusps by so many `layers`.
    """
    breaks, cusps, spots = found.breaks[axis], found.cusps[axis], found.spots
    gaps = np.diff(breaks, prepend=0, append=1)
    at_breaks = np.minimum(gaps[:-1], gaps[1:]) * RATIO ** (layers - 1) if layers else np.ones(len(breaks))
    wanted = spots.width[:, axis] < 1
    low, high = (np.concatenate([breaks, cusps, end[wanted, axis]]) for end in (spots.low, spots.high))
    widths = [at_breaks, np.full(len(cusps), RATIO ** (2 + layers)), spots.width[wanted, axis]]
    return narrowed_nodes(
        with_planes(nodes, np.append(breaks, found.kinks[axis])), low, high, np.concatenate(widths), parts
    )
