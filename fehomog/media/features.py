"""Where a medium's coefficients vary and jump, so that a grid can be fitted to them.

Tiles say so themselves. Expressions and functions are sampled along lines, and each jump is
located by bisection. A feature that falls between the samples is missed.
"""

from dataclasses import dataclass

import numpy as np

from fehomog.media.base import Tiled
from fehomog.media.medium import Medium
from fehomog.support.checks import Array

_LINES_AND_SAMPLES = {1: (1, 8192), 2: (64, 512), 3: (256, 256)}
_SUSPECTS = 4096  # intervals that are bisected, for each axis
_MAX_BREAKS = 128
_JUMP = 1e-6  # relative to the coefficient's size
_IRRATIONAL = np.array([0.6180339887498949, 0.7548776662466927, 0.5698402909980532])


@dataclass(frozen=True, eq=False)
class Spots:
    """Mesh cells that meet the box from `low` to `high` must be at most `width` wide. Shapes are (N, d)."""

    low: Array
    high: Array
    width: Array

    def __len__(self) -> int:
        return len(self.low)


@dataclass(frozen=True, eq=False)
class Survey:
    """Positions are fractions of the period, in [0, 1)."""

    breaks: tuple[Array, ...]  # along each axis, the planes across which something jumps
    varies: tuple[bool, ...]
    unfitted: bool  # whether there are jumps that no grid can fit
    kinks: tuple[Array, ...]
    cusps: tuple[Array, ...]
    bent: bool
    spots: Spots
    complete: bool

    @property
    def corners(self) -> bool:
        """Whether planes of jumps cross, which makes the solution singular."""
        return sum(len(breaks) > 0 for breaks in self.breaks) > 1


def survey(medium: Medium) -> Survey:
    """Survey the medium, and refuse it if its coefficients are inadmissible at a sample."""
    dim = medium.dim
    breaks = [np.empty(0)] * dim
    if isinstance(medium.cell, Tiled) and not medium.constant:
        tiles = medium.cell.tiles(dim)
        for axis, count in enumerate(tiles.shape):
            others = tuple(i for i in range(dim) if i != axis)
            breaks[axis] = np.flatnonzero((tiles != np.roll(tiles, 1, axis)).any(axis=others)) / count
    varies, unfitted = [len(found) > 0 for found in breaks], False
    if not medium.piecewise_constant:
        for axis in range(dim):
            found, changes, oblique = _scan(medium, axis)
            known = np.append(breaks[axis], breaks[axis] + 1)
            found = found[np.abs(found[:, None] - known).min(axis=1, initial=1) > 1e-9]
            if len(found) > _MAX_BREAKS or (len(found) and not isinstance(medium.cell, Tiled)):
                oblique = True
            else:
                breaks[axis] = np.union1d(breaks[axis], found)
            varies[axis] |= changes
            unfitted |= oblique
        _check_lattice(medium)
    none = (np.empty(0),) * dim
    return Survey(
        tuple(breaks), tuple(varies), unfitted, none, none, False, Spots(*np.empty((3, 0, dim))), True
    )


def survey_box(fields: object, lower: Array, upper: Array) -> Survey:
    """The same for fields in a box."""
    none = (np.empty(0),) * len(lower)
    return Survey(none, (), True, none, none, False, Spots(*np.empty((3, 0, len(lower)))), True)


def _in_cell(medium: Medium, t: Array) -> Array:
    return medium.cell.origin(medium.dim) + t % 1 @ medium.cell.lattice(medium.dim)


def _features(medium: Medium, t: Array, phase: Array | None = None) -> Array:
    """All the numbers that the operator depends on, at the fractions `t`: shape (features, points)."""
    y = _in_cell(medium, t)
    p = medium.sample(y) if phase is None else medium.unchecked(y, phase)
    rows = [p[name].reshape(len(y), -1).T for name in medium.operator.coefficients]
    if medium.operator.needs_position:
        probe = np.outer(_IRRATIONAL, _IRRATIONAL)[: medium.dim, : medium.dim] + 0.1 * np.eye(medium.dim)
        for M in (probe, -probe):
            rows.append(medium.operator.maximise(np.tile(M, (len(y), 1, 1)), p).value[None])
    return np.concatenate(rows)


def _check_lattice(medium: Medium) -> None:
    """A coefficient such as 1 + sin(2πy1) fails only at round points, which quadrature never visits."""
    t = np.indices((24,) * medium.dim).reshape(medium.dim, -1).T / 24
    y = _in_cell(medium, t)
    phase = medium.cell.phase_at(y)
    with np.errstate(all="ignore"):
        bad = np.any([mask for _, mask, _ in medium.faults(medium.unchecked(y, phase))], axis=0)
        if bad.any() and not medium.operator.needs_position:
            # What an expression gives exactly on one of its jumps does not matter.
            here, near = (
                _features(medium, t + shift * _IRRATIONAL[: medium.dim], phase) for shift in (0, 1e-9)
            )
            size = np.abs(np.where(np.isfinite(near), near, 0)).max(axis=1, keepdims=True)
            bad &= (np.abs(here - near) <= 1e-4 * size).all(axis=0)
            medium.sample(y[bad], phase[bad])


def _scan(medium: Medium, axis: int) -> tuple[Array, bool, bool]:
    """Along one axis: the planes of jumps, whether anything varies, and whether a jump is oblique."""
    dim = medium.dim
    lines, samples = _LINES_AND_SAMPLES[dim]
    step = np.eye(dim)[axis] / samples
    starts = np.insert(
        (0.5 + np.arange(1, lines + 1)[:, None] * _IRRATIONAL[dim - 2 :][: dim - 1]) % 1, axis, 0, 1
    )
    t = starts[:, None] + (np.arange(samples)[:, None] + _IRRATIONAL[1]) * step
    values = _features(medium, t.reshape(-1, dim)).reshape(-1, lines, samples)
    size = np.maximum(np.abs(values).max(axis=(1, 2)), 1e-300)[:, None]
    values /= size[:, :, None]
    change = np.roll(values, -1, axis=2) - values
    if np.abs(change).max() < 1e-14:
        return np.empty(0), False, False

    # A jump is a change that its neighbours do not predict; of their two slopes, take the gentler.
    before, after = np.roll(change, 1, axis=2), np.roll(change, -1, axis=2)
    surprise = np.abs(change - (before + after) / 2).max(axis=0).ravel()
    suspects = np.argsort(-surprise, kind="stable")[:_SUSPECTS]
    suspects = suspects[surprise[suspects] > _JUMP / 2]
    if not len(suspects):
        return np.empty(0), True, False
    slope = np.where(np.abs(before) < np.abs(after), before, after).reshape(len(size), -1)[:, suspects]
    t = t.reshape(-1, dim)[suspects]
    phase = None
    if not isinstance(medium.cell, Tiled):  # the mesh fits the phases, so look only within each
        phase = medium.cell.phase_at(_in_cell(medium, t))

    def at(points: Array, index: Array) -> Array:
        within = medium.cell.phase_at(_in_cell(medium, points)) if phase is None else phase[index]
        with np.errstate(all="ignore"):
            return np.nan_to_num(_features(medium, points, within) / size, posinf=0.0, neginf=0.0)

    alive = np.arange(len(t))
    low, high = at(t, alive), at(t + step, alive)
    while step[axis] > 1e-14:
        step, slope = step / 2, slope / 2
        middle = at(t + step, alive)
        right = np.abs(high - middle - slope).max(axis=0) > np.abs(middle - low - slope).max(axis=0)
        t = t + right[:, None] * step
        low, high = np.where(right, middle, low), np.where(right, high, middle)
        keep = np.maximum(np.abs(high - low - slope), np.abs(high - low)).max(axis=0) > _JUMP / 4
        alive, t, low, high, slope = alive[keep], t[keep], low[:, keep], high[:, keep], slope[:, keep]
        if not len(alive):
            return np.empty(0), True, False

    # A jump lies on a plane of the grid if it is at the same place on a parallel line.
    across = 1e-11 * np.eye(dim)[axis]
    beside = t + 1e-6 * np.where(np.arange(dim) == axis, 0, _IRRATIONAL[:dim])
    aligned = np.abs(at(beside + across, alive) - at(beside - across, alive)).max(axis=0) > _JUMP / 8
    planes = np.unique(np.round(t[aligned, axis], 13) % 1)
    return planes[np.diff(planes, append=planes[:1] + 1) > 1e-9], True, not aligned.all()
