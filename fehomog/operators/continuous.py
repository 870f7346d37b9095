"""A Bellman operator whose controls fill a box."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from fehomog.operators.base import Choice, Chooser, Values, require_controls, scaled
from fehomog.operators.matrices import as_stack
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_RESOLUTION = 1e-7  # of the search, relative to the box; the error of the maximum is about its square


class ContinuousBellman(Chooser):
    """sup_α { A(y, α):M + h(y, α) } over an interval or a box of controls.

    The supremum is found at each point by trying a grid of controls and refining its two best
    separate maxima. A peak narrower than the grid can be missed: raise `samples` for such a case.

    Args:
        A: `A(y, alpha, **coefficients)`, with `y` of shape (d, N) and `alpha` of shape (N,) for an
            interval or (m, N) for a box. It returns multiples of I, shape (N,), or matrices, shape
            (d, d, N) or (N, d, d).
        h: A number, or a function of the same arguments that returns shape (N,).
        bounds: `(low, high)`, or a list of up to three such pairs.
        samples: Grid points along each parameter.
        coefficients: Scalar coefficients, such as per-phase tables, passed on to `A` and `h`.
    """

    needs_position = True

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

    def _pair(self, control: Array, p: Values) -> tuple[Array, Array]:
        y, alpha = p["y"].T, control[:, 0] if self._interval else control.T
        extra = {name: p[name] for name in self.coefficients}
        h = self._h(y, alpha, **extra) if callable(self._h) else self._h
        return as_stack("A", self._A(y, alpha, **extra), *p["y"].shape), np.broadcast_to(h, len(control))

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        def gain(control: Array) -> Array:
            return scaled(*self._pair(control, p), M, level)

        grid = self.controls(M.shape[-1], self._samples, 0.0)
        spacing = (self._high - self._low) / (self._samples - 1)
        gains = np.stack([gain(np.broadcast_to(alpha, (len(M), len(alpha)))) for alpha in grid])
        first = grid[gains.argmax(axis=0)]
        near = (np.abs(grid[:, None] - first) < 1.5 * spacing).all(axis=2)
        second = grid[np.where(near, -np.inf, gains).argmax(axis=0)]
        (one, at_one), (two, at_two) = (self._climb(gain, start, spacing) for start in (first, second))
        control = np.where((two > one)[:, None], at_two, at_one)
        return Choice(np.maximum(one, two), *self._pair(control, p), control)

    def _climb(self, gain: Callable[[Array], Array], control: Array, step: Array) -> tuple[Array, Array]:
        """Pattern search: move to the best neighbour on a stencil, and halve the stencil."""
        moves = np.array([move for move in product((-1, 0, 1), repeat=len(step)) if any(move)])
        best = gain(control)
        while (step := step / 2)[0] > _RESOLUTION * (self._high - self._low)[0]:
            # In several parameters a ridge may lead out of the stencil, so follow it before halving.
            for _ in range(1 if len(step) == 1 else 8):
                centre = control
                for move in moves:
                    trial = np.clip(centre + move * step, self._low, self._high)
                    value = gain(trial)
                    control = np.where((value > best)[:, None], trial, control)
                    best = np.maximum(best, value)
                if (control == centre).all():
                    break
        return best, control

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        require_controls(control.shape[1] == len(self._low), f"it has {len(self._low)} components")
        slack = 1e-9 * (self._high - self._low)
        inside = (control >= self._low - slack) & (control <= self._high + slack)
        require_controls(inside, "it must lie within bounds")
        return self._pair(control, p)

    def controls(self, dim: int, count: int, radius: float) -> Array:
        return np.array(list(product(*np.linspace(self._low, self._high, count).T)))
