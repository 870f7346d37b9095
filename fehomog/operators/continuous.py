"""A Bellman operator whose controls fill a box."""

import copy
import warnings
from collections.abc import Callable
from math import gcd
from typing import Any, NoReturn, Self

import numpy as np

from fehomog.operators.ascent import maximisers
from fehomog.operators.base import Choice, Chooser, Values, require_controls, scaled
from fehomog.operators.matrices import as_stack, flat, trace
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_FINER = 4  # times the controls, on the grid of the check
_KINDS = 32  # distinct values of the coefficients, up to which A and h are tabulated
_COLUMNS = 8192  # in one call of A, whose temporaries then stay in the cache
_GAINS = 2**20  # points times controls that are held at once


class ContinuousBellman(Chooser):
    """sup_α { A(y, α):M + h(y, α) } over an interval or a box of controls.

    The supremum is found at each point by trying a grid of controls and climbing its peaks. A finer
    search checks the result, for the error estimate. For peaks that both miss, raise `samples`.

    Args:
        A: `A(y, alpha, **coefficients)`, with `y` of shape (d, N) and `alpha` of shape (N,) for an
            interval or (m, N) for a box. It returns multiples of I, shape (N,), or matrices, shape
            (d, d, N) or (N, d, d).
        h: A number, or a function of the same arguments that returns shape (N,).
        bounds: `(low, high)`, or a list of up to three such pairs.
        samples: Grid points along each parameter.
        coefficients: Scalar coefficients, such as per-phase tables, passed on to `A` and `h`.
    """

    def __init__(
        self,
        A: Callable[..., Any],
        h: Callable[..., Any] | float = 0.0,
        *,
        bounds: Any,
        samples: int = 17,
        **coefficients: Any,
    ):
        super().__init__(**coefficients)
        if not callable(A):
            raise InputError("A: expected a function A(y, alpha)")
        box = checks.numbers("bounds", bounds)
        self._interval = box.ndim == 1
        box = np.atleast_2d(box)
        if box.shape[1:] != (2,) or len(box) > 3 or (box[:, 0] >= box[:, 1]).any():
            raise InputError("bounds: expected (low, high) with low < high, or up to three such pairs")
        self._low, self._high = box.T
        self._A, self._h = A, h if callable(h) else checks.number("h", h)
        self._samples = checks.integer("samples", samples, 3)
        self._thorough = False
        self.needs_position = not any(self._ignores_position(dim) for dim in (2, 3, 1))

    def _ignores_position(self, dim: int) -> bool:
        """Whether A and h get by without the points. If so, a cell's phases are all that varies."""
        grid = self.controls(dim, 7, 0.0)
        p = dict.fromkeys(self.coefficients, np.resize([1, 0, 2, 1e3, -1.0], len(grid)))
        try:
            with warnings.catch_warnings(action="ignore"):
                self._pair(grid, p, dim)
        except Exception:  # any error of their own comes again, with the true points
            return False
        return True

    def finer(self) -> Self:
        """The same operator with another search, for a check: on more nodes, and from more starts."""
        other = copy.copy(self)
        spaces = self._samples - 1
        more = range(round(spaces * _FINER ** (1 / len(self._low))) + 1, 10 * spaces)
        other._samples, other._thorough = 1 + next(n for n in more if gcd(n, spaces) == 1), True
        return other

    def _pair(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        y = p["y"].T if "y" in p else _Nowhere(dim, len(control))
        alpha, extra = control[:, 0] if self._interval else control.T, {k: p[k] for k in self.coefficients}
        h = self._h(y, alpha, **extra) if callable(self._h) else self._h
        return as_stack("A", self._A(y, alpha, **extra), len(control), dim), np.broadcast_to(h, len(control))

    def _on_grid(self, M: Array, p: Values, level: Array | None) -> Array:
        """The gain of every control of the grid: one row for each point."""
        n, dim = M.shape[:2]
        mixed = sum((p[name] * np.sqrt(k + 2.1) for k, name in enumerate(self.coefficients)), np.zeros(n))
        _, first, kind = np.unique(mixed, return_index=True, return_inverse=True)
        grid = self.controls(dim, self._samples, 0.0)
        if not self.needs_position and len(first) <= _KINDS:  # equal coefficients share their matrices
            A, h = self._pair(np.tile(grid, (len(first), 1)), _at(p, np.repeat(first, len(grid))), dim)
            columns = np.column_stack([flat(A), h, -np.ones(len(h))])
            columns *= 1 if level is None else (dim / trace(A))[:, None]
            rows = np.column_stack([flat(M), np.ones(n), np.zeros(n) if level is None else level])
            gains = np.empty((n, len(grid)))
            for k, own in enumerate(np.split(columns, len(first))):
                gains[kind == k] = rows[kind == k] @ own.T
            return gains
        batch, parts = min(max(_COLUMNS // n, 1), len(grid)), []
        index = np.tile(np.arange(n), batch)
        p, M, level = _at(p, index), _taken(M, index), None if level is None else level[index]
        for start in range(0, len(grid), batch):
            controls = np.repeat(grid.take(range(start, start + batch), axis=0, mode="clip").T, n, axis=1).T
            parts.append(scaled(*self._pair(controls, p, dim), M, level))
        return np.ascontiguousarray(np.concatenate(parts).reshape(-1, n)[: len(grid)].T)

    def _search(self, M: Array, p: Values, level: Array | None) -> Array:
        dim = M.shape[-1]

        def placed(t: Array) -> Array:
            return ((1 - t) * self._low[:, None] + t * self._high[:, None]).T

        def gain(which: Array, t: Array) -> Array:
            own = None if level is None else level[which]
            return scaled(*self._pair(placed(t), _at(p, which), dim), _taken(M, which), own)

        shape, grid = (self._samples,) * len(self._low), self._on_grid(M, p, level)
        A, h = self._pair(
            placed(np.array(np.unravel_index(grid.argmax(axis=1), shape)) / (shape[0] - 1)), p, dim
        )
        size = scaled(np.abs(A), np.abs(h), np.abs(M), None if level is None else -np.abs(level))
        with np.errstate(over="ignore"):
            return placed(maximisers(gain, grid.reshape(-1, *shape), 1e-15 * size, self._thorough))

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        control, chunk = np.empty((len(M), len(self._low))), max(_GAINS // self._samples ** len(self._low), 1)
        for part in np.split(np.arange(len(M)), range(chunk, len(M), chunk)) if len(M) else ():
            own = None if level is None else np.broadcast_to(level, len(M))[part]
            control[part] = self._search(_taken(M, part), _at(p, part), own)
        A, h = self._pair(control, p, M.shape[-1])
        return Choice(scaled(A, h, M, level), A, h, control)

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        require_controls(control.shape[1] == len(self._low), f"it has {len(self._low)} components")
        slack = 1e-9 * (self._high - self._low)
        inside = (control >= self._low - slack) & (control <= self._high + slack)
        require_controls(inside, "it must lie within bounds")
        return self._pair(control, p, dim)

    def controls(self, dim: int, count: int, radius: float) -> Array:
        axes = np.meshgrid(*np.linspace(self._low, self._high, count).T, indexing="ij")
        return np.reshape(axes, (len(axes), -1)).T


class _Nowhere:
    """Stands in for the points. A function that gets by with it does not depend on them."""

    def __init__(self, *shape: int) -> None:
        self.shape = shape

    def __getitem__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("A: it, or h, reads y only for some coefficients or controls; read it in every call")

    __array__ = __getitem__


def _taken(values: Array, index: Array) -> Array:
    """`values[index]`, with the points on the contiguous axis."""
    return values.T.take(index, axis=-1).T


def _at(p: Values, index: Array) -> Values:
    return {name: _taken(values, index) for name, values in p.items()}
