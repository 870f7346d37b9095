"""The tangent planes of an effective operator, and which of them are near a point.

A jet z holds the entries of Q, and then p and u if the operator has first-order terms. The slopes that go
with it are Ā, b̄ and -c̄. The operator's sign is not applied to either.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fehomog.support.checks import Array

_FEW = 300  # planes, up to which comparing all distances beats a tree
# The typical jet, against the extent of x. Weights that move with the jet let the change of F̄ in x pass for a
# slope, by the square of this.
_JETS = 0.3


@dataclass(frozen=True)
class Form:
    """What is known of F̄ before any cell problem is solved."""

    dim: int
    homogeneous: bool = False
    convex: bool = True
    linear: bool = False
    first_order: bool = False
    discounted: bool = False
    slow: tuple[int, ...] = ()  # the axes of x that it depends on

    @property
    def supported(self) -> bool:
        """Whether every plane lies below F̄ everywhere."""
        return self.convex and not self.slow

    @property
    def groups(self) -> list[slice]:
        """The parts of a jet that have units of their own."""
        entries, dim = self.dim**2, self.dim
        lower = [slice(entries, entries + dim), slice(entries + dim, entries + dim + 1)]
        return [slice(0, entries), *lower * self.first_order]

    def jets(self, M: Array, Du: Any = 0.0, u: Any = 0.0) -> Array:
        """From stacks of Hessians, gradients and values."""
        z = np.empty((len(M), self.groups[-1].stop))
        z[:, : self.dim**2] = M.reshape(len(M), self.dim**2)
        if self.first_order:
            z[:, self.groups[1]], z[:, -1] = Du, u * self.discounted
        return z + 0.0

    def matrices(self, z: Array) -> Array:
        """Q from jets, or Ā from slopes."""
        return z[..., : self.dim**2].reshape(*z.shape[:-1], self.dim, self.dim)

    def lengths(self, z: Array) -> Array:
        """The norm of each group, along the last axis."""
        return np.sqrt(np.add.reduceat(z * z, [group.start for group in self.groups], axis=-1))

    def apart(self, z: Array, others: Array) -> Array:
        """The relative distances from z. Each group counts by itself, as a zero slope may not stay zero."""
        return (self.lengths(others - z) / np.maximum(self.lengths(z), 1e-150)).max(axis=-1)

    def points(self, x: Array) -> Array:
        """Slow variables, with zeros for the axes that F̄ does not depend on."""
        points = np.zeros((*x.shape[:-1], self.dim))
        points[..., self.slow] = x
        return points


class Plane(NamedTuple):
    """slopes·z + h, which touches F̄ at the jet `z` and the slow variables `x`, to within `error`."""

    z: Array
    x: Array
    slopes: Array
    h: float
    error: float  # NaN if it has no estimate, and `slope_error` likewise
    slope_error: float
    tol: float = 0.0  # that it was solved to, if that was looser than the operator's


class Near(NamedTuple):
    """For each of N points: its coordinates, and its nearest planes in order, with their distances."""

    points: Array
    length: Array  # of its jet, if only directions matter, or else 1
    planes: Array
    distance: Array


class Tangents:
    """Planes, with their parts stacked. Of two at one point, the later is kept."""

    def __init__(self, form: Form, planes: Iterable[Plane] = ()) -> None:
        self.form = form
        self.planes = list({plane.z.tobytes() + plane.x.tobytes(): plane for plane in planes}.values())
        count, size = len(self.planes), form.groups[-1].stop
        shapes = [(count, size), (count, len(form.slow)), (count, size), count, count, count]
        self.z, self.x, self.slopes, self.h, self.errors, self.slope_errors = (
            np.array([plane[k] for plane in self.planes], dtype=float).reshape(shape)
            for k, shape in enumerate(shapes)
        )
        self.values = (self.slopes * self.z).sum(axis=1) + self.h

    def __len__(self) -> int:
        return len(self.planes)

    def within(self, tol: float) -> "Tangents":
        """Without the planes that were solved more loosely."""
        kept = [plane for plane in self.planes if plane.tol <= tol]
        return self if len(kept) == len(self) else Tangents(self.form, kept)

    def touching(self, z: Array, x: Array) -> tuple[int, float, float]:
        """The plane at this x that touches closest to z, the relative distance, and its error at z."""
        if not len(self):
            return 0, np.inf, np.inf
        factor = np.ones(len(self))
        if self.form.homogeneous:  # each plane then touches along a whole ray
            factor = np.maximum(self.z @ z, 0) / np.maximum((self.z**2).sum(axis=1), 1e-300)
        relative = self.form.apart(z, factor[:, None] * self.z).clip(max=1e100)
        relative[(self.x != x).any(axis=1)] = np.inf
        i = len(self) - 1 - int(relative[::-1].round(14).argmin())  # of two on a ray, the later is the better
        # A fixed mesh without an estimate defines its own discrete operator, and that is what this is.
        error = factor[i] * np.nan_to_num(self.errors[i]) + 1e-14 * abs(self.h[i])
        error += 2 * self._steepest @ self.form.lengths(z - factor[i] * self.z[i])  # F̄ is Lipschitz
        return i, float(relative[i]), float(error)

    @cached_property
    def _steepest(self) -> Array:
        return self.form.lengths(self.slopes).max(axis=0)

    @cached_property
    def _metric(self) -> tuple[Array, Array]:
        """From jets to coordinates in which F̄ bends about equally every way; and factors for x."""
        form, dim = self.form, self.form.dim
        spread = [form.lengths(part - part.mean(axis=0)).mean(axis=0) for part in (self.slopes, self.z)]
        bends = spread[0] / (spread[1] + 0.1 * form.lengths(self.z).mean(axis=0) + 1e-300) * (spread[1] > 0)
        weights = np.sqrt(bends / bends.max()) if bends.any() else np.ones(len(bends))
        i, j = np.triu_indices(dim)
        columns = np.concatenate([i * dim + j, np.arange(dim**2, self.z.shape[1])])
        factors = np.repeat(weights, [len(i), dim, 1][: len(weights)])
        factors[: len(i)] *= np.where(i == j, 1, np.sqrt(2))
        matrix = np.eye(self.z.shape[1])[:, columns] * factors
        if form.linear and form.slow:  # a plane is then exact at any jet
            matrix = matrix[:, :0]
        typical = np.median(np.linalg.norm(self.z @ matrix, axis=1)) or 1.0
        extent = np.ptp(self.x, axis=0)
        return matrix / typical * (_JETS if form.slow else 1.0), 1 / np.where(extent > 0, extent, 1.0)

    def _placed(self, z: Array, x: Array) -> tuple[Array, Array]:
        points, length = z @ self._metric[0], np.ones(len(z))
        if self.form.homogeneous:
            length = np.linalg.norm(points, axis=1)
            points /= np.maximum(length, 1e-300)[:, None]
        return np.hstack([points, x * self._metric[1]]), length

    @cached_property
    def own(self) -> tuple[Array, Array]:
        """The coordinates and the lengths of the planes' own points."""
        return self._placed(self.z, self.x)

    @cached_property
    def _usable(self) -> Array:
        """Where only directions matter, the plane at zero has none."""
        return np.flatnonzero((self.own[1] > 0) | (not self.own[1].any()))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.own[0][self._usable])

    def near(self, z: Array, x: Array, count: int) -> Near:
        """With `count` planes for each point, or as many as there are."""
        (points, length), own = self._placed(z, x), self.own[0][self._usable]
        count = min(count, len(own))
        if len(z) > len(self) > _FEW:  # so a loaded operator answers calls without SciPy
            index = self._tree.query(points, count)[1].reshape(len(z), count)
        else:
            pieces = np.array_split(points, 1 + len(points) * len(own) // 100_000)
            scores = ((own**2).sum(axis=1) / 2 - piece @ own.T for piece in pieces)
            index = np.vstack([score.argpartition(count - 1)[:, :count] for score in scores])
        offsets = own[index] - points[:, None]
        distance = np.sqrt(np.einsum("nki,nki->nk", offsets, offsets))
        rows, order = np.arange(len(z))[:, None], distance.argsort(axis=1)
        return Near(points, length, self._usable[index[rows, order]], distance[rows, order])
