"""Meshes that are fitted to the jumps and kinks of a medium, in its cell or in a domain."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from fehomog.geometry.fitting import snapping
from fehomog.geometry.fitting.facets import Frame
from fehomog.geometry.fitting.mesher import MAX_CELLS, fitted, narrowed
from fehomog.geometry.fitting.regions import Regions
from fehomog.geometry.gridlines import even_nodes
from fehomog.geometry.numbering import number_rows
from fehomog.geometry.triangulation import Triangulation, of_grid
from fehomog.media import pending  # noqa: F401
from fehomog.media.base import Meshed, Microstructure, Shaped, Tiled
from fehomog.media.coefficient import Field
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.media.sources import Source
from fehomog.media.switches import Formulas, TreeSwitches
from fehomog.operators.base import Values
from fehomog.support.checks import Array

_COARSEST = 4  # boxes a side; the search for features counts on that many
_BLIND = {1: 64, 2: 16, 3: 8}  # likewise for functions, whose values do not show that a jump is near
_SAMPLES = 2**14  # at which functions are tried
_MAX_PLANES = 64  # of jumps and kinks in a formula, that are cut one by one in a domain


class Fit:
    """A `mesh` whose phases are regions, in each of which everything is smooth.

    Points are in the mesh's coordinates. Every rank must call `slivers` with the whole mesh, as it may add regions.

    Attributes:
        piecewise_constant: Whether the medium's coefficients are constant in each region.
    """

    def __init__(
        self, mesh: Triangulation, regions: Regions, medium: Medium | None, constant: bool, eps: float | None
    ) -> None:
        self.mesh, self.piecewise_constant = mesh, constant
        self._regions, self._medium, self._eps = regions, medium, eps
        self._examples = np.zeros((0, mesh.dim))
        self._phases = np.zeros(0, dtype=np.int64)
        largest = np.argsort(-mesh.lengths.min(axis=1), kind="stable")
        centres = (mesh.shape.values(mesh.shape.centre[None]) @ mesh.nodes)[:, 0]
        self._examples = np.tile(centres[largest[0]], (len(regions.bases), 1))
        used, first = np.unique(mesh.phases[largest], return_index=True)
        self._examples[used] = self.inside(centres[largest[first]], used)
        self._values: Values = {}

    def phases(self, regions: Array) -> Array:
        """The medium's phase in each of the regions."""
        if len(self._phases) < len(self._examples):
            y, medium = self._examples / (self._eps or 1), self._medium
            self._phases = medium.cell.phase_at(y) if medium else np.zeros(len(y), dtype=np.int64)
            self._values = {}
        return self._phases[regions]

    def inside(self, x: Array, regions: Array) -> Array:
        """The points, with those that lie just outside their regions moved in. Evaluate fields there."""
        x, todo = x.copy(), np.flatnonzero(self._regions.strays(x, regions))
        ways = np.array([way for way in product((1, -1, 0), repeat=x.shape[1]) if any(way)])
        ways = ways[(ways != 0).all(axis=1) | ((ways != 0).sum(axis=1) == 1)]
        for step in np.ptp(self.mesh.nodes[::97], axis=(0, 1)).max() * 4.0 ** np.array(
            [-20, -15, *range(-12, -1)]
        ):
            if not len(todo):
                break
            trials = x[todo, None] + step * ways
            good = ~self._regions.strays(np.concatenate(trials), regions[todo].repeat(len(ways))).reshape(
                len(todo), -1
            )
            found = good.any(axis=1)
            x[todo[found]], todo = trials[found, good[found].argmax(axis=1)], todo[~found]
        return x

    def sample(self, x: Array, regions: Array) -> Values:
        """The coefficients at the points, each from its own region even if it lies just outside."""
        medium, phases = self._medium, self.phases(regions)
        assert medium
        if not self.piecewise_constant:
            return medium.sample(self._in_cell(self.inside(x, regions)), phases)
        self._values = self._values or medium.sample(self._in_cell(self._examples), self._phases)
        return {
            key: np.moveaxis(np.moveaxis(v, 0, -1).take(regions, axis=-1), -1, 0)
            for key, v in self._values.items()
        }

    def _in_cell(self, x: Array) -> Array:
        return self._medium.cell.wrap(x / self._eps) if self._eps and self._medium else x

    def snapped(self, mesh: Triangulation) -> Triangulation:
        """A refinement of the last mesh, with its interfaces moved onto the true ones as far as it stays sound."""
        return snapping.snapped(mesh, self._regions)[0]

    def slivers(self, mesh: Triangulation) -> tuple[Array, Array, Array, Array]:
        """Pieces of the volume that the mesh has in a wrong region: their cells, points, volumes and true regions."""
        cells, x, volumes, regions = snapping.slivers(mesh, self._regions)
        new, first = np.unique(regions, return_index=True)
        self._examples = np.vstack([self._examples, x[first[new >= len(self._examples)]]])
        return cells, x, volumes, regions

    @cached_property
    def corners(self) -> bool:
        """Whether surfaces meet, or one meets a facet between two tiles or given phases."""
        frame, bases = Frame(self.mesh, self._regions), self._regions.bases[self.mesh.phases]
        vertices = frame.interfaces.numbers[:, : self.mesh.dim]
        surfaces = np.column_stack([vertices.ravel(), frame.switch.repeat(self.mesh.dim)])
        blocks = np.column_stack([self.mesh.vertices.ravel(), bases.repeat(self.mesh.dim + 1)])
        counts = [
            np.bincount(rows[number_rows(rows)[1], 0], minlength=frame.count) for rows in (surfaces, blocks)
        ]
        return bool((counts[0] + counts[1] > 2).any())


def fit_cell(medium: Medium, found: Survey) -> Fit | None:
    """The coarsest mesh of the torus that follows the medium, or None if there is none of a useful size."""
    cell, dim = medium.cell, medium.dim
    formulas = Formulas(dim)
    surveys = [found, *([cell.survey(dim)] if isinstance(cell, Shaped) else [])]
    roots, constant = _source(formulas, formulas.x, cell, surveys).medium(medium)
    regions = Regions(TreeSwitches(formulas, roots))
    if isinstance(cell, Meshed) and not isinstance(cell, Shaped):
        start: Triangulation | None = Triangulation.of(*cell.periodic_mesh(dim, 0))
    else:
        start = _grid(np.diag(cell.lattice(dim)), surveys, _BLIND[dim] if formulas.opaque else _COARSEST)
    start = start and _resolving(start, surveys, _fractions(cell, dim, 1), bool(formulas.opaque))
    mesh = start and fitted(start, regions)
    return mesh and Fit(mesh, regions, medium, constant, None)


def fit_domain(
    mesh: Triangulation,
    medium: Medium | None,
    eps: float | None,
    fields: Sequence[Field] = (),
    found: Survey | None = None,
    in_box: Survey | None = None,
    box: tuple[Array, Array] | None = None,
) -> Fit | None:
    """A domain's mesh, fitted to the medium at x/eps and to `fields` of x. Its boundary stays as it is.

    `found` is the medium's survey. `in_box` is that of the fields in the `box`, by default the mesh's own.
    """
    dim, formulas = mesh.dim, Formulas(mesh.dim)
    lower, upper = box or (mesh.nodes.min(axis=(0, 1)), mesh.nodes.max(axis=(0, 1)))
    start: Triangulation | None = mesh
    roots, constant = [], True
    if medium and eps and not medium.constant:
        cell, lattice = medium.cell, medium.cell.lattice(dim)
        surveys = [*([found] if found else []), *([cell.survey(dim)] if isinstance(cell, Shaped) else [])]
        matrix, shift = _fractions(cell, dim, eps)
        t = [formulas.combination(matrix[:, i], formulas.x, shift[i]) for i in range(dim)]
        within = [formulas.rewrite("mod", node, formulas.number(1)) for node in t]
        y = [formulas.combination(lattice[:, i], within, cell.origin(dim)[i]) for i in range(dim)]
        roots, constant = _source(formulas, y, cell, surveys).medium(medium)
        roots += _periodic_planes(formulas, t, cell, surveys)
        start = (
            _resolving(mesh, surveys, (matrix, shift), bool(formulas.opaque)) if len(roots) < 4096 else None
        )
    opaque = len(formulas.opaque)
    inner = (mesh.shape.values(mesh.shape.centre[None]) @ mesh.nodes)[:, 0]
    samples = np.vstack([inner, _samples(dim, [in_box] if in_box else []) * (upper - lower) + lower])
    source = Source(formulas, formulas.x, samples, lambda x: np.clip(x, lower, upper))
    roots += [root for field in fields for root in source.field(field)]
    for axis, planes in enumerate(_planes([in_box]) if in_box else ()):
        places = (lower + planes[:_MAX_PLANES, None] * (upper - lower))[:, axis]
        roots += [formulas.rewrite("less", formulas.x[axis], formulas.number(place)) for place in places]
    to_box = np.diag(1 / (upper - lower)), -lower / (upper - lower)
    start = start and _resolving(start, [in_box] if in_box else [], to_box, len(formulas.opaque) > opaque)
    regions = Regions(TreeSwitches(formulas, roots))
    result = start and fitted(start, regions)
    return result and Fit(result, regions, medium, constant, eps or 1.0)


def _fractions(cell: Microstructure, dim: int, eps: float) -> tuple[Array, Array]:
    """The matrix and the shift that take x to fractions of the periods."""
    inverse = np.linalg.inv(cell.lattice(dim))
    return inverse / eps, -cell.origin(dim) @ inverse


def _planes(surveys: Sequence[Survey]) -> list[Array]:
    """Along each axis, where something jumps or has a kink."""
    parts = [planes for found in surveys for planes in (found.breaks, found.kinks)]
    return [np.unique(np.concatenate(axis)) for axis in zip(*parts, strict=True)]


def _samples(dim: int, surveys: Sequence[Survey]) -> Array:
    """Points all over the unit cube, and in each spot."""
    points = np.arange(1, _SAMPLES)[:, None] * np.sqrt([2, 3, 7][:dim]) % 1
    spots = [s.low + points[:64, None] * (s.high - s.low) for s in (found.spots for found in surveys)]
    return np.vstack([points, *(spot.reshape(-1, dim) for spot in spots)])


def _source(formulas: Formulas, y: Sequence[int], cell: Microstructure, surveys: Sequence[Survey]) -> Source:
    lattice, origin = cell.lattice(len(y)), cell.origin(len(y))
    admit: Callable[[Array], Array] = cell.wrap
    if isinstance(cell, Tiled | Shaped):  # on a face of the cell, a function must give its value on this side

        def admit(points: Array) -> Array:
            return np.clip(points, 1e-15 * np.diag(lattice), (1 - 1e-15) * np.diag(lattice))

    return Source(formulas, y, admit(origin + _samples(len(y), surveys) @ lattice), admit)


def _periodic_planes(
    formulas: Formulas, t: Sequence[int], cell: Microstructure, surveys: Sequence[Survey]
) -> list[int]:
    """The nodes of a cell's tiles or meshed phases, and of other planes. `t` are fractions of its periods."""
    dim, roots = len(t), []
    tiles = cell.tiles(dim) if isinstance(cell, Tiled) else np.zeros((1,) * dim)
    if isinstance(cell, Meshed) and not isinstance(cell, Shaped):
        phases, origin, lattice = cell.phases(dim), cell.origin(dim), cell.lattice(dim)
        roots.append(
            formulas.labels(
                lambda s: np.searchsorted(phases, cell.phase_at(origin + s @ lattice)), t, len(phases)
            )
        )
    for axis, planes in enumerate(_planes(surveys) or [np.empty(0)] * dim):
        if count := tiles.shape[axis] * np.ptp(tiles, axis=axis).any():
            roots.append(formulas.apply("floor", formulas.combination(np.array([count]), [t[axis]])))
            planes = planes[np.abs(planes * count - np.round(planes * count)) > 1e-9]
        roots += [
            formulas.apply("floor", formulas.combination(np.ones(1), [t[axis]], -p))
            for p in planes[:_MAX_PLANES]
        ]
    return roots


def _grid(periods: Array, surveys: Sequence[Survey], count: int) -> Triangulation | None:
    """A torus along the planes that were found. Each block between them is a base."""
    planes = _planes(surveys)
    counts = np.maximum(np.round(count * periods / periods.max()), 3).astype(int)
    axes = [even_nodes(x, n) for x, n in zip(planes, counts, strict=True)]
    if np.prod([len(x) * (k + 1.0) for k, x in enumerate(axes)]) > MAX_CELLS:
        return None
    grid = of_grid([x * period for x, period in zip(axes, periods, strict=True)], True)
    centres = grid.nodes.mean(axis=1) / periods
    blocks = [
        np.searchsorted(x, centre) % max(len(x), 1) for x, centre in zip(planes, centres.T, strict=True)
    ]
    return Triangulation(grid.vertices, grid.nodes, number_rows(np.column_stack(blocks))[0])


def _resolving(
    mesh: Triangulation, surveys: Sequence[Survey], to_cube: tuple[Array, Array], blind: bool
) -> Triangulation | None:
    """The mesh, as fine as the surveys' spots ask, and everywhere if functions are `blind` to what is near."""
    width = 1 / _BLIND[mesh.dim] if blind else 1.0
    boxes = [np.stack([s.low, s.high, s.width], axis=1) for s in (found.spots for found in surveys)]
    whole = np.tile(np.array([0, 1, width])[:, None], (int(blind), 1, mesh.dim))
    return narrowed(mesh, np.concatenate([whole, *boxes]), *to_cube)
