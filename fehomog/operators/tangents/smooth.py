"""F̄ between its planes, to third order where it is smooth.

Planes that touch a distance d apart miss F̄ by O(d²). For a quadratic F̄ the trapezoidal rule
F̄(Q) = F̄(Qᵢ) + (Āᵢ + Ā(Q)):(Q - Qᵢ)/2 is exact, so averaging it over nearby planes, with Ā(Q)
interpolated, leaves O(d³). The same accuracy then takes about a tenth of the cell solves.

No slope in x is known, since x may move an interface. So there the weights reproduce polynomials.
"""

from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from fehomog.operators.tangents.elliptic import BLENDED, Local, blended, highest, shepard
from fehomog.operators.tangents.table import Near, Tangents
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_NEIGHBOURS = {1: 4, 2: 12, 3: 24}  # by dimension: four for each entry of Q
_REACH = 0.6  # relative distance from the nearest plane's point, past which the planes are left as they are
_BESIDE = 0.02  # the distance within which planes gather on the two sides of a jump in x
_RIDGE = 1e-2, 1e-4, 1e-9  # for jets, which may lie close to a surface; for x beside them; and for x alone


def interpolated(known: Tangents, z: Array, x: Array, level: Array | float | None, curved: bool) -> Local:
    """F̄ at jets, or with a `level` G. With `curved` its value is the smooth one, and its slopes are not."""
    if not len(known):
        raise InputError("operator: this effective operator has no planes yet; call it, or its cover()")
    if known.form.supported and not curved:
        return highest(known, z, level)
    near = known.near(z, x, _needed(known) if curved else BLENDED[known.form.dim] + 1)

    def rough(level: Array | float | None) -> Local:
        return highest(known, z, level) if known.form.supported else blended(known, z, near, level)

    if not curved:
        return rough(level)
    best = rough(None)
    lift = _smoothed(known, z, near, best.value) - best.value
    best = best._replace(value=best.value + lift) if level is None else rough(level - lift)
    return best._replace(h=best.h + lift)


def left_out(known: Tangents) -> Array:
    """How far the other planes miss the value of each that has one beside it. It is large where F̄ jumps."""
    near = known.near(known.z, known.x, _needed(known) + 1)
    near = near._replace(planes=near.planes[:, 1:], distance=near.distance[:, 1:])
    rough = blended(known, known.z, near, None).value
    missed = np.abs([rough, _smoothed(known, known.z, near, rough)] - known.values).min(axis=0)
    return missed * (near.distance[:, 0] < _BESIDE)


def _products(known: Tangents) -> tuple[list[tuple[int, ...]], Array]:
    """The coordinates whose products the weights are to reproduce, and the ridge for each."""
    count = known.own[0].shape[1]
    jet, slow = range(count - len(known.form.slow)), range(count - len(known.form.slow), count)
    degree = 2 if jet else 4 if len(slow) < 3 else 3  # where only x counts, few terms give a high order
    loose = [(i,) for i in jet] + [(i, j) for i in jet for j in slow]
    firm = [axes for k in range(1, degree + 1) for axes in combinations_with_replacement(slow, k)]
    return loose + firm, np.repeat([_RIDGE[0], _RIDGE[1 if jet else 2]], [len(loose), len(firm)])


def _needed(known: Tangents) -> int:
    """The number of nearest planes that `_smoothed` looks at."""
    return 1 + max(_NEIGHBOURS[known.form.dim], 2 * len(_products(known)[0]) + 2)


def _smoothed(known: Tangents, z: Array, near: Near, rough: Array) -> Array:
    """A continuous F̄, which is exact where a plane touches, and `rough` far from all."""
    count = _needed(known) - 1
    if near.planes.shape[1] <= count:
        return rough
    index, (points, lengths), (products, ridges) = near.planes[:, :count], known.own, _products(known)
    radius = np.maximum(near.distance[:, count, None], 1e-300)
    offsets = [
        (along[index] - own[:, None]) / radius for along, own in zip(points.T, near.points.T, strict=True)
    ]
    terms = np.stack([reduce(np.multiply, (offsets[i] for i in axes)) for axes in products], axis=1)

    # Moving least squares: weights that sum to one, and as far as they can reproduce those products.
    weights = shepard(near.distance, count)
    mean = terms @ weights[:, :, None]
    terms -= mean
    moments = (terms * weights[:, None]) @ terms.swapaxes(1, 2)
    size = np.trace(moments, axis1=1, axis2=2) + (mean**2).sum(axis=(1, 2)) + 1e-30
    moments += size[:, None, None] * np.diag(ridges)
    weights *= 1 - (np.linalg.solve(moments, mean).swapaxes(1, 2) @ terms)[:, 0]

    mixed = (weights[:, None] @ np.column_stack([known.slopes, known.h])[index])[:, 0]
    value = (mixed[:, :-1] * z).sum(axis=1) + mixed[:, -1]
    if not known.form.linear:  # the mean of (Āᵢ - Ā(Q)):(Qᵢ - Q)/2, in which Q cancels
        own = np.column_stack([known.z, known.values - known.h]) / np.maximum(lengths, 1e-300)[:, None]
        own = (weights[:, None] @ own[index])[:, 0] * near.length[:, None]
        value += (own[:, -1] - (mixed[:, :-1] * own[:, :-1]).sum(axis=1)) / 2
    jet = near.points[:, : near.points.shape[1] - len(known.form.slow)]
    reach = _REACH * (np.linalg.norm(jet, axis=1) + bool(known.form.slow)) + 1e-300
    return rough + np.clip(2 - 2 * near.distance[:, 0] / reach, 0, 1) * (value - rough)
