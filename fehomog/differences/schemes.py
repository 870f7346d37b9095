"""Finite-difference schemes for u ↦ F(Q + D²u, y): standard, monotone and filtered."""

from typing import Protocol

import numpy as np

from fehomog.differences import selling
from fehomog.differences.grid import Grid, Stencil
from fehomog.media.medium import restrict
from fehomog.operators.base import Values
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_CHUNK = 2**20  # pairs of a point and a control that are compared at once


class Scheme(Protocol):
    """A discrete operator on a grid."""

    grid: Grid
    Q: Array

    def __call__(self, u: Array) -> tuple[Array, Stencil]:
        """The scheme's values at `u`, and the linear scheme that attains them."""

    def guess(self, M: Array) -> Stencil:
        """The linear scheme of a policy that suits the Hessians M = Q + D²u."""


def _standard(grid: Grid, A: Array) -> tuple[Array, Array]:
    if not (np.einsum("nii->ni", A) > 0).all():
        raise InputError("operator: is not elliptic, as its A is not positive definite")
    offsets = grid.standard_offsets
    return grid.standard_weights(A), np.broadcast_to(offsets, (len(A), *offsets.shape))


class Standard:
    """F at the Hessian of central differences. Second order, but monotone only where A is diagonal."""

    def __init__(self, grid: Grid, Q: Array) -> None:
        self.grid, self.Q = grid, Q

    def __call__(self, u: Array) -> tuple[Array, Stencil]:
        M = self.Q + self.grid.hessian(u)
        stencil = self.guess(M)
        return np.einsum("nij,nij->n", stencil.A, M) + stencil.h, stencil

    def guess(self, M: Array) -> Stencil:
        best = self.grid.operator.maximise(M, self.grid.p)
        return Stencil(*_standard(self.grid, best.A), best.A, best.h, best.control)


class Sampled:
    """The maximum of one linear scheme for each of finitely many controls.

    With Selling's weights each of them is monotone, and so is their maximum. The weights are
    tabulated for each kind of point: a phase, or a single point if the coefficients vary.
    """

    def __init__(self, grid: Grid, Q: Array, controls: Array, monotone: bool) -> None:
        self.grid, self.Q, self.controls = grid, Q, controls
        if grid.medium.piecewise_constant:
            _, examples, self._kind = np.unique(grid.phases, return_index=True, return_inverse=True)
        else:
            examples = self._kind = np.arange(grid.size)
        count, dim = len(controls), grid.dim
        self._chunk = max(1, _CHUNK // count)
        numbers: dict[int, int] = {}
        offsets: list[Array] = []
        parts = []
        for points in np.array_split(examples, -(-len(examples) * count // 2**16)):
            A, h = self._linear(np.tile(controls, (len(points), 1)), restrict(grid.p, points.repeat(count)))
            weights, e = selling.decompose(grid.in_index_space(A)) if monotone else _standard(grid, A)
            # Number the offsets, with e and -e as one.
            codes = np.abs(e @ (2**20) ** np.arange(dim)).ravel()
            distinct, where, slots = np.unique(codes, return_index=True, return_inverse=True)
            for code, k in zip(distinct.tolist(), where, strict=True):
                if code not in numbers:
                    numbers[code] = len(offsets)
                    offsets.append(e[np.unravel_index(k, weights.shape)])
            known = np.array([numbers[code] for code in distinct.tolist()], dtype=np.int32)
            parts.append((weights, known[slots].reshape(weights.shape), np.einsum("nij,ij->n", A, Q) + h))
        self._offsets = np.array(offsets)
        self._weights, self._slots, self._loads = (
            np.concatenate(table).reshape(len(examples), count, *table[0].shape[1:])
            for table in zip(*parts, strict=True)
        )

    def _linear(self, control: Array, p: Values) -> tuple[Array, Array]:
        count, dim = len(control), self.grid.dim
        A, h = self.grid.operator.linear(control, p, dim)
        return np.broadcast_to(A, (count, dim, dim)), np.broadcast_to(h, count)

    def stencil(self, choice: Array) -> Stencil:
        """The linear scheme that takes the control numbered `choice` at each point."""
        control, entry = self.controls[choice], (self._kind, choice)
        offsets = self._offsets[self._slots[entry]]
        return Stencil(self._weights[entry], offsets, *self._linear(control, self.grid.p), control)

    def _best(self, second: Array) -> tuple[Array, Array]:
        """The maximum and its control's number, given the second differences along all offsets."""
        value, choice = np.empty(len(second)), np.empty(len(second), dtype=np.intp)

        def keep(points: Array, gains: Array) -> None:
            choice[points] = gains.argmax(axis=1)
            value[points] = gains[np.arange(len(points)), choice[points]]

        def chunks(points: Array) -> list[Array]:
            return np.array_split(points, -(-len(points) // self._chunk))

        if self.grid.medium.piecewise_constant:
            for kind, (weights, slots) in enumerate(zip(self._weights, self._slots, strict=True)):
                dense = np.zeros((len(self._offsets), len(weights)))
                np.add.at(dense, (slots, np.arange(len(weights))[:, None]), weights)
                for points in chunks(np.flatnonzero(self._kind == kind)):
                    keep(points, second[points] @ dense + self._loads[kind])
        else:
            for points in chunks(self._kind):
                terms = second[points[:, None, None], self._slots[points]]
                keep(points, np.einsum("nkj,nkj->nk", terms, self._weights[points]) + self._loads[points])
        return value, choice

    def __call__(self, u: Array) -> tuple[Array, Stencil]:
        value, choice = self._best(self.grid.differences(u, self._offsets))
        return value, self.stencil(choice)

    def _at_hessians(self, M: Array) -> tuple[Array, Array]:
        e = self._offsets @ self.grid.steps
        return self._best(
            (M - self.Q).reshape(len(M), -1) @ np.einsum("ei,ej->ije", e, e).reshape(-1, len(e))
        )

    def guess(self, M: Array) -> Stencil:
        return self.stencil(self._at_hessians(M)[1])

    def shortfall(self, M: Array) -> Array:
        """How far the maximum over the sample is below F at the Hessians M."""
        return np.maximum(self.grid.operator.maximise(M, self.grid.p).value - self._at_hessians(M)[0], 0.0)


class Filtered:
    """Froese and Oberman's F_m + ε S((F_s - F_m) / ε), for a monotone F_m and the standard F_s.

    S(x) is x up to |x| = 1, and falls linearly to 0 at |x| = 2. The scheme is within ε of a monotone
    one, so it converges to the viscosity solution if ε tends to zero with the mesh size.
    """

    def __init__(self, accurate: Standard, monotone: Sampled, width: float) -> None:
        self.grid, self.Q = accurate.grid, accurate.Q
        self.accurate, self.monotone, self.width = accurate, monotone, width

    def filtered(self, u: Array) -> Array:
        """The points at which the scheme is not the standard one."""
        return np.abs(self.accurate(u)[0] - self.monotone(u)[0]) > self.width

    def __call__(self, u: Array) -> tuple[Array, Stencil]:
        (accurate, s), (monotone, m) = self.accurate(u), self.monotone(u)
        gap = accurate - monotone
        if (np.abs(gap) <= self.width).all():
            return accurate, s
        slope = np.select([np.abs(gap) <= self.width, np.abs(gap) < 2 * self.width], [1.0, -1.0], 0.0)
        shift = 2 * self.width * np.sign(gap) * (slope < 0)
        # As Froese and Oberman do, leave the negative slope out of the linear scheme, which keeps
        # it elliptic. The difference goes into h, so that the linear scheme still has the value.
        share = np.maximum(slope, 0.0)[:, None]
        excess = (shift - gap) * (slope < 0)
        stencil = Stencil(
            np.hstack([share * s.weights, (1 - share) * m.weights]),
            np.hstack([s.offsets, m.offsets]),
            np.where(share[:, None] > 0, s.A, m.A),
            np.where(slope > 0, s.h, m.h + excess),
            np.where(share > 0, s.control, m.control) if s.control.shape == m.control.shape else s.control,
        )
        return monotone + slope * gap + shift, stencil

    def guess(self, M: Array) -> Stencil:
        return self.accurate.guess(M)
