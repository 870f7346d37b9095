"""Ever finer discretisations of a domain: planned in advance, or bisected where it is needed."""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fehomog.adapt.loop import Schedule
from fehomog.adapt.marking import Marker
from fehomog.fem.domains.base import Domain, period_length, require_resolved
from fehomog.fem.domains.features import Features, rough
from fehomog.fem.problems.boundary import outline_of
from fehomog.fem.problems.dirichlet import Equation
from fehomog.fem.spaces.discretisation import Discretisation, triangulation_discretisation
from fehomog.fem.spaces.element import element, tabulate
from fehomog.fem.spaces.pool import on_triangulation
from fehomog.geometry.fitting.mesher import narrowed
from fehomog.geometry.outline import Outline, boundary_facets, held_in
from fehomog.geometry.triangulation import Refinement, Triangulation
from fehomog.media.base import Meshed, Shaped
from fehomog.media.fitting.fitted import fit_domain
from fehomog.support.checks import Array
from fehomog.support.options import Settings
from fehomog.support.parallel import together

FINER_MESH = "this mesh allows no more; give a finer one."
GAIN = 6.0  # that a step aims at, in the largest local error
_AHEAD = 4.0  # the factor by which corners are kept ahead: they cost little, and their error spreads
_CAUTION = 0.8  # on the exponent of Laplace's solution at a corner, as other operators' may be lower
_SLOWEST = 0.5  # measured exponent that is believed; pollution from elsewhere can make it seem zero
_GROWTH = 3.0  # times as many cells, at which a step ends even so
_ROUNDS = 40  # of bisection in one step; they shrink the cells at a corner a millionfold in 2D
_SMALLEST = 1e-13  # edge, relative to the coordinates; a shorter one would keep under three digits
_GRADED = 16  # bisections at the obtuse corners of a polygon whose resolution is fixed: 256-fold
_CHEAP = {2: 20_000, 3: 3_000}  # unknowns, up to which it saves a solve to start at this degree


class Planned:
    """A domain's own discretisations. The attributes are those of `Bisected`."""

    moves = False

    def __init__(
        self, equation: Equation, upcoming: Iterator[Discretisation], fitted: bool, resolving: bool
    ) -> None:
        self.equation, self.schedule, self.fitted = equation, Schedule(upcoming), fitted
        self.first = self.schedule.first
        self.resolving = resolving
        # No defect shows how far a mesh is from the interfaces: only the changes do.
        self.fewest = 2 if fitted and not isinstance(equation.medium.cell, Shaped) else 3

    @property
    def second_dofs(self) -> int:
        return (self.schedule[1] or self.first).dofs


class Bisected:
    """A triangulation that is fitted to the features, and then refined by each solution's errors.

    Attributes:
        fitted: Whether the coefficients jump only between cells.
        resolving: Whether the narrow features are resolved.
        second_dofs: Room for the second discretisation.
        fewest: The solutions that an estimate needs.
        moves: Whether refinement moves nodes onto curves.
    """

    highest = 4  # degree, where there is no period

    def __init__(
        self,
        equation: Equation,
        mesh: Triangulation,
        domain: Domain,
        found: Features,
        settings: Settings,
        comm: MPI.Intracomm,
    ) -> None:
        self._domain, self._marker, self._settings, self._comm = domain, Marker(), settings, comm
        medium, eps, dim, box = equation.medium, equation.eps, domain.dim, (domain.lower, domain.upper)
        mesh = replace(mesh, phases=np.zeros(len(mesh), dtype=np.int64))
        outline = outline_of(on_triangulation(comm, Refinement.of(mesh)))
        with together(comm):
            require_resolved(medium, eps, settings.n)
            span = period_length(medium, eps) if eps else float((domain.upper - domain.lower).max())
            mesh = self._evened(mesh, span / (settings.n or (2 if eps else 1e-9)))
            mesh = _at_spots(mesh, found, domain, outline)
            shaped = bool(eps and (rough(found.medium) or isinstance(medium.cell, Meshed)))
            fit = None
            if shaped or rough(found.source):
                fit = fit_domain(mesh, medium, eps, [equation.f.field], found.medium, found.source, box)
            mesh = fit.mesh if fit else mesh
        self.fitted = self.resolving = bool(fit) or not (shaped or rough(found.source))
        self.fewest = 2 if self.fitted else 3
        self.moves = bool(domain.offset or (fit and len(fit.slivers(mesh)[0])))
        self.equation = replace(
            equation, fit=fit, outline=outline, weighted=dim == 2 or bool(outline.obtuse.any())
        )
        self._corners, self._powers, self._seen = outline, np.full(1, np.inf), (np.empty(0), np.empty(0))
        self._top = settings.degree or (3 if eps else self.highest)
        whole = Refinement.of(self._begin(mesh))
        for _ in range(_GRADED if settings.n else 0):
            whole = whole.bisected(self._exponents(whole.mesh) < 1.5)
        whole = self._snapped(whole)
        linear = self._planned(whole, 1)
        choices = [replace(linear, degree=k) for k in (1, 2, 3)]
        self.first = choices[sum(choice.dofs <= _CHEAP[choice.degree] for choice in choices[1:])]
        if settings.n or settings.degree:
            self.first = replace(self.first, degree=settings.degree or 2)
        self.second_dofs = 2 * self.first.enriched().dofs

    def _begin(self, mesh: Triangulation) -> Triangulation:
        """The mesh that refinement starts from."""
        return mesh

    def _planned(self, refinement: Refinement, degree: int) -> Discretisation:
        """What is solved on, for a refinement of the last mesh."""
        return triangulation_discretisation(refinement, degree)

    def _evened(self, mesh: Triangulation, width: float) -> Triangulation:
        """The mesh with cells that are no larger than those of a grid of this width."""
        self._settings.admit(int(min(mesh.dim * mesh.volumes.sum() / width**mesh.dim, 1e18)))
        while (large := mesh.lengths.max(axis=1) > 1.001 * mesh.dim**0.5 * width).any():
            mesh = self._domain.snapped(Refinement.of(mesh).bisected(large).mesh)
        return mesh

    def refined(
        self, mesh: Triangulation, degree: int, local: Array, level: float, shares: list[Array], budget: int
    ) -> Discretisation:
        """The next discretisation, on which the `local` errors are to be a fraction of `level`.

        `shares` are the cells' parts in errors that add up, and that are to fall too.
        """
        whole, following = Refinement.of(mesh), min(degree + 1, self._top)
        if shares and following == degree:
            whole = self._marker.refined(mesh, np.sum([part / part.sum() for part in shares], axis=0), degree)
        self._learn(mesh, local)
        steep = (self._exponents(mesh) < 1.5) & (mesh.dim == 2)
        errors = self._predicted(whole, local * np.where(steep, _AHEAD, 4.0 ** (degree - following)), degree)
        for _ in range(_ROUNDS):
            current = whole.mesh
            errors = np.maximum(errors, _misfits(current, self.equation, following + 1))
            errors *= divisible(current)
            marked = errors > max(level / GAIN, errors.max() / 3) * (1 - 1e-6)  # ties go together
            if not marked.any() or len(current) > _GROWTH * len(mesh) + 600 // mesh.dim**2:
                break
            finer = whole.then(step := Refinement.of(current).bisected(marked))
            sizes = [self._planned(*at).dofs for at in ((finer, following), (whole, following))]
            if sizes[0] > budget >= sizes[1] and (following > degree or len(current) > 1.5 * len(mesh)):
                break  # a shorter step is still worth taking
            whole, errors = finer, self._predicted(step, errors, following)
        return self._planned(self._snapped(whole), following)

    def halved(self, mesh: Triangulation, degree: int) -> Discretisation:
        """The next discretisation, where there is no solution to go by."""
        finer = Refinement.of(mesh).bisected(divisible(mesh), every_edge=True)
        return self._planned(self._snapped(finer), degree)

    def _snapped(self, refinement: Refinement) -> Refinement:
        if not self.moves or refinement.mesh is refinement.source:
            return refinement
        fit, moved = self.equation.fit, self._domain.snapped(refinement.mesh)
        return replace(refinement, mesh=fit.snapped(moved) if fit else moved)

    def _learn(self, mesh: Triangulation, local: Array) -> None:
        """Measure how the error falls at the vertices where it is largest, if their cells have shrunk."""
        errors, widths = np.zeros((2, mesh.vertices.max() + 1))
        np.maximum.at(errors, mesh.vertices, local[:, None])
        np.maximum.at(widths, mesh.vertices, mesh.volumes[:, None] ** (1 / mesh.dim))
        old_errors, old_widths = self._seen
        known = len(old_errors)
        top = np.flatnonzero((errors[:known] > errors.max() / 2) & (widths[:known] < 0.75 * old_widths))
        self._powers, self._seen = np.full(len(errors) + 1, np.inf), (errors, widths)
        powers = np.log(errors[top] / (old_errors[top] + 1e-300) + 1e-300) / np.log(
            widths[top] / old_widths[top]
        )
        self._powers[top] = np.where(powers < 2, powers.clip(_SLOWEST), np.inf)

    def _exponents(self, mesh: Triangulation, cells: Array | slice = slice(None)) -> Array:
        """For cells at a corner or a measured singularity, the power of the width in the error."""
        vertices = mesh.vertices[cells]
        laplace = self._corners.exponents(mesh.nodes[cells, : mesh.dim + 1].reshape(-1, mesh.dim))
        return np.minimum(
            _CAUTION * laplace.reshape(vertices.shape), self._powers.take(vertices, mode="clip")
        ).min(axis=1)

    def _predicted(self, step: Refinement, errors: Array, degree: int) -> Array:
        share = (step.mesh.volumes / step.source.volumes[step.parents]) ** (1 / step.mesh.dim)
        powers, cut = np.full(len(share), degree + 1.0), share < 0.99
        powers[cut] = np.minimum(powers[cut], self._exponents(step.mesh, cut))
        return errors[step.parents] * share**powers


def divisible(mesh: Triangulation) -> Array:
    """Which cells are large enough to be cut."""
    return mesh.lengths.max(axis=1) > _SMALLEST * np.abs(mesh.nodes).max()


def _at_spots(mesh: Triangulation, found: Features, domain: Domain, outline: Outline) -> Triangulation:
    """The mesh, as fine along the boundary as the narrow features of g ask."""
    spots, sizes = found.boundary.spots, domain.upper - domain.lower
    t = (outline.points - domain.lower) / sizes
    low, high, margin = t.min(axis=1), t.max(axis=1), outline.curved * np.ptp(t, axis=1).max() / 4 + 1e-9
    boxes = [
        box
        for box in np.stack([spots.low, spots.high, spots.width], axis=1)
        if ((low <= box[1] + margin) & (high >= box[0] - margin)).all(axis=1).any()
    ]
    finer = (
        narrowed(mesh, np.array(boxes), np.diag(1 / sizes), -domain.lower / sizes, True) if boxes else None
    )
    return domain.snapped(finer) if finer else mesh


def _misfits(mesh: Triangulation, equation: Equation, degree: int) -> Array:
    """For each cell on the boundary, the error there of interpolating g at this degree. It needs no solve."""
    errors = np.zeros(len(mesh))
    if equation.g.field.constant:
        return errors
    cells, local = boundary_facets(mesh)
    rule, richer = (element(("interval", "triangle")[mesh.dim - 2], k) for k in (degree, degree + 3))
    corners, values = mesh.shape.vertices[mesh.shape.facets], []
    for points in (rule.nodes, richer.nodes):
        X = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
        x = np.array([mesh.shape.values(on_facet) for on_facet in X])[local] @ mesh.nodes[cells]
        x = held_in(x, mesh.nodes[cells], mesh.nodes[cells[:, None], mesh.shape.facets[local]])
        values.append(equation.g(x.reshape(-1, mesh.dim)).reshape(x.shape[:2]))
    table = tabulate(rule.ufl.basix_element, richer.nodes)[0]
    np.maximum.at(errors, cells, np.abs(values[0] @ table.T - values[1]).max(axis=1))
    return errors
