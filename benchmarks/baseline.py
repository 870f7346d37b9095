"""What an expert would write in an afternoon: Howard's iteration on finite differences, with SuperLU.

It solves cell problems in 2D, and shares no code with fehomog.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

type Array = NDArray[np.float64]
type Best = Callable[[Array, Array, Array], tuple[Array, ...]]
"""From the entries 11, 22 and 12 of the Hessians to those of the best A, and its h."""


def pucci(a: Array | float, b: Array) -> Best:
    """a tr M + b λmax(M)⁺."""

    def best(m11: Array, m22: Array, m12: Array) -> tuple[Array, ...]:
        angle = np.arctan2(2 * m12, m11 - m22)
        half = b / 2 * ((m11 + m22) / 2 + np.hypot((m11 - m22) / 2, m12) > 0)
        return a + half * (1 + np.cos(angle)), a + half * (1 - np.cos(angle)), half * np.sin(angle), 0 * half

    return best


def bellman(controls: list[tuple[Array, Array]]) -> Best:
    """The maximum of A:M + h, for pairs of shapes (2, 2, N) and (N,)."""
    table = np.array([[A[0, 0], A[1, 1], A[0, 1], h] for A, h in controls])

    def best(m11: Array, m22: Array, m12: Array) -> tuple[Array, ...]:
        gains = table[:, 0] * m11 + table[:, 1] * m22 + 2 * table[:, 2] * m12 + table[:, 3]
        return tuple(table[gains.argmax(axis=0), :, np.arange(len(m11))].T)

    return best


def board(y1: Array, y2: Array) -> Best:
    """The standard benchmark."""
    return pucci(1.0, 2.0 * ((y1 > 0.5) != (y2 > 0.5)))


def howard(n: int, Q: Array, operator: Callable[[Array, Array], Best] = board, rtol: float = 1e-8) -> float:
    """F̄(Q) on n × n cell-centred points."""
    y = (np.arange(n) + 0.5) / n
    shift = sparse.csr_array(np.roll(np.eye(n), 1, axis=1))
    first, second = n * (shift - shift.T) / 2, n**2 * (shift + shift.T - 2 * sparse.eye_array(n))
    eye = sparse.eye_array(n)
    D11, D22, D12 = (
        sparse.kron(*pair, format="csr") for pair in ((second, eye), (eye, second), (first, first))
    )
    best = operator(y.repeat(n), np.tile(y, n))
    u, value = np.zeros(n * n), np.inf
    for _ in range(50):
        a11, a22, a12, h = best(Q[0, 0] + D11 @ u, Q[1, 1] + D22 @ u, Q[0, 1] + D12 @ u)
        L = (a11[:, None] * D11 + a22[:, None] * D22 + 2 * a12[:, None] * D12).tocsc()
        L.eliminate_zeros()
        source = a11 * Q[0, 0] + a22 * Q[1, 1] + 2 * a12 * Q[0, 1] + h
        # Pinning one unknown keeps the matrix sparse; the constant follows from a second right-hand side.
        L[0, 0] *= 2
        factors = splu(L, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        x, z = factors.solve(np.column_stack([-source, np.ones(n * n)])).T
        previous, value = value, -x[0] / z[0]
        u = x + value * z
        if abs(value - previous) <= rtol * np.abs(source).mean():
            return float(value)
    raise RuntimeError("Howard's iteration did not converge")


def aitken(values: list[float]) -> float:
    """The limit of three values that converge geometrically."""
    a, b, c = values
    return c - (c - b) ** 2 / (c - 2 * b + a)
