"""How thin a piece is, where its sheets face one another or the faces of the cell.

If a mean of some inward normals vanishes, the same mean of the distances to those sheets is the same all
over the piece: half the gap of two sheets, or the radius of the disc in a triangle.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from fehomog.media.search.findings import Findings
from fehomog.media.search.sheets import TOUCHING, Sheets
from fehomog.support.checks import Array

_OPPOSED = 0.12  # the length of a mean of unit normals: two sheets at under 14° to one another
_TRACED = {1: 1.0, 2: 1 / 64, 3: 1 / 16}  # the boxes in which a thin layer is reported
_NEAR = 24  # sides of its box, within which a piece belongs to a tip


class Thickness(NamedTuple):
    """Widths that pieces ask for, of shape (d, N). Pieces with one `key` lie at the same sheets."""

    key: Array
    low: Array
    high: Array
    width: Array


def measure(sheets: Sheets) -> tuple[Array, Array, Thickness, Array]:
    """The axes to split first, a width for the parts, thicknesses, and where those fall to 0."""
    (dim, m, count), half, own = sheets.mid.shape, sheets.half, sheets.normal
    side = 1.0 * (sheets.low == 0) - (sheets.high == 1)
    normal = np.hstack([own, np.eye(dim)[..., None] * side])
    mid, rad = normal * half, np.hstack([sheets.rad, np.zeros((dim, dim, count))])
    centre = np.vstack([sheets.centre, half[:, 0]])
    curved = np.vstack([sheets.curved, np.zeros((dim, count), dtype=bool)])
    names = np.vstack([2 * sheets.slot + (sheets.sense > 0), (side > 0) - 2 * np.arange(1, dim + 1)[:, None]])
    seen = np.bincount(sheets.piece, minlength=count)
    parallel = (np.abs((own * own[:, :1]).sum(axis=0)) > 0.8).all(axis=0)
    unseen = (seen < m) & ~(parallel & (seen > 0))
    opposed = (own[:, :, sheets.piece] * own[:, None, sheets.sheet, sheets.piece]).sum(axis=0) < -0.9
    empty = np.isin(np.arange(count), sheets.piece[(opposed & (sheets.distance < TOUCHING)).any(axis=0)])
    split, limit = np.zeros((dim, count), dtype=bool), np.ones((dim, count))
    measured, tips = [], np.zeros(count, dtype=bool)
    for size in range(2, dim + 2):
        sets = np.array([c for c in combinations(range(m + dim), size) if c[0] < m])
        gram = np.einsum("dcin,dcjn->cnij", normal[:, sets], normal[:, sets])
        weight = np.linalg.solve(gram + 1 + 1e-13 * np.eye(size), np.ones((size, 1)))[..., 0]
        weight = (weight / weight.sum(axis=2, keepdims=True)).swapaxes(1, 2)  # of the shortest mean
        shortest, doubt = (
            np.linalg.norm((weight * v[:, sets]).sum(axis=2), axis=0) for v in (normal, rad / half)
        )
        valid = (weight > 0.01).all(axis=1) & normal[:, sets].any(axis=0).all(axis=1)
        c, i = np.nonzero(valid & (shortest < _OPPOSED + np.minimum(doubt / 2, 0.2)))
        members, w, closed = (sets[c].T, i), weight[c, :, i].T, shortest[c, i] < _OPPOSED
        depth, bend = (w * centre[members]).sum(axis=0), (w * rad[:, *members]).sum(axis=(0, 1))
        tilt = np.abs((w * mid[:, *members]).sum(axis=1)).sum(axis=0)
        deepest = depth + tilt + bend
        empty[i[deepest < TOUCHING / 2]] = True
        tips[i[(depth < tilt + bend + 100 * TOUCHING) & (deepest > -100 * TOUCHING)]] = True
        real, extent = curved[members].any(axis=0) & closed, (np.abs(mid) + rad)[:, *members].max(axis=1)
        loose = real & (extent.sum(axis=0) > 4 * deepest) & (2 * half[:, 0, i] > _TRACED[dim])
        unsure, across = bend > np.maximum(np.abs(depth), tilt) / 2, extent >= extent.max(axis=0) / 2
        np.logical_or.at(split.T, i, ((loose | unsure | unseen[i]) & across).T)
        width = 2 * deepest / np.maximum(np.abs(normal[:, *members]).max(axis=1), 1e-300)
        np.minimum.at(limit.T, i, np.where(closed & (depth > tilt + bend), width, 1).T)
        key = (names[members] * 4099 ** np.arange(1, size + 1)[:, None]).sum(axis=0)
        measured.append((i[real], key[real], width[:, real]))
    split &= ~empty
    i, key, width = (np.concatenate(part, axis=-1) for part in zip(*measured, strict=True))
    done = (~empty & ~split.any(axis=0))[i]
    found = Thickness(key[done], sheets.low[:, i[done]], sheets.high[:, i[done]], width[:, done])
    return split, limit, found, (sheets.low + half[:, 0])[:, tips & ~split.any(axis=0)]


def demand(thicknesses: list[Thickness], tips: Array, thin: bool, found: Findings) -> None:
    """What tapers to one of the `tips` is as hard to see as its thickest part, and asks for no more."""
    key, low, high, width = (np.concatenate(part, axis=-1) for part in zip(*thicknesses, strict=True))
    if tips.size and len(key):
        from scipy.spatial import KDTree

        least, distance = width.min(axis=0), KDTree(np.unique(tips.T, axis=0)).query((low + high).T / 2)[0]
        near = np.flatnonzero(distance < _NEAR * (high - low).max(axis=0))
        near = near[np.lexsort((least[near], key[near]))]
        # A taper has every size up to its thickest. After a gap in the sizes comes something else.
        last = np.ones(len(near), dtype=bool)
        last[:-1] = (np.diff(key[near]) != 0) | (least[near[1:]] > 100 * least[near[:-1]] + 1e-11)
        width[:, near] = np.maximum(width[:, near], least[near[last]][np.cumsum(last) - last])
    found.demand(low, high, width, True, thin)
