"""Where coefficients and data jump, bend or vary fast, so that meshes can be made to see it.

Tiles say so themselves. Formulas are searched by interval arithmetic, and functions are sampled.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from fehomog.media.base import Meshed, Shaped, Tiled
from fehomog.media.coefficient import Field
from fehomog.media.medium import Medium
from fehomog.media.search import position
from fehomog.media.search.findings import IRRATIONAL, Findings, Region, distinct, scattered
from fehomog.media.search.space import Space
from fehomog.media.search.spots import Spots, merged
from fehomog.support.checks import Array

_RASTER = {1: 4096, 2: 128, 3: 32}  # tiles an axis, on which a mesh's phase or a domain is marked
_HELD = 12  # values at which the other of y and x is held, at most


@dataclass(frozen=True, eq=False)
class Survey:
    """Positions are fractions of the period, in [0, 1), or of a box, in (0, 1). Planes are listed by axis."""

    breaks: tuple[Array, ...]  # the planes across which something jumps
    varies: tuple[bool, ...]
    unfitted: bool  # whether there are jumps that no grid can fit
    kinks: tuple[Array, ...]  # the other planes on which, or at a point of which, something is not smooth
    cusps: tuple[Array, ...]  # those of the breaks and kinks where a derivative is unbounded
    bent: bool  # whether there are kinks that no grid can fit
    spots: Spots
    complete: bool  # if not, the search ran out of its budget, and something may be hidden

    @property
    def corners(self) -> bool:
        """Whether planes of jumps cross, which makes the solution singular."""
        return sum(len(breaks) > 0 for breaks in self.breaks) > 1

    def finer_than(self, width: Array | float) -> bool:
        """Whether something is narrower than cells of this width, as a fraction along each axis."""
        widths = np.broadcast_to(width, len(self.breaks))
        gaps = (np.diff(x, prepend=0, append=1) for x in self.breaks)
        thin = any((gap[gap > 0] < wide / 2).any() for gap, wide in zip(gaps, widths, strict=True))
        return thin or bool((self.spots.width < np.minimum(widths, 1)).any())


def survey(medium: Medium, box: tuple[Array, Array] | None = None, check: bool = True) -> Survey:
    """Survey the cell, and `check` the coefficients all over it. Any slow variables range over the `box`."""
    dim, cell, space = medium.dim, medium.cell, _cell(medium)
    found, tiled = Findings(np.zeros(dim, dtype=bool)), [np.empty(0)] * dim
    if isinstance(cell, Tiled) and not medium.constant:
        tiled = [steps / count for steps, count in zip(cell.steps(dim), cell.tile_counts(dim), strict=True)]
        found.varies[:] = [len(planes) > 0 for planes in tiled]
    if medium.piecewise_constant:
        return _summary(found, True, tiled)
    x = None if box is None else box[0] + IRRATIONAL[:dim] * (box[1] - box[0])
    if check:
        _check(medium, scattered(1024, dim), x)
    fields = _fields(medium)
    space.search([pair for pair in fields if not pair[0].slow], found)
    if box is not None and medium.slow:
        _search_both(space, _box(*box), [pair for pair in fields if pair[0].slow], found)
    if medium.operator.needs_position:
        position.search(medium, space, x, found)
    result = _summary(found, True, tiled, meshed=not isinstance(cell, Tiled | Shaped))
    if check:
        _check(medium, _visits(result), x)
        _check_lattice(medium, x)
    return result


def survey_box(
    fields: Sequence[Field],
    lower: Array,
    upper: Array,
    inside: Callable[[Array], Array] | None = None,
    medium: Medium | None = None,
) -> Survey:
    """Survey scalar fields of x in a box, and the dependence on x of a `medium`. NaN is passed over.

    `inside` tells which points, of shape (N, d), are of interest; those close to them are searched too.
    """
    space, dim, region = _box(lower, upper), len(lower), None
    found, slow = Findings(np.zeros(dim, dtype=bool)), medium is not None and medium.slow
    if inside and (slow or any(field.sources for field in fields)):
        n = _RASTER[dim]
        index = np.indices((n,) * dim).reshape(dim, -1)
        index = index[:, inside(space.points((index + 0.5) / n))]
        region = Region.of_boxes((index - 1.5) / n, (index + 2.5) / n, n)
    space.search([(field, region) for field in fields], found)
    if medium and slow:
        _search_both(
            space, _cell(medium), [(field, region) for field, _ in _fields(medium) if field.slow], found
        )
    return _summary(found, False)


def _cell(medium: Medium) -> Space:
    return Space(medium.cell.origin(medium.dim), medium.cell.lattice(medium.dim), True)


def _box(lower: Array, upper: Array) -> Space:
    return Space(np.asarray(lower, dtype=float), np.diag(np.subtract(upper, lower, dtype=float)), False)


def _fields(medium: Medium) -> list[tuple[Field, Region | None]]:
    """Those that are not constant, each with a region that holds its phase."""
    cell, dim = medium.cell, medium.dim

    @cache
    def region(phase: int | None) -> Region | None:
        if phase is None or isinstance(cell, Shaped):  # whose phases are known only once it has been searched
            return None
        if isinstance(cell, Tiled):
            return Region(cell.tiles(dim) == phase)
        assert isinstance(cell, Meshed)
        mesh = cell.periodic_mesh(dim, 0)[0]
        t = (mesh.points[mesh.cells[mesh.phases == phase]] - cell.origin(dim)) @ np.linalg.inv(
            cell.lattice(dim)
        )
        bulge = np.ptp(t, axis=1).T / 8 * (mesh.order - 1)
        low, high = t.min(axis=1).T - bulge, t.max(axis=1).T + bulge
        images = [np.array(shift)[:, None] for shift in product((-1, 0, 1), repeat=dim)]
        low, high = (np.hstack([end + shift for shift in images]) for end in (low, high))
        return Region.of_boxes(low, high, _RASTER[dim])

    pairs = (pair for coefficient in medium.coefficients.values() for pair in coefficient.fields.items())
    return [(field, region(phase)) for phase, field in pairs if field.sources]


def _search_both(
    space: Space, other: Space, fields: list[tuple[Field, Region | None]], found: Findings
) -> None:
    """Search fields of both y and x in `space`, with the other variable held in and between its own features.

    What moves with the other variable can be anywhere.
    """
    dim = len(found.varies)

    def held(where: Space, value: Array) -> Findings:
        part = Findings(np.zeros(dim, dtype=bool))
        where.search(fields if where is space else [(field, None) for field, _ in fields], part, value)
        return part

    visits = _visits(_summary(held(other, space.points(scattered(1, dim))[0]), other.periodic))
    for t in np.hstack([scattered(2, dim), visits[:, :: 1 + visits.shape[1] // _HELD]]).T[..., None]:
        here, near = (held(space, other.points(t + shift)[0]) for shift in (0, 1e-7 * IRRATIONAL[:dim, None]))
        a, b = (_summary(part, space.periodic) for part in (here, near))
        if not all(map(_same, a.breaks, b.breaks)):
            here.unfitted, here.breaks, here.cusps = True, [], []
        if not all(map(_same, a.kinks, b.kinks)):
            here.bent, here.kinks, here.cusps = True, [], []
        found.add(here)


def _same(a: Array, b: Array) -> bool:
    return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=1e-11)


def _summary(found: Findings, periodic: bool, tiled: Sequence[Array] = (), meshed: bool = False) -> Survey:
    planes: list[tuple[Array, Array, Array]] = []
    for axis in range(dim := len(found.varies)):
        known = tiled[axis] if tiled else np.empty(0)
        breaks = np.union1d(known, distinct(found.breaks, axis, periodic, known))
        both = np.union1d(breaks, distinct(found.kinks + found.cusps, axis, periodic, breaks))
        planes.append(
            (
                breaks,
                np.setdiff1d(both, breaks),
                np.intersect1d(both, distinct(found.cusps, axis, periodic, both)),
            )
        )
    jumps, kinks, cusps = zip(*planes, strict=True)
    unfitted = found.unfitted or (meshed and any(map(len, jumps)))
    varies = tuple(found.varies.tolist())
    return Survey(
        jumps, varies, unfitted, kinks, cusps, found.bent, merged(found.demands, dim), found.complete
    )


def _visits(found: Survey) -> Array:
    """Points in the spots and between the planes, of shape (d, N)."""

    def between() -> Iterator[Array]:
        for breaks, kinks in zip(found.breaks, found.kinks, strict=True):
            edges = np.unique([0, *breaks, *kinks, 1])
            narrowest = np.argsort(np.diff(edges))[:16]
            yield edges[narrowest] + 0.47 * np.diff(edges)[narrowest]

    spots = found.spots
    return np.vstack([list(product(*between())), spots.low + 0.47 * (spots.high - spots.low)]).T


def _check(medium: Medium, t: Array, x: Array | None) -> None:
    y = _cell(medium).points(t)
    medium.sample(y, None, None if x is None else np.broadcast_to(x, y.shape))


def _check_lattice(medium: Medium, x: Array | None) -> None:
    """A coefficient such as 1 + sin(2πy1) fails only at round points, which quadrature never visits."""
    dim, space = medium.dim, _cell(medium)
    t = np.indices((24,) * dim).reshape(dim, -1) / 24
    y = space.points(t)
    phase, slow = medium.cell.phase_at(y), None if x is None else np.broadcast_to(x, y.shape)
    with np.errstate(all="ignore"):
        p = medium.unchecked(y, phase, slow)
        bad = np.any([mask for _, mask, _ in medium.faults(p)], axis=0)
        if bad.any() and not medium.operator.needs_position:
            # What an expression gives exactly on one of its jumps does not matter.
            beside = medium.unchecked(space.points(t + 1e-9 * IRRATIONAL[:dim, None]), phase, slow)
            here, near = (
                np.hstack([v.reshape(len(y), -1) for v in values.values()]) for values in (p, beside)
            )
            size = np.abs(np.where(np.isfinite(near), near, 0)).max(axis=0)
            bad &= (np.abs(here - near) <= 1e-4 * size).all(axis=1)
            medium.sample(y[bad], phase[bad], None if slow is None else slow[bad])
