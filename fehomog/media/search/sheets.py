"""Pieces that are bounded by nearly flat sheets: where the sheets lie, and what they are."""

from itertools import product

import numpy as np

from fehomog.media.formulas.form import Form
from fehomog.media.search.findings import THIN, Findings, Region
from fehomog.media.search.probes import probe
from fehomog.support.checks import Array

TOUCHING = 1e-14  # sheets that are closer are one


class Sheets:
    """N pieces, each of which is the part of its box where m functions, sense·(s - level), are positive.

    `low` and `high` have shape (d, N); `slot`, `sense`, `level` and s at the `centre` (m, N); and the
    gradient of s, `mid` ± `rad` as in a `Jet`, (d, m, N).
    """

    def __init__(self, form: Form, low: Array, high: Array, branch: Array, *bounds: Array) -> None:
        self.form, self.low, self.high, self.branch = form, low, high, branch
        self.slot, self.sense, self.level, centre, mid, rad = bounds
        self.half = (high - low)[:, None] / 2
        self.slope = np.maximum(np.linalg.norm(mid / self.half, axis=0), 1e-300)
        # From here on the functions are scaled to be distances.
        self.mid, self.rad = self.sense * mid / self.slope, rad / self.slope
        self.centre, self.normal = self.sense * (centre - self.level) / self.slope, self.mid / self.half
        self.sheet, self.piece, self.point, self.distance = self._witnesses()
        self.curved = np.zeros(self.slot.shape, dtype=bool)  # whether it is a jump or kink, and no plane
        self.radius = np.ones(mid.shape)  # the length along each axis over which its gradient changes

    def _distances(self, t: Array, piece: Array) -> Array:
        s = self.form(t, self.branch[:, piece], self.form.selectors)[
            self.slot[:, piece], np.arange(len(piece))
        ]
        return (s - self.level[:, piece]) * (self.sense / self.slope)[:, piece]

    def _witnesses(self) -> tuple[Array, Array, Array, Array]:
        """A point of its piece on each sheet that has one: the sheet, piece, point and distances to all."""
        dim, m, count = self.mid.shape
        diagonal = np.clip(self.mid / np.maximum(self.rad, 1e-300), -1, 1)
        lines = [np.array([-diagonal, diagonal])]
        if m > 1 and dim > 1:  # if another sheet cuts the diagonal's point off, an edge of the box has one
            for axis, corner in product(range(dim), product((-1.0, 1.0), repeat=dim - 1)):
                ends = np.array([np.insert(corner, axis, end) for end in (-1, 1)])
                lines.append(np.broadcast_to(ends[..., None, None], lines[0].shape))
        a, b = ((self.low[:, None] + self.half * (1 + np.array(lines))).transpose(1, 2, 0, 3, 4)).reshape(
            2, dim, -1
        )
        _, sheet, piece = np.indices((len(lines), m, count)).reshape(3, -1)
        fa, fb = (self._distances(t, piece)[sheet, np.arange(len(piece))] for t in (a, b))
        crossed = np.sign(fa) * np.sign(fb) < 0
        a, b, fa, fb, sheet, piece = (part[..., crossed] for part in (a, b, fa, fb, sheet, piece))
        going, distance = np.arange(len(piece)), np.empty((m, len(piece)))
        for _ in range(40):  # regula falsi, as Anderson and Björck improved it
            t = b[:, going] + (a - b)[:, going] * (fb / (fb - fa))[going]
            distance[:, going] = self._distances(t, piece[going])
            f = distance[sheet[going], going]
            turned, shrink = np.sign(f) != np.sign(fb[going]), 1 - f / fb[going]
            a[:, going] = np.where(turned, b[:, going], a[:, going])
            fa[going] = np.where(turned, fb[going], fa[going] * np.where(shrink > 0, shrink, 0.5))
            moved = np.abs(t - b[:, going]).max(axis=0)
            b[:, going], fb[going] = t, f
            if not len(going := going[(np.abs(f) > 1e-16) & (moved > 2e-16)]):
                break
        distance[sheet, np.arange(len(piece))] = 0
        parallel = np.abs((self.normal[:, :, piece] * self.normal[:, None, sheet, piece]).sum(axis=0)) > 0.9
        room = np.where(parallel & (np.abs(distance) < TOUCHING), 1, distance).min(axis=0)
        inside = np.argsort(-room, kind="stable")[
            : (room > TOUCHING).sum()
        ]  # the furthest from corners first
        first = inside[np.unique(sheet[inside] * count + piece[inside], return_index=True)[1]]
        return sheet[first], piece[first], b[:, first], distance[:, first]

    def classify(self, scale: float, region: Region | None, found: Findings) -> Array:
        """Note the jumps and kinks on the sheets. Returns points just beside them."""
        form, sheet, piece, t = self.form, self.sheet, self.piece, self.point
        dim, each = len(t), np.arange(len(piece))
        half, normal = self.half[:, 0, piece], self.normal[:, sheet, piece]
        axis = np.abs(normal).argmax(axis=0)
        along = np.arange(dim)[:, None] != axis
        flat = ~(along & ((np.abs(self.mid) + self.rad)[:, sheet, piece] > 0)).any(axis=0)
        # A plane may be the zero of something that varies along it. In tiny boxes all looks flat.
        if len(i := np.flatnonzero(~flat & (np.abs(normal).min(axis=0) < 0.5) & (half.min(axis=0) > 1e-7))):
            shifts = [
                sense * (half * along)[:, i] * np.array([0.31, 0.23, 0.17])[:dim, None] for sense in (1, -1)
            ]
            off = [self._distances(t[:, i] + shift, piece[i])[sheet[i], each[: len(i)]] for shift in shifts]
            flat[i] = np.abs(off).max(axis=0) < TOUCHING
        normal = np.where(flat & along, 0, normal)
        room = np.where(self.distance > TOUCHING, self.distance, 1).min(axis=0)
        reach = (half * np.abs(normal)).sum(axis=0)
        step = np.clip(np.minimum(room / 64, reach / 4096), 2e-16, 1e-9) * normal
        jump, _, cusp = probe(lambda t: form(t)[0], t, step, scale)
        # A kink of any order shows in that the branches of the two sides, continued to one point, differ.
        one, other = form(
            np.tile(t - reach / 3 * normal, 2), form.branches(np.hstack([t + step, t - step]))
        ).reshape(2, -1)
        real = jump | cusp | (np.abs(one - other) > 1e-14 * (scale + np.minimum(np.abs(one), np.abs(other))))
        if region:
            real &= region.share(self.low, self.high)[piece] > 0
        plane = real & flat & (np.abs(t[axis, each] - 0.5) < 0.5 - TOUCHING)
        found.planes(axis, t[axis, each], plane & jump, plane, plane & cusp)
        found.unfitted |= bool((real & ~flat & jump).any())
        found.bent |= bool((real & ~flat & ~jump).any())
        self.curved[sheet, piece] = real & ~flat
        if len(i := np.flatnonzero(real & ~flat & (half.min(axis=0) < THIN))):
            around = np.hstack(
                [sense * half[:, i] * unit[:, None] / 4 for sense in (1, -1) for unit in np.eye(dim)]
            )
            j = np.tile(i, 2 * dim)
            bend = self._distances(t[:, j] + around, piece[j])[sheet[j], np.arange(len(j))].reshape(
                2, dim, -1
            )
            self.radius[:, sheet[i], piece[i]] = (half[:, i] / 4) ** 2 / np.abs(bend.sum(axis=0))
        return np.hstack([(t + sense * 16 * step)[:, real] for sense in (1, -1)])
