"""The maxima of many functions over the unit box, from their values on a grid.

Points have shape (m, n). `gain(which, t)` gives function `which[i]` at `t[:, i]`.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from fehomog.support.checks import Array

type Gain = Callable[[Array, Array], Array]

_DIFFERENCE = 1e-5  # the step that balances truncation and round-off: the maximiser is good to about 1e-10
_STARTS = 4  # of each kind, for one function
_STEPS = 120  # Newton's method needs 3; at a kink the stencil must shrink to round-off


def maximisers(gain: Gain, grid: Array, noise: Array, thorough: bool) -> Array:
    """`grid` has shape (n, samples, …, samples), and `noise` is the round-off in each function's values."""
    count, shape = len(grid), grid.shape[1:]
    m, flat, slack = len(shape), grid.reshape(count, -1), noise.reshape(-1, *[1] * len(shape))
    top = flat.max(axis=1)
    level = flat >= (top - noise)[:, None]
    first, varies = level.argmax(axis=1), ~level.all(axis=1)

    # Every peak of the grid that may hide a higher one is climbed. That includes both ends of an angle.
    peak = np.ones(grid.shape, dtype=bool)
    for axis in range(1, m + 1):
        rises = np.moveaxis(np.diff(grid, axis=axis) > slack, axis, 0)
        np.moveaxis(peak, axis, 0)[1:] &= rises
        np.moveaxis(peak, axis, 0)[:-1] &= ~rises
    peak = peak.reshape(count, -1)
    peak[np.arange(count), first] = True
    which, node = np.divmod(np.flatnonzero(peak & varies[:, None]), flat.shape[1])
    drops = flat[which, node] - flat[which, _neighbours(node, shape)]
    hope = flat[which, node] + drops.max(axis=0).clip(0).sum(axis=0) - (top - noise)[which]
    which, node = _best_few(which, node, np.where(node == first[which], np.inf, hope))
    held = np.zeros((m, len(which)), dtype=bool)

    # On a plateau some parameter has no effect. Its best value is sought just off the plateau.
    around = _neighbours(first, shape)
    plateau = np.flatnonzero(varies & (level[np.arange(count), around] & (around != first)).any(axis=(0, 1)))
    lower = np.where(level[plateau], -np.inf, flat[plateau])
    i, off = np.nonzero(lower >= (lower.max(axis=1) - noise[plateau])[:, None])
    i, off = _best_few(plateau[i], off, np.ones(len(i)))
    starts = [(which, node, held), (i, off, level[i, _neighbours(off, shape)].any(axis=0))]
    if thorough and m > 1:
        starts += [(which, node, held | unit[:, None]) for unit in np.eye(m, dtype=bool)]
    which, node, held = (np.concatenate(part, axis=-1) for part in zip(*starts, strict=True))

    # The check takes other differences, so that their error shows.
    spacing, difference = 1 / (shape[0] - 1), _DIFFERENCE * (3 if thorough else 1)
    t, value = spacing * np.array(np.unravel_index(node, shape)), flat[which, node]
    for going, fixed in ((np.flatnonzero(held.any(axis=0)), held), (np.arange(len(which)), held & False)):
        _ascend(gain, which, t, value, noise[which], fixed, going, spacing, difference)
    np.maximum.at(top := np.full(count, -np.inf), which, value)
    winners = np.flatnonzero(value >= (top - noise)[which])
    winners = winners[np.unique(which[winners], return_index=True)[1]]
    result = spacing * np.array(np.unravel_index(first, shape))
    result[:, which[winners]] = t[:, winners]
    return result


def _neighbours(node: Array, shape: tuple[int, ...]) -> Array:
    """The nodes before and after along each axis, shape (2, m, n); beyond the grid, the node itself."""
    place, stride = np.array(np.unravel_index(node, shape)), shape[0] ** np.arange(len(shape))[::-1, None]
    return node + np.array([-stride * (place > 0), stride * (place < shape[0] - 1)])


def _best_few(which: Array, node: Array, merit: Array) -> tuple[Array, Array]:
    order = np.lexsort((-merit, which))
    which, node, merit = which[order], node[order], merit[order]
    keep = (merit >= 0) & (np.arange(len(which)) - np.searchsorted(which, which) < _STARTS)
    return which[keep], node[keep]


def _ascend(
    gain: Gain,
    which: Array,
    points: Array,
    values: Array,
    noises: Array,
    held: Array,
    going: Array,
    first: float,
    difference: float,
) -> None:
    """Improve the `going` points and their values in place, by Newton's method in a trust region.

    Where the quadratic model fails, as at a kink, its stencil serves as a pattern search.
    """
    m = len(points)
    eye, pairs = np.eye(m), list(combinations(range(m), 2))
    crosses = [eye[i] + eye[j] for i, j in pairs]
    stencil = np.array([[*eye, *0 * eye, *crosses], [*0 * eye, *eye, *[0 * eye[0]] * len(pairs)]]).swapaxes(
        1, 2
    )[..., None]
    radius, h = np.full(len(going), first), np.full(len(going), difference)
    for _ in range(_STEPS):
        if not (n := len(going)):
            break
        t, value, noise, fixed = points[:, going], values[going], noises[going], held[:, going]
        a = np.where(t > 1 - h, -h, h)
        b = np.where((t < h) | (t > 1 - h), 2 * a, -a)  # near a face, both lie on one side
        around = t[:, None] + a[:, None] * stencil[0] + b[:, None] * stencil[1]
        f = np.array([gain(which[going], at) for at in around.swapaxes(0, 1)])
        rise = f - value
        g = (rise[:m] * b / a - rise[m : 2 * m] * a / b) / (b - a)
        H = np.zeros((m, m, n))
        H[range(m), range(m)] = 2 * (rise[:m] / a - rise[m : 2 * m] / b) / (a - b)
        for k, (i, j) in enumerate(pairs):
            H[i, j] = H[j, i] = (rise[2 * m + k] - rise[i] - rise[j]) / (a[i] * a[j])
        g[np.abs(g) * h < noise / 4], H[np.abs(H) * h**2 < noise] = 0, 0

        fixed = fixed | ((t <= 0) & (g <= 0)) | ((t >= 1) & (g >= 0))
        for _ in range(m):  # coupling may point out of the box where the gradient does not
            step = _newton(g, H, fixed, radius)
            if not (blocked := ((t <= 0) & (step < 0)) | ((t >= 1) & (step > 0))).any():
                break
            fixed = fixed | blocked
        room = np.where(step > 0, 1 - t, np.where(step < 0, t, 1)) / np.maximum(np.abs(step), 1e-300)
        share = room.min(axis=0).clip(max=1)
        trial = np.where(room <= share, step > 0, (t + share * step).clip(0, 1))
        step, reached = trial - t, gain(which[going], trial)
        hoped, length = (step * (g + (H * step).sum(axis=1) / 2)).sum(axis=0), np.abs(step).max(axis=0)
        good = np.abs(reached - value - hoped) <= hoped / 4 + 2 * noise
        small = (hoped < 1e5 * noise) & (share == 1) & ((length < radius / 2) | (hoped <= noise))

        take = reached >= value - noise * good
        t, value = np.where(take, trial, t), np.where(take, reached, value)
        best = f.argmax(axis=0), np.arange(n)
        beaten = (f[best] > value + noise) & (small | ~good) & ~held[:, going].any(axis=0)
        points[:, going], values[going] = (
            np.where(beaten, around[:, *best], t),
            np.where(beaten, f[best], value),
        )
        done = (good & small & (h <= difference) & ~beaten) | (np.abs(rise).max(axis=0) <= noise) & (
            hoped <= noise
        )
        shrunk = np.where(beaten, np.maximum(2 * h, length / 4), np.maximum(length, h) / 4)
        radius = np.where(good, np.maximum(radius, 2 * length), shrunk).clip(max=0.5)
        h = np.where(good, np.minimum(h, difference), radius / 2)
        going, radius, h = (part[~done & (h > 1e-15)] for part in (going, radius, h))


def _newton(g: Array, H: Array, fixed: Array, radius: Array) -> Array:
    """The step uphill, by elimination with pivots that are made large enough to keep it near `radius`."""
    m = len(g)
    K, step = -H * ~fixed * ~fixed[:, None], g * ~fixed
    for i in range(m):
        K[i, i] = np.maximum(np.maximum(np.abs(K[i, i]), np.abs(step[i]) / radius), 1e-300)
        K[i, i] = np.maximum(K[i, i], 1e-8 * np.abs(K[i]).max(axis=0))
        for j in range(i + 1, m):
            factor = K[j, i] / K[i, i]
            K[j] -= factor * K[i]
            step[j] -= factor * step[i]
    for i in range(m - 1, -1, -1):
        step[i] = (step[i] - (K[i, i + 1 :] * step[i + 1 :]).sum(axis=0)) / K[i, i]
    return step / np.maximum(np.abs(step).max(axis=0) / radius, 1)
