"""The forms of a space, applied by kernels.c."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product

import numpy as np

from fehomog.fem.compiled.library import LANES, address, library
from fehomog.fem.spaces.element import TENSOR_CELLS, Element, element, tabulate
from fehomog.fem.spaces.layout import Layout
from fehomog.operators.matrices import SKEW, Packed, aligned
from fehomog.support.checks import Array

JACOBIAN, TRANSPOSED, LAPLACIAN = range(3)

type Symmetric = Array | Packed
type Action = Callable[[Array], tuple[Array, float]]


class _Tables(ctypes.Structure):
    """`Space` of kernels.c."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("nodes", "points", "batches", "owned", "affine", "uniform")),
        *((name, ctypes.c_void_p) for name in ("dofmap", "values", "slopes", "rule", "inverse", "volumes")),
    ]


def _line_tables(rule: Element) -> tuple[Array, Array] | None:
    """If the element is a tensor product with as many points as nodes: its tables along one axis."""
    line, dim = element("interval", rule.degree), rule.points.shape[1]
    if rule.cell not in TENSOR_CELLS[1:] or len(rule.points) != len(rule.nodes):
        return None
    points = rule.points[: rule.degree + 1, -1]
    if not np.allclose(rule.points, list(product(points, repeat=dim)), rtol=0, atol=1e-15):
        return None
    values, slopes = tabulate(line.ufl.basix_element, points[:, None])
    values, slopes = (table[:, np.argsort(line.nodes[:, 0])] for table in (values, slopes[..., 0]))
    return np.ascontiguousarray(values), slopes @ np.linalg.inv(values)


class Kernel:
    """See `Space` for the meaning of the methods. It holds no reference to the space."""

    @classmethod
    def of(cls, space: Layout) -> Kernel | None:
        """The kernel for a space, unless UFL is to do its work. Collective."""
        tables = _line_tables(space.element)
        line = len(tables[0]) if tables else 0
        code = library(space.comm, "kernels", DIM=space.dim, LINE=line, BOXES=bool(space.mesh.grid))
        return cls(space, code, tables) if code else None

    def __init__(self, space: Layout, code: ctypes.CDLL, tables: tuple[Array, Array] | None) -> None:
        rule, (inverse, volumes) = space.element, space.geometry
        self._code, self._ghosts, self._shape = code, space.ghosts, (space.owned, space.dim)
        self._count, self._batch = len(space.weights), len(rule.points) * LANES
        order = np.lexsort(rule.offsets.T[::-1]) if tables else np.arange(len(rule.nodes))
        batches = self._count // self._batch
        dofmap = space.batched(space.dofmap).take(order, axis=1)
        self._arrays = (dofmap, *(tables or (rule.values, rule.gradients)), rule.weights, inverse, volumes)
        sizes = (
            len(rule.nodes),
            len(rule.points),
            batches,
            space.owned,
            volumes.shape[1] == 1,
            space.uniform,
        )
        self._tables = _Tables(*sizes, *map(address, self._arrays))
        self._V = ctypes.addressof(self._tables)

    def _parts(self, w: Array) -> tuple[Array, Array]:
        w = np.ascontiguousarray(w, dtype=float)
        assert w.shape == self._shape
        return w, self._ghosts.fetch(w)

    def _field(self, field: Array) -> Array:
        """The entries of a field, each contiguous."""
        assert len(field) == self._count
        return np.ascontiguousarray(field.transpose(*range(1, field.ndim), 0), dtype=float)

    def gradients(self, w: Array, size: int) -> Iterator[tuple[slice, Array]]:
        parts, dim, batches = self._parts(w), self._shape[1], self._tables.batches
        step = max(1, min(size // self._batch, batches))
        out = aligned((dim, dim, step * self._batch + SKEW)).transpose(2, 0, 1)

        def piece(first: int) -> tuple[slice, Array]:
            last = min(first + step, batches)
            self._code.gradient(
                self._V, *map(address, parts), first, last, 0, len(out) // LANES, address(out)
            )
            return slice(first * self._batch, last * self._batch), out[: (last - first) * self._batch]

        return map(piece, range(0, batches, step))

    def divergence(self, w: Array) -> Array:
        parts, out = self._parts(w), np.empty(self._count)
        self._code.gradient(self._V, *map(address, parts), 0, self._tables.batches, 1, 0, address(out))
        return out

    def values(self, w: Array) -> Array:
        parts, out = self._parts(w), np.empty((self._shape[1], self._count))
        self._code.values(self._V, *map(address, parts), address(out))
        return out.T

    def load(self, field: Array) -> Array:
        field, out, ghosts = self._field(field), np.zeros(self._shape), self._no_ghosts()
        self._code.load(self._V, address(field), address(out), address(ghosts))
        return self._ghosts.add(out, ghosts)

    def _no_ghosts(self) -> Array:
        return np.zeros((len(self._ghosts), self._shape[1]))

    def apply(
        self, form: int, w: Array | None, B: Symmetric | None, s: Array | float, out: Array | None = None
    ) -> tuple[Array, float]:
        parts = (None, None) if w is None else self._parts(w)
        assert B is None or len(B) == self._count
        entries = B.entries if isinstance(B, Packed) else None if B is None else self._field(B)
        field, constant = (self._field(s), 0.0) if isinstance(s, np.ndarray) else (None, s)
        out, ghosts = np.zeros(self._shape) if out is None else out, self._no_ghosts()
        stride = 0 if entries is None else entries.strides[-2] // (8 * LANES)
        given = (*map(address, (*parts, entries)), isinstance(B, Packed), stride, address(field), constant)
        part = self._code.apply(self._V, form, *given, address(out), address(ghosts))
        return self._ghosts.add(out, ghosts), part

    @contextmanager
    def jacobian(self, form: int, B: Symmetric) -> Iterator[Action]:
        out = np.empty(self._shape)

        def action(w: Array) -> tuple[Array, float]:
            out.fill(0)
            return self.apply(form, w, B, 0.0, out)

        yield action
