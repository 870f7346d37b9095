"""What an expert would write in an afternoon: Howard's iteration on finite differences, with SuperLU.

It solves the cell problem of tr M + b λmax(M)⁺ on the checkerboard, and shares no code with fehomog.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

type Array = NDArray[np.float64]


def howard(n: int, Q: Array, b: float = 2.0, rtol: float = 1e-8) -> float:
    """F̄(Q) on n × n cell-centred points."""
    y = (np.arange(n) + 0.5) / n
    shift = sparse.csr_array(np.roll(np.eye(n), 1, axis=1))
    first, second = n * (shift - shift.T) / 2, n**2 * (shift + shift.T - 2 * sparse.eye_array(n))
    eye = sparse.eye_array(n)
    D11, D22, D12 = (
        sparse.kron(*pair, format="csr") for pair in ((second, eye), (eye, second), (first, first))
    )
    weight = b * np.not_equal.outer(y > 0.5, y > 0.5).ravel()
    u, value = np.zeros(n * n), np.inf
    for _ in range(50):
        m11, m22, m12 = Q[0, 0] + D11 @ u, Q[1, 1] + D22 @ u, Q[0, 1] + D12 @ u
        angle = np.arctan2(2 * m12, m11 - m22)
        active = weight * ((m11 + m22) / 2 + np.hypot((m11 - m22) / 2, m12) > 0)
        a11, a22 = 1 + active * (1 + np.cos(angle)) / 2, 1 + active * (1 - np.cos(angle)) / 2
        a12 = active * np.sin(angle) / 2
        L = (a11[:, None] * D11 + a22[:, None] * D22 + 2 * a12[:, None] * D12).tocsc()
        L.eliminate_zeros()
        source = a11 * Q[0, 0] + a22 * Q[1, 1] + 2 * a12 * Q[0, 1]
        # Pinning one unknown keeps the matrix sparse; the constant follows from a second right-hand side.
        L[0, 0] *= 2
        factors = splu(L, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        x, z = factors.solve(np.column_stack([-source, np.ones(n * n)])).T
        previous, value = value, -x[0] / z[0]
        u = x + value * z
        if abs(value - previous) <= rtol * abs(value):
            return float(value)
    raise RuntimeError("Howard's iteration did not converge")


def aitken(values: list[float]) -> float:
    """The limit of three values that converge geometrically."""
    a, b, c = values
    return c - (c - b) ** 2 / (c - 2 * b + a)
