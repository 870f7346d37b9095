"""The checked options of a grid solve: which schemes, on which grids, up to what size."""

from math import ceil, inf, prod
from typing import Any

import numpy as np

from fehomog.differences.grid import Shape, follows_tiles, tiles_of
from fehomog.media.medium import Medium
from fehomog.operators.base import Operator, require_convex
from fehomog.operators.held import unwrapped
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

MAX_POINTS = {"standard": (2**14, 512**2, 64**3), "monotone": (2**14, 256**2, 32**3)}
"""For Howard's iteration in 1D, 2D and 3D. `max_dofs` replaces these."""
SLOW_POINTS = {"euler": (128, 64**2, 32**3), "lp": (2**12, 64**2, 12**3)}
"""For the slow solvers."""
EASY_POINTS = {"euler": (32, 32**2, 16**3), "lp": (2**10, 32**2, 10**3)}
"""What the slow solvers are given when the grid is left to us."""
MAX_TABLE = 2**22
"""Pairs of a control and a phase, or of a control and a point if the coefficients vary."""
MAX_COLUMNS = 2**17
"""Pairs of a control and a point in a linear programme that is written out whole."""


def can_sample(F: Operator, dim: int) -> bool:
    """Whether F is the maximum over controls that it can list and evaluate."""
    F = unwrapped(F)
    needed = ["linear", *["lower_order"] * F.first_order]
    try:
        F.controls(dim, 2, 1.0)
    except InputError:
        return False
    return F.convex and all(getattr(type(F), name) is not getattr(Operator, name) for name in needed)


class Plan:
    """What `solve_on_grid` was asked for."""

    def __init__(
        self, medium: Medium, method: Any, scheme: Any, iteration: Any, controls: Any, max_dofs: Any
    ) -> None:
        self.medium, dim = medium, medium.dim
        self.scheme = checks.choice("scheme", scheme, ["filtered", "standard", "monotone"])
        self.solver = checks.choice("iteration", iteration, ["howard", "euler"])
        self.count = None if controls is None else checks.integer("controls", controls, 2, 2**16)
        self.warnings: list[str] = []
        if checks.choice("method", method, ["fd", "lp"]) == "lp":
            if self.solver == "euler":
                raise InputError('iteration: "euler" is for method = "fd"; HiGHS solves the programme')
            self.solver = "lp"
            require_convex(unwrapped(medium.operator), "the linear programme")
        F = unwrapped(medium.operator)
        kind, sampled = type(F), can_sample(F, dim)
        if not sampled and (self.count or (self.scheme == "monotone" and dim > 1)):
            require_convex(F, "the monotone scheme, like any sample of the controls,")
            raise InputError(
                f'operator: scheme = "monotone" and controls need {kind.__name__} to define the methods'
                " controls and linear"
            )
        if dim == 1 or (self.solver == "lp" and self.scheme == "filtered"):
            self.scheme = "standard"  # in 1D the three are one, and a filter is no linear programme
        if self.scheme == "filtered" and not sampled:
            self.scheme = "standard"
            lack = "lacks the methods controls and linear" if F.convex else "is not convex"
            self.warnings.append(f"{kind.__name__} {lack}, so the scheme is not filtered")
        self.finite = sampled and np.array_equal(self.sample(2, 1.0), self.sample(5, 2.0))
        self.whole = self.solver == "lp" and (self.finite or self.count is not None)

        self.limit = MAX_POINTS["monotone" if self.scheme == "monotone" else "standard"][dim - 1]
        if max_dofs is not None:
            self.limit = checks.integer("max_dofs", max_dofs)
        self.advice = "raise max_dofs"
        self._solver_limit = SLOW_POINTS[self.solver][dim - 1] if self.solver in SLOW_POINTS else inf
        # The monotone stencil's sample: coarse behind a filter, else as fine as is cheap.
        budget = 64 if self.scheme == "filtered" else 1100 if medium.piecewise_constant else 256
        self.monotone_count = 0 if self.scheme == "standard" else self._count_within(budget)
        if self.count and self.scheme != "standard":
            filtered = self.scheme == "filtered"
            self.monotone_count = self.count if filtered else max(self.count, self.monotone_count)
        for count in filter(None, (self.count, self.monotone_count)):
            self._limit_pairs(count)

    def sample(self, count: int, radius: float) -> Array:
        """The operator's sample of its controls, with shape (K, m)."""
        sample = np.asarray(self.medium.operator.controls(self.medium.dim, count, radius), dtype=float)
        return sample.reshape(len(sample), -1)

    def _count_within(self, budget: int) -> int:
        count = 4
        while count < budget and len(self.sample(2 * count, 1.0)) <= budget:
            count *= 2
        return count

    def _limit_pairs(self, count: int) -> None:
        """Lower the limit on points to what a sample allows, without building one that is too large."""
        trial = min(count, 32)
        while (size := len(self.sample(trial, 1.0))) <= MAX_COLUMNS and trial < count:
            trial = min(count, 2 * trial)
        kinds = len(self.medium.cell.phases(self.medium.dim))
        if size > MAX_COLUMNS or size * kinds > MAX_TABLE:
            limit = min(MAX_COLUMNS, MAX_TABLE // kinds)
            raise InputError(f"controls: {count} a parameter is past the limit of {limit:,} controls in all")
        if self.whole and (self.finite or count == self.count):
            self._solver_limit = min(self._solver_limit, MAX_COLUMNS // size)
        if not self.medium.piecewise_constant and MAX_TABLE // size < self.limit:
            self.limit, self.advice = MAX_TABLE // size, f"{size:,} controls at each point allow no more"

    def _require_solvable(self, key: str, shape: Shape) -> None:
        text = f"{key}: a grid of {' × '.join(map(str, shape))} points is past"
        if prod(shape) > self._solver_limit:
            name = "Euler's iteration" if self.solver == "euler" else "the linear programme"
            name += " over these controls" if self.whole else ""
            raise InputError(
                f"{text} the limit of {self._solver_limit:,} points for {name};"
                ' try method = "fd" with iteration = "howard"'
            )
        if prod(shape) > self.limit:
            raise InputError(f'{text} the limit of {self.limit:,} points; {self.advice}; try method = "fem"')

    def grid_for_solver(self, shapes: list[Shape]) -> Shape:
        """The one of `shapes`, which ascend, that the chosen solver is to run on."""
        easy = EASY_POINTS[self.solver][self.medium.dim - 1] if self.solver in EASY_POINTS else inf
        return max((s for s in shapes if prod(s) <= min(easy, self._solver_limit)), default=shapes[0])

    def coarsest(self) -> Shape:
        """The first grid to refine from. It follows the tiles, and has nearly square cells."""
        lengths = np.linalg.norm(self.medium.cell.lattice(self.medium.dim), axis=1)
        tiles = tiles_of(self.medium)
        step = min((lengths / tiles).min(), lengths.max() / 4)
        shape = tuple(t * ceil(side / (t * step) - 0.25) or t for side, t in zip(lengths, tiles, strict=True))
        shape = shape if prod(shape) <= min(self.limit, self._solver_limit) else tiles
        self._require_solvable("cell", shape)
        return shape

    def around(self, n: int) -> list[Shape]:
        """The grid of side n, after its halves, and before small doubles if those are too few."""
        dim = self.medium.dim
        shapes = [(n,) * dim]
        self._require_solvable("n", shapes[0])
        fitted = follows_tiles(self.medium, shapes[0])
        while n % 2 == 0 and (n := n // 2) >= 4 and (follows_tiles(self.medium, (n,) * dim) or not fitted):
            shapes.insert(0, (n,) * dim)
        while len(shapes) < 4 and prod(shapes[-1]) * 2**dim <= min(
            (2**10, 128**2, 32**3)[dim - 1], self.limit
        ):
            shapes.append(tuple(2 * side for side in shapes[-1]))
        return shapes
