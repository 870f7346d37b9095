"""The maximum of supporting planes, with the curvature between them put back."""

import numpy as np

from fehomog.operators.base import Choice, Operator, Values
from fehomog.operators.matrices import flat
from fehomog.operators.planes import EffectiveOperator
from fehomog.support.checks import Array

_NEIGHBOURS = {1: 4, 2: 12, 3: 24}
_REACH = 0.6  # relative distance from the nearest plane's point, past which nothing is added


class Rounded(Operator):
    """An effective operator's planes, plus an estimate of how far below F̄ they lie.

    Planes that touch a distance d apart miss F̄ by O(d²). For a quadratic F̄ the trapezoidal rule
    F̄(Q) = F̄(Qᵢ) + (Āᵢ + Ā(Q)):(Q - Qᵢ)/2 is exact, so averaging it over nearby planes, with Ā(Q)
    interpolated, leaves O(d³). The same accuracy then takes about a tenth of the cell solves.
    """

    def __init__(self, F: EffectiveOperator) -> None:
        super().__init__(sign=F.sign, dim=F.dim)
        self._F = F

    def evaluate(self, M: Array, p: Values) -> Choice:
        best, lift = self._F.evaluate(M, p), self._lift(M)
        return best._replace(value=best.value + lift, h=best.h + lift)

    def normalise(self, M: Array, p: Values, level: Array | float) -> Choice:
        return self._F.normalise(M, p, level - self._lift(M))

    def _lift(self, M: Array) -> Array:
        """A continuous function of M, which is zero where a plane touches."""
        from scipy.spatial import KDTree

        F, count = self._F, _NEIGHBOURS[M.shape[-1]]
        points, slopes, h = F.arrays()
        points, slopes, x = flat(points), flat(slopes), flat(M)
        size = np.linalg.norm(x, axis=1)
        length = np.ones(len(x))
        if F.homogeneous({}):  # then only directions matter
            norms = np.linalg.norm(points, axis=1)
            points, slopes, h = (
                points[norms > 0] / norms[norms > 0, None],
                slopes[norms > 0],
                0 * h[norms > 0],
            )
            x, length, size = x / np.maximum(size, 1e-300)[:, None], size, length
        if len(points) <= count:
            return np.zeros(len(M))
        distance, index = KDTree(points).query(x, count + 1)
        radius, index = np.maximum(distance[:, -1:], 1e-300), index[:, :-1]
        near = distance[:, :-1] / radius
        offsets = (points[index] - x[:, None]) / radius[:, :, None]

        # Moving least squares: weights that sum to one, and as far as they can reproduce linear functions.
        weights = (1 - near) ** 2 / (near**2 + 1e-12) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        mean = np.einsum("nk,nki->ni", weights, offsets)
        centred = offsets - mean[:, None]
        moments = np.einsum("nk,nki,nkj->nij", weights, centred, centred)
        ridge = 1e-2 * (np.trace(moments, axis1=1, axis2=2) + (mean**2).sum(axis=1)) + 1e-30
        moments += ridge[:, None, None] * np.eye(x.shape[1])
        weights *= 1 - (centred @ np.linalg.solve(moments, mean[:, :, None]))[:, :, 0]

        A = slopes[index]
        planes = np.einsum("nki,ni->nk", A, x) + h[index]
        bend = (
            np.einsum("nki,nki->nk", A - np.einsum("nk,nki->ni", weights, A)[:, None], offsets) * radius / 2
        )
        lowest = np.max(
            [(x @ part[:, :-1].T + part[:, -1]).max(axis=1) for part in _pieces(slopes, h)], axis=0
        )
        fade = np.clip(2 - 2 * distance[:, 0] / (_REACH * size + 1e-300), 0, 1)
        return length * fade * ((weights * (planes + bend)).sum(axis=1) - lowest)


def _pieces(slopes: Array, h: Array) -> list[Array]:
    return np.array_split(np.column_stack([slopes, h]), 1 + len(h) // 256)
