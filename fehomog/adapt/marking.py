"""Where to bisect, and how often, for the error to fall by a steady factor.

One bisection of the cells at a corner gains next to nothing, and a solve after each would be far too
slow. So several are made in a row, on indicators that are predicted from how they fell before.
"""

import numpy as np

from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.support.checks import Array

_BULK = 0.5  # the share of the error that one round of bisection takes on
_GAIN = 0.2  # the share of the error that is to be left; well below 1, for the changes to measure it
_LEAST, _MOST = 1.3, 2.5  # times as many cells: a step must be worth its solve, and not overshoot
_ROUNDS = 24  # in one step; they shrink the cells at a corner about 4000-fold in 2D
_SMALLEST = 1e-13  # edge, relative to the coordinates; a shorter one would keep under three digits
_SLOWEST = 0.03  # exponent; Pucci's corners have about this at an anisotropy of 200


def bulk(indicators: Array, share: float = _BULK) -> Array:
    """The fewest largest indicators that hold this `share` of the sum.

    Those that are equal but for round-off go together, so symmetry is kept on any number of ranks.
    """
    ranked = np.sort(indicators)[::-1]
    sums = np.cumsum(ranked)
    return (indicators >= (1 - 1e-3) * ranked[np.searchsorted(sums, share * sums[-1])]) & (indicators > 0)


class Marker:
    """Refines one triangulation step after step.

    The error around a vertex falls like a power of the volume of its cells. That power is 1 + 2p/d
    where the solution is smooth, and at a singularity it is measured.
    """

    def __init__(self) -> None:
        self._errors = self._volumes = self._powers = np.empty(0)

    def refined(
        self,
        mesh: Triangulation,
        indicators: Array,
        degree: int,
        gain: float = _GAIN,
        defects: Array | None = None,
    ) -> Refinement:
        """`indicators` are each cell's share of the error. It may be that no cell is cut.

        If they change their meaning from step to step, the powers are learnt from `defects` instead.
        """
        smooth = 1 + 2 * degree / mesh.dim
        powers = self._learn(mesh, indicators if defects is None else defects, smooth)
        whole, goal, smallest = (
            Refinement.of(mesh),
            gain * indicators.sum(),
            _SMALLEST * np.abs(mesh.nodes).max(),
        )
        for _ in range(_ROUNDS):
            current = whole.mesh
            open_ = np.where(current.lengths.max(axis=1) > smallest, indicators, 0.0)
            growth = len(current) / len(mesh)
            if (open_.sum() <= goal and growth >= _LEAST) or growth >= _MOST or not open_.any():
                break
            step = Refinement.of(current).bisected(bulk(open_))
            power = powers.take(step.mesh.vertices, mode="clip").min(axis=1)
            share = step.mesh.volumes / current.volumes[step.parents]
            singular = share**power
            # The children that touch a singular vertex divide what is left there among them.
            touching = np.bincount(step.parents, power < 1)[step.parents]
            indicators = indicators[step.parents] * np.where(power < 1, singular / touching.clip(1), singular)
            whole = whole.then(step)
        return whole

    def _learn(self, mesh: Triangulation, indicators: Array, smooth: float) -> Array:
        """The power at each vertex, and after those the one for new vertices."""
        errors, volumes = (
            np.bincount(mesh.vertices.ravel(), part.repeat(mesh.dim + 1))
            for part in (indicators, mesh.volumes)
        )
        old, powers = len(self._errors), np.full(len(errors) + 1, np.inf)
        powers[:old] = self._powers
        shrunk = np.flatnonzero((volumes[:old] < 0.6 * self._volumes) & (errors[:old] * self._errors > 0))
        powers[shrunk] = np.log(errors[shrunk] / self._errors[shrunk]) / np.log(
            volumes[shrunk] / self._volumes[shrunk]
        )
        self._errors, self._volumes, self._powers = errors, volumes, powers[:-1]
        # A power of 1 or more is no singularity of the Hessian, and is too noisy to be used.
        return np.where(powers < 1, np.maximum(powers, _SLOWEST), smooth)
