"""Any operator on any laminate.

If the coefficients depend on y·e alone, so does the corrector, and its Hessian is s e⊗e. F̄(Q) is
the c for which the solution s of F(Q + s e⊗e, y) = c has mean zero. F increases with s, and s with
c. Newton's method finds both roots: monotonically if F is convex, and within a bracket if not.
Only `Operator.maximise` is used: nothing is shared with the solvers that this checks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fehomog.geometry.gridlines import narrowed_nodes
from fehomog.media.base import Tiled
from fehomog.media.features import survey
from fehomog.media.medium import Medium, cell_of
from fehomog.media.slow import freeze
from fehomog.operators.base import Choice, Operator, Values
from fehomog.operators.held import Held
from fehomog.reference import panels
from fehomog.reference.exact import Exact
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError, InputError

_NODES = 17
_MAX_PANELS = 50_000
_MAX_STEPS = 500
_PROBES = 4096
_INSET = 1e-15  # keeps a panel's end nodes on its own side of an interface


class _State(NamedTuple):
    """The solution of F(Q + s e⊗e) = c at some points."""

    s: Array
    best: Choice
    slope: Array  # e·Ae
    size: Array  # of the terms that make up s, which sets its round-off
    p: Values


class _Bracket:
    """Keeps Newton's steps, for increasing equations, between the points seen on either side of the root."""

    def __init__(self) -> None:
        self.low: Any = -np.inf
        self.high: Any = np.inf
        self.last: Any = np.inf

    def step(self, x: Any, step: Any, noise: Any) -> Any:
        """The step from x; to the middle, if Newton's would leave the bracket or is not shrinking."""
        self.low, self.high = np.where(step > 0, x, self.low), np.where(step < 0, x, self.high)
        bad = (x + step <= self.low) | (x + step >= self.high) | (np.abs(step) > 0.9 * self.last)
        bad &= np.isfinite(self.high - self.low) & (np.abs(step) > noise)
        step = np.where(bad, np.where(bad, self.low, 0) / 2 + np.where(bad, self.high, 0) / 2 - x, step)
        self.last = np.abs(step)
        return step


class _Section:
    """The problem along a line that crosses the layers once."""

    def __init__(self, medium: Medium, Q: Array, normal: Array) -> None:
        self.medium, self.Q, self.normal = medium, Q, normal
        self.lattice = medium.cell.lattice(medium.dim)
        e = np.linalg.solve(self.lattice, normal)
        self.ee = np.outer(e, e) / (e @ e)

    def at(self, fractions: Array) -> Values:
        """The coefficients at points given in fractions of the periods."""
        return self.medium.sample(self.medium.cell.origin(self.medium.dim) + fractions @ self.lattice)

    def sample(self, t: Array) -> Values:
        """The coefficients at `t`, on a line that follows no edge of the cell."""
        axis = int(np.abs(self.normal).argmax())
        fractions = np.tile(np.sqrt([0.11, 0.13, 0.17])[: len(self.normal)], (len(t), 1))
        fractions[:, axis] = 0.0
        fractions[:, axis] = (t - fractions @ self.normal) / self.normal[axis]
        return self.at(fractions)

    def solve(self, p: Values, count: int, c: float) -> _State:
        """s at each point, for the level c."""
        s, close, bracket = np.zeros(count), False, _Bracket()
        for _ in range(_MAX_STEPS):
            M = self.Q + s[:, None, None] * self.ee
            best = self.medium.operator.maximise(M, p)
            slope = np.einsum("nij,ij->n", best.A, self.ee)
            if not (slope > 0).all():
                raise InputError("operator: is not elliptic, as its A is not positive across the layers")
            terms = np.abs(best.A) * (np.abs(self.Q) + np.abs(M))
            size = (terms.sum(axis=(1, 2)) + np.abs(best.h) + abs(c)) / slope
            step = bracket.step(s, (c - best.value) / slope, 1e-12 * size)
            s = s + step
            # One step more than seems needed: at a tie of controls the steps never reach round-off.
            if close or not step.any():
                return _State(s, best, slope, size, p)
            close = bool((np.abs(step) <= 1e-12 * size).all())
        raise ConvergenceError("laminate: Newton's method failed; check that A is the derivative of F")

    def balance(self, t: Array, weights: Array, c: float | None) -> tuple[float, _State]:
        """The level c at which s has mean zero under a quadrature rule."""
        p, bracket = self.sample(t), _Bracket()
        if c is None:
            c = float(self.medium.operator.maximise(np.tile(self.Q, (len(t), 1, 1)), p).value.min())
        for _ in range(_MAX_STEPS):
            state = self.solve(p, len(t), c)
            mean = (weights * state.s).sum()
            rate, noise = (weights / state.slope).sum(), 4e-15 * (weights * state.size).sum()
            c += float(bracket.step(c, -mean / rate, 100 * noise / rate))
            if abs(mean) <= noise:
                return c, state
        raise ConvergenceError("laminate: Newton's method failed; check that A is the derivative of F")

    def require_laminate(self) -> None:
        """Refuse a medium whose operator changes along the layers."""
        cell, dim = self.medium.cell, self.medium.dim
        random = np.random.default_rng(0)
        fractions = random.random((_PROBES, dim))
        if isinstance(cell, Tiled):  # try every tile as well
            shape = cell.tile_counts(dim)
            corners = np.indices(shape).reshape(dim, -1).T
            fractions = np.vstack([fractions, (corners + random.random(corners.shape)) / shape])
        here, there = self.at(fractions), self.sample(fractions @ self.normal % 1.0)
        pairs = {key: (here[key], there[key]) for key in self.medium.operator.coefficients}
        if self.medium.operator.needs_position:
            M = random.normal(size=(len(fractions), dim, dim)) * (np.abs(self.Q).max() or 1.0)
            M = self.Q + M + M.swapaxes(1, 2)
            one, other = (self.medium.operator.maximise(M, p).value for p in (here, there))
            pairs["operator"] = one, other
        for key, (one, other) in pairs.items():
            if (np.abs(one - other) > 1e-11 * np.abs(one) + 1e-13 * np.abs(one).max()).any():
                raise InputError(
                    f"normal: the medium is no laminate along {checks.point_text(self.normal)}:"
                    f" {key} is not a function of y·normal with period 1"
                )


def _integrate(section: _Section, edges: Array) -> tuple[float, _State, Array]:
    """Split panels until s and the integrands of the gradient are resolved, kinks and jumps included."""
    nodes, unit_weights, _ = panels.rule(_NODES)
    c = None
    while len(edges) <= _MAX_PANELS:
        width = np.diff(edges)
        inset = np.minimum(_INSET, width / 4)[:, None]
        t = np.clip(
            edges[:-1, None] + width[:, None] * nodes, edges[:-1, None] + inset, edges[1:, None] - inset
        )
        weights = (width[:, None] * unit_weights).ravel()
        c, state = section.balance(t.ravel(), weights, c)
        rough = width * panels.tail(state.s.reshape(t.shape)) > 1e-14 * (weights @ state.size)
        for integrand in (1 / state.slope, state.best.A / state.slope[:, None, None]):
            values = integrand.reshape(*t.shape, -1)
            tail, size = panels.tail(values).max(axis=1), np.abs(values).max(axis=2)
            # A control that was found by search is noisy, and splitting does not cure that.
            rough |= (tail > 1e-6 * size.max(axis=1)) & (width * tail > 1e-14 * (weights @ size.ravel()))
        rough &= width > 8 * _INSET
        if not rough.any():
            return c, state, weights
        edges = np.union1d(edges, edges[:-1][rough, None] + width[rough, None] * [0.25, 0.5, 0.75])
    raise ConvergenceError(
        f"laminate: {_MAX_PANELS:,} panels do not resolve the coefficients; list their jumps in breaks"
    )


def _normal(normal: Any, dim: int) -> Array:
    vector = np.eye(dim)[0] if normal is None else np.atleast_1d(checks.numbers("normal", normal))
    if vector.shape != (dim,) or (vector != np.rint(vector)).any() or not vector.any():
        raise InputError(f"normal: expected {dim} whole numbers, not all zero, got {normal}")
    return vector


def _features(medium: Medium, normal: Array) -> Array:
    """Values of t that set apart the jumps and narrow features of layers across an axis."""
    axis, found = int(np.abs(normal).argmax()), survey(medium, check=False)
    low, high, width = (part[:, axis] for part in (found.spots.low, found.spots.high, found.spots.width))
    t = narrowed_nodes(np.array([0, *found.breaks[axis][found.breaks[axis] > 0], 1]), low, high, width)
    return normal[axis] * t % 1.0


def laminate(
    operator: Operator,
    Q: ArrayLike,
    normal: Any = None,
    breaks: Any = None,
    *,
    p: Any = None,
    u: Any = None,
    x: Any = None,
) -> Exact:
    """The exact F̄(Q) of an operator whose coefficients depend on t = y·normal alone.

    Args:
        operator: Any operator, convex or not, with either sign.
        Q: A symmetric matrix, or a number in 1D.
        normal: A vector of whole numbers; e1 by default, and (1, 1) for coefficients in y1 + y2.
            In a cell other than the unit box, y is measured in periods from the cell's origin.
        breaks: Values of t at which the coefficients jump. They are found without that, but an
            oblique layer thinner than 1e-3 may be missed unless it is listed.
        p: The frozen gradient, with `u` and `x`, as for `solve_cell`.
    """
    matrix = checks.symmetric("Q", Q)
    cell_of(operator)  # refuses what is no operator
    F = freeze(operator, len(matrix), p, u, x)
    medium = Medium(F, len(matrix))
    section = _Section(medium, operator.sign * matrix, _normal(normal, medium.dim))
    edges = np.array([0.0, 1.0])
    if breaks is not None:
        edges = np.union1d(edges, checks.numbers("breaks", breaks) % 1.0)
    section.require_laminate()
    if isinstance(medium.cell, Tiled):
        layers = medium.cell.tile_counts(medium.dim)[int(np.abs(section.normal).argmax())]
        edges = np.union1d(edges, np.arange(layers) / layers)
    across_tiles = isinstance(medium.cell, Tiled) and np.abs(section.normal).sum() == 1
    if np.abs(section.normal).sum() == 1 and not medium.piecewise_constant:
        edges = np.union1d(edges, _features(medium, section.normal))
    if medium.constant or (medium.piecewise_constant and across_tiles):
        weights = np.diff(edges)
        c, state = section.balance(edges[:-1] + weights / 2, weights, None)
    else:
        c, state, weights = _integrate(section, np.union1d(edges, np.arange(128) / 128))
    mass = weights / state.slope
    total = mass.sum()

    def at(t: ArrayLike) -> tuple[Array, Array, Array]:
        points = checks.numbers("t", t)
        found = section.solve(section.sample(points.ravel() % 1.0), points.size, c)
        control = found.best.control.reshape(*points.shape, found.best.control.shape[1])
        return control, (1 / (total * found.slope)).reshape(points.shape), found.s.reshape(points.shape)

    lower: dict[str, Any] = {}
    if isinstance(F, Held):
        terms = F.terms(section.Q + state.s[:, None, None] * section.ee, state.p, None)
        lower = {
            "b_bar": F.sign * mass @ terms.drift / total,
            "c_bar": F.sign * mass @ terms.discount / total,
        }
    return Exact(
        value=c,
        gradient=operator.sign * np.tensordot(mass / total, state.best.A, 1),
        control=lambda t: at(t)[0],
        measure=lambda t: at(t)[1],
        curvature=lambda t: operator.sign * at(t)[2],
        **lower,
    )
