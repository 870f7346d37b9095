"""An iterate, and the best policy at it."""

from collections.abc import Iterator
from itertools import combinations, starmap
from typing import Any, NamedTuple

import numpy as np

from fehomog.fem.scheme.pucci import improve_pucci
from fehomog.fem.spaces.space import Space
from fehomog.media.medium import restrict
from fehomog.operators import matrices
from fehomog.operators.base import Choice, Operator, Terms, Values
from fehomog.operators.held import Held, Tilted, unwrapped
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError
from fehomog.support.parallel import largest, together


class State(NamedTuple):
    """An iterate. `level` is the unknown c on the torus, and the field f on a domain.

    With a `share` below 1 it is for the easier equation share·G + (1 - share)·tr M = 0.
    """

    w: Array
    level: Any
    share: float = 1.0


class Policy:
    """The best policy at an iterate, as fields: G, B = γA, γ, h and the control.

    An operator with first-order terms also has `drift` and `discount`, each times γ. If it is `coupled`
    its gradient is the iterate's, and `u` is the field that its discount acts on.
    """

    def __init__(self, space: Space, operator: Operator, p: Values) -> None:
        self.space, self.operator, self.p = space, operator, p
        count = len(space.weights)
        self.G, self.gamma, self.h = np.empty(count), np.empty(count), np.zeros(count)
        self.B = matrices.Packed(count, space.dim)
        self._control: Array = np.empty((0, 0))
        self._without_control: tuple[Array, State] | None = None
        self.coupled = operator.first_order or isinstance(operator, Tilted)
        self.lower = operator.first_order or isinstance(operator, Held)
        self.drift, self.discount = np.zeros((space.dim, count * self.lower)).T, np.zeros(count * self.lower)
        self.u: Array | float = 0.0

    def best(self, M: Array, w: Array | None, u: Array | float, p: Values, level: Any) -> Choice | Terms:
        """The operator's answer at any points: G, or with no level F. `w` is needed if it is coupled."""
        F = self.operator
        if isinstance(F, Held):
            return F.terms(M, p, level, w)
        if w is not None:
            return F.choose(M, w, np.broadcast_to(u, len(M)), p, level)
        return F.maximise(M, p) if level is None else F.normalise(M, p, level)

    def choices(self, Q: Array, state: State) -> Iterator[tuple[slice, Array, Choice | Terms]]:
        """Piece by piece: the Hessians, and the operator's answer there.

        The call is collective. The loop over its result is not, and belongs in a block of `together`.
        """
        w = self.space.values(state.w) if self.coupled else None

        def answer(part: slice, M: Array) -> tuple[slice, Array, Choice | Terms]:
            for i in range(len(Q)):
                M[:, i, i] += Q[i, i]
                for j in range(i):
                    M[:, i, j] = M[:, j, i] = (M[:, i, j] + M[:, j, i]) / 2 + Q[i, j]
            level, u = (x[part] if isinstance(x, np.ndarray) and x.ndim else x for x in (state.level, self.u))
            best = self.best(M, None if w is None else w[part], u, restrict(self.p, part), level)
            slope = matrices.trace(best.A)
            ok = slope > 0
            if not unwrapped(self.operator).kind:  # B has no room for a skew part
                for i, j in combinations(range(len(Q)), 2):
                    ok &= np.abs(best.A[:, i, j] - best.A[:, j, i]) < 1e-9 * slope
            if not ok.all():
                self.refuse(part.start + int(ok.argmin()), best.A[ok.argmin()])
            return part, M, best

        return starmap(answer, self.space.gradients(state.w))

    @property
    def control(self) -> Array:
        """The field of the control. Collective, since the C kernel leaves it out."""
        if self._without_control:
            choices = self.choices(*self._without_control)
            with together(self.space.comm):
                for part, _, best in choices:
                    self._keep(part, best.control)
            self._without_control = None
        return self._control

    def _keep(self, part: slice, control: Array) -> None:
        if self._control.shape != (len(self.G), control.shape[1]):
            self._control = np.empty((control.shape[1], len(self.G))).T
        self._control[part] = control

    def improve(self, Q: Array, state: State) -> tuple[float, float]:
        """Take the best policy at `state`. Returns this rank's parts of ‖M‖² and ‖γ·other terms‖²."""
        given = self.space, self.operator, self.p, Q, state.w, state.level
        if state.share == 1 and (size := improve_pucci(*given, (self.G, self.gamma, self.B))) is not None:
            self._without_control = Q, state
            return size, 0.0
        self._without_control, choices = None, self.choices(Q, state)
        with together(self.space.comm):
            return self._take(choices, Q, state)

    def _take(
        self, choices: Iterator[tuple[slice, Array, Choice | Terms]], Q: Array, state: State
    ) -> tuple[float, float]:
        weights, size, source = self.space.weights, 0.0, 0.0
        for part, M, best in choices:
            gamma = np.divide(len(Q), matrices.trace(best.A), out=self.gamma[part])
            self.G[part], self.h[part] = best.value, best.h
            self._keep(part, best.control)
            other, A = self.h[part], best.A
            if isinstance(best, Terms):
                level = state.level[part] if np.ndim(state.level) else state.level
                other = np.abs(other) + np.abs(level) + self._given(best, part)
            if state.share < 1:
                self.G[part] = state.share * best.value + (1 - state.share) * matrices.trace(M)
                A = A + (1 / state.share - 1) / gamma[:, None, None] * np.eye(len(Q))
                gamma *= state.share
            size += float(weights[part] @ matrices.contract(M, M))
            source += float(weights[part] @ (gamma * other) ** 2)
            if isinstance(best, Terms):
                self.drift[part], self.discount[part] = gamma[:, None] * best.drift, gamma * best.discount
            for row, (i, j) in zip(self.B.entries, self.B.pairs, strict=True):
                np.multiply(A[:, i, j], gamma, out=row[part])
        return size, source

    def _given(self, best: Terms, part: slice) -> Array:
        """The size of the first-order terms that do not come from w."""
        F = self.operator
        if isinstance(F, Held):
            return np.abs(best.drift) @ np.abs(F.Du) + best.discount * abs(F.u)
        return best.discount * np.abs(self.u[part] if isinstance(self.u, np.ndarray) else self.u)

    def refuse(self, point: int, A: Array) -> None:
        """Report that the operator returned an inadmissible `A` at a quadrature point of this rank."""
        space = self.space
        where = point_text(space.points()[point])
        raise InputError(f"operator: not elliptic at {where}, where it gave A = {np.round(A, 12).tolist()}")

    def check_elliptic(self) -> None:
        """Refuse a policy whose A is not positive definite. Users' operators can give one."""
        if unwrapped(self.operator).kind:
            return
        with together(self.space.comm):
            for part in self.space.pieces():
                if not (ok := matrices.positive_definite(self.B[part])).all():
                    point = part.start + int(ok.argmin())
                    self.refuse(point, self.B[point] / self.gamma[point])

    def cordes_margin(self) -> float | None:
        """The least 1/2 - |A|²/(tr A)² in 3D. In 1D and 2D the Cordes condition always holds."""
        if self.space.dim < 3:
            return None
        return 0.5 - largest(self.space.comm, self.B.largest_square()) / 9

    def switching(self) -> Array:
        """The cells in which the policy may jump. Pucci's does so with γ, and otherwise only turns."""
        fields = [self.gamma] if self._without_control else self._control.T
        ranges = [
            np.ptp(by_cell := self.space.by_cell(x), axis=1) > 1e-9 * by_cell.max(axis=1) for x in fields
        ]
        return np.flatnonzero(np.any(ranges, axis=0))

    def density(self, zeta: Array) -> Array:
        """γ(1 - div ζ)."""
        field = self.space.divergence(zeta)
        return np.multiply(np.subtract(1, field, out=field), self.gamma, out=field)
