"""F̄ between its planes, made of the planes themselves, so that every slope is a mean of true ones."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fehomog.operators.matrices import trace
from fehomog.operators.tangents.table import Near, Tangents
from fehomog.support.checks import Array

BLENDED = {1: 4, 2: 6, 3: 10}  # planes in a blend, by dimension: one or two more than a simplex has corners
_PARTNERS = {1: 5, 2: 9, 3: 17}  # planes that surround one, with itself

_partners: WeakKeyDictionary[Tangents, tuple[Array, Array]] = WeakKeyDictionary()


class Local(NamedTuple):
    """At each of N points: F̄, or G if a level was given; the plane that gives it; and that plane's number."""

    value: Array
    slopes: Array
    h: Array
    plane: Array


def highest(known: Tangents, z: Array, level: Array | float | None) -> Local:
    """The maximum of supporting planes."""
    gamma = np.ones(len(known)) if level is None else _gamma(known, known.slopes)
    terms = np.column_stack([z, np.ones(len(z)), np.broadcast_to(0.0 if level is None else level, len(z))])
    table = np.column_stack([known.slopes, known.h, -np.ones(len(known))]).T * gamma
    index = np.concatenate(
        [(part @ table).argmax(axis=1) for part in np.array_split(terms, 1 + len(z) // 512)]
    )
    return Local(np.einsum("nk,kn->n", terms, table[:, index]), known.slopes[index], known.h[index], index)


def blended(known: Tangents, z: Array, near: Near, level: Array | float | None) -> Local:
    """A mean of small games, one for each plane nearby, with weights that fall to zero with distance.

    A plane's game is the maximum with the neighbours that F̄ bends up to, and then the minimum with those
    that it bends down to. It is elliptic, has the plane's value and slopes, and follows a kink exactly.
    """
    count = BLENDED[known.form.dim]
    index, weights = near.planes[:, :count], shepard(near.distance[:, : count + 1], count)
    if known.form.slow:  # planes at different x tell nothing of kinks
        mean = (weights[:, None] @ np.column_stack([known.slopes, known.h])[index])[:, 0]
        value = (mean[:, :-1] * z).sum(axis=1) + mean[:, -1]
        value = value if level is None else (value - level) * _gamma(known, mean)
        return Local(value, mean[:, :-1], mean[:, -1], index[:, 0])
    up, down = (partners[index] for partners in _partners_of(known))
    candidates = np.concatenate([up, down], axis=2)
    planes = np.einsum("nkji,ni->nkj", known.slopes[candidates], z) + known.h[candidates]

    def played(gains: Array) -> tuple[Array, Array]:
        """The mean of the games, and the plane that each ends on."""
        top = gains[:, :, : up.shape[2]].argmax(axis=2)[:, :, None]
        rivals = np.concatenate([np.full(up.shape, False), down >= 0], axis=2)
        np.put_along_axis(rivals, top, True, 2)
        choice = np.where(rivals, gains, np.inf).argmin(axis=2)[:, :, None]
        value, chosen = (np.take_along_axis(part, choice, 2)[:, :, 0] for part in (gains, candidates))
        return (weights * value).sum(axis=1), chosen

    value, chosen = played(planes)
    if level is not None:
        # Planes are scaled before the choice, to keep G continuous. The offset makes it 0 where F̄ = level.
        gamma = _gamma(known, known.slopes)
        offset = played(gamma[candidates] * (planes - value[:, None, None]))[0]
        value, chosen = played(gamma[candidates] * (planes - np.reshape(level, (-1, 1, 1))))
        value, weights = value - offset, weights * gamma[chosen]
        weights /= weights.sum(axis=1, keepdims=True)
    slopes = np.einsum("nk,nki->ni", weights, known.slopes[chosen])
    return Local(value, slopes, (weights * known.h[chosen]).sum(axis=1), chosen[:, 0])


def shepard(distance: Array, count: int) -> Array:
    """Weights for the first `count` distances. One of 0 takes all, and one as large as the next none."""
    radius = distance[:, count : count + 1] if distance.shape[1] > count else 2 * distance[:, -1:]
    share = distance[:, :count] / np.maximum(radius, 1e-300)
    weights = (1 - share) ** 2 / (share**2 + 1e-16) + 1e-300
    return weights / weights.sum(axis=1, keepdims=True)


def _gamma(known: Tangents, slopes: Array) -> Array:
    return known.form.dim / trace(known.form.matrices(slopes))


def _partners_of(known: Tangents) -> tuple[Array, Array]:
    """For each plane: itself and the neighbours that F̄ bends up to; those that it bends down to, or -1."""
    if known not in _partners:
        own = np.arange(len(known))[:, None]
        others = known.near(known.z, known.x, _PARTNERS[known.form.dim]).planes
        steps, rise = known.z[others] - known.z[:, None], known.values[others] - known.values[:, None]
        there = rise - np.einsum(
            "ni,nki->nk", known.slopes, steps
        )  # F̄ above this plane, at the other's point
        here = np.einsum("nki,nki->nk", known.slopes[others], steps) - rise  # and the other way round
        up, down = (here > 0) & (there > 0), (here < 0) & (there < 0)
        _partners[known] = np.hstack([own, np.where(up, others, own)]), np.where(down, others, -1)
    return _partners[known]
