"""Tell jumps, kinks and cusps from smoothness, by a few values on both sides of a place."""

from collections.abc import Callable

import numpy as np

from fehomog.media.formulas.form import Form
from fehomog.media.search.findings import IRRATIONAL, Findings, Region, scattered
from fehomog.support.checks import Array

type Function = Callable[[Array], Array]
"""From points of shape (d, N) to values of shape (N,)."""

NOISE = 1e-12  # in a formula's values, relative to their size
_STEPS = np.array([[1.0, 4, 16], [-1, -4, -16]])[..., None]


def probe(function: Function, t: Array, step: Array, scale: float, noise: float = NOISE) -> Array:
    """Whether it jumps at `t` in the direction of `step`, has a kink, and has an unbounded derivative."""
    points = t[:, None, None] + _STEPS * step[:, None, None]
    with np.errstate(all="ignore"):
        values = function(points.reshape(len(t), -1)).reshape(2, 3, -1)
        size = scale + np.abs(values).max(axis=(0, 1))
        across = values[0] - values[1]
        near, far = np.abs(4 * across[:2] - across[1:]) / 3  # the jump, extrapolated twice
        # From step to step changes grow 4 times beside a slope, and the mean's 16 times if it is smooth.
        change, bend = np.abs(np.diff(values, axis=1)), np.abs(np.diff(values.mean(axis=0), axis=0))
        blur = 2e-15 * change[:, 1].max(axis=0) / np.abs(step).max(axis=0)  # from round-off in the place
        jump = (near > noise * size + blur / 12) & (near > 0.9 * far) & (near < 1.1 * far)
        cusp = ((change[:, 0] > NOISE * size) & (change[:, 1] < 3.5 * change[:, 0])).any(axis=0)
        return np.array([jump, (bend[0] > NOISE * size) & (bend[1] < 14 * bend[0]), cusp])


def faces(function: Function, near: Array, scale: float, region: Region | None, found: Findings) -> None:
    """Find where a function fails to join up periodically, from the points `near` its features."""
    dim = len(near)
    for axis in range(dim):
        closest = np.argsort(np.abs(near[axis] - 0.5))[-2048:]
        t, normal = np.hstack([scattered(64, dim), near[:, closest]]), np.eye(dim)[:, axis, None]
        t[axis] = 0
        if region:
            t = t[:, region.holds(t) & region.holds(t + normal)]
        # Less than a millionth is no corner to grade a mesh for, and the face is in every mesh anyway.
        jump, _, cusp = probe(lambda t: function(t % 1), t, 2.0**-44 * normal, scale, 1e-6)
        sides = np.hstack([t + shift * normal for shift in (-1e-4, 1e-4, 1 - 1e-4, 1 + 1e-4)])
        with np.errstate(all="ignore"):
            here, there = function(sides).reshape(2, 2, -1)
            five = function(np.hstack([(t + i * 1e-4 * normal) % 1 for i in np.arange(5) - 2.2])).reshape(
                5, -1
            )
            least = 1e-10 * (scale + np.abs(five[2]))
            kink = (np.abs(here - there) > least).any(axis=0) & (np.abs(np.diff(five, 4, axis=0)[0]) > least)
        found.planes(axis, t[axis], jump, kink, cusp)


def zeros(function: Function, t: Array) -> tuple[Array, Array]:
    """Newton's method from each of the points `t`, for zeros that may be multiple: its ends, and a mask."""
    dim, eye = len(t), np.eye(len(t))[:, :, None]
    with np.errstate(all="ignore"):
        t, u, length = t.copy(), function(t), np.full(t.shape[1], 1e-3)
        start, going = np.abs(u), np.flatnonzero(u)
        for _ in range(60):
            if not len(going):
                break
            h = np.maximum(1e-3 * length[going], 1e-15)
            around = np.hstack([t[:, going] + sense * h * eye[k] for sense in (1, -1) for k in range(dim)])
            gradient = np.subtract(*function(around).reshape(2, dim, -1)) / (2 * h)
            step = u[going] * gradient / (gradient**2).sum(axis=0)
            trials = t[:, None, going] - np.array([0.25, 0.5, 1, 2, 4])[:, None] * step[:, None]
            values = function(trials.reshape(dim, -1)).reshape(5, -1)
            best = np.nan_to_num(np.abs(values), nan=np.inf).argmin(axis=0), np.arange(len(going))
            better = np.abs(values[best]) < 0.95 * np.abs(u[going])
            length[going] = np.where(better, np.abs(step).max(axis=0), h)  # else try finer differences
            moved, best = going[better], (best[0][better], best[1][better])
            t[:, moved], u[moved] = trials[:, *best], values[best]
            going = going[(length[going] > 2e-15) & (u[going] != 0)]
    return t, (np.abs(u) <= NOISE * start) & (np.abs(t - 0.5) < 0.5 + 1e-7).all(axis=0)


def singularities(
    form: Form, node: int, starts: Array, scale: float, region: Region | None, found: Findings
) -> bool:
    """Note what the formula does at the zeros of `node` near `starts`. Returns whether it has any."""

    def vanishing(t: Array) -> Array:
        return form(t, wanted=[node])[0]

    t, ok = zeros(vanishing, starts)
    t = t[:, ok & region.holds(t) if region else ok]
    if not t.size:
        return False
    t = t[:, np.unique(np.round(t, 6), axis=1, return_index=True)[1]]
    dim, offset = len(t), 1e-4 * IRRATIONAL[: len(t), None]
    moved = np.abs([vanishing(t + offset * np.eye(dim)[:, k, None]) for k in range(dim)])
    across = moved > 1e-6 * moved.max(axis=0)
    # On an oblique line of zeros, Newton's method does not come back to the same point.
    again, ok = zeros(vanishing, t + offset * across)
    oblique = ok & (np.abs(again - t) * across > 1e-6).any(axis=0)
    places(form, t, across, oblique, scale, found)
    return True


def places(form: Form, t: Array, across: Array, oblique: Array, scale: float, found: Findings) -> None:
    """Note singular points, lines and planes, each of which is narrow along the axes marked in `across`."""
    step = 1e-6 * across * IRRATIONAL[: len(t), None]  # a double zero is known only to 1e-8
    jump, kink, cusp = probe(lambda t: form(t)[0], t, step, scale)
    found.bent |= bool((oblique & (jump | kink | cusp)).any())
    plane = across.sum(axis=0) == 1
    for axis in range(len(t)):
        here = across[axis] & ~oblique
        found.planes(axis, t[axis], here & jump & plane, here & kink, here & (cusp | (jump & ~plane)), 1e-7)
