"""An independent method for the Pucci checkerboard: Galerkin's, with C¹ cubic splines for u itself."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.sparse.linalg import splu

HERMITE = [Polynomial(c) for c in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])]


def pucci_checkerboard(b, Q, layers, ratio=0.5, parts=1):
    """F̄(Q) for tr M + b λmax⁺, on knots that close in geometrically on the interfaces."""
    edges = np.append(0, ratio ** np.arange(layers, -1, -1)) / 4
    h = np.repeat(np.diff(edges) / parts, parts)
    h = np.tile(np.append(h, h[::-1]), 2)
    t, w = np.polynomial.legendre.leggauss(4)
    t, n = (t + 1) / 2, len(h)
    cell, point, shape = np.indices((n, 4, 4)).reshape(3, -1)

    def derivative(k):
        table = np.array([p.deriv(k)(t) for p in HERMITE])
        values = table[shape, point] * h[cell] ** (shape % 2 - k * 1.0)
        return sparse.csr_array((values, (4 * cell + point, (2 * cell + shape) % (2 * n))))

    D = [derivative(k) for k in range(3)]
    D11, D22, D12 = (sparse.kron(D[i], D[j], format="csr") for i, j in ((2, 0), (0, 2), (1, 1)))
    line, upper = np.outer(h, w / 2).ravel(), np.arange(4 * n) >= 2 * n
    weights, b = np.outer(line, line).ravel(), b * np.not_equal.outer(upper, upper).ravel()
    # The constants are left out of the unknowns, and the test function 1 gives the equation for c.
    D11, D22, D12 = D11[:, 1:], D22[:, 1:], D12[:, 1:]
    tests = (D11 + D22).T @ sparse.diags_array(weights)
    u, c = np.zeros(D11.shape[1]), 0.0
    for _ in range(30):
        m11, m22, m12 = Q[0, 0] + D11 @ u, Q[1, 1] + D22 @ u, Q[0, 1] + D12 @ u
        angle, rest = np.arctan2(2 * m12, m11 - m22), m11 + m22 - c
        top = (m11 + m22) / 2 + np.hypot((m11 - m22) / 2, m12)
        active = b * ((rest + b * top) / (2 + b) > rest / 2)
        gamma = 2 / (2 + active)
        a11, a22 = (gamma * (1 + active * (1 + sign * np.cos(angle)) / 2) for sign in (1, -1))
        a12 = gamma * active * np.sin(angle)
        L = a11[:, None] * D11 + a22[:, None] * D22 + a12[:, None] * D12
        source, matrix = a11 * m11 + a22 * m22 + a12 * m12 - gamma * c, tests @ L
        scale = sparse.diags_array(np.abs(matrix.diagonal()) ** -0.5)
        factors = splu(
            (scale @ matrix @ scale).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        x, z = (scale @ factors.solve(scale @ (tests @ side)) for side in (-source, gamma))
        change = weights @ (L @ x + source) / (weights @ (gamma - L @ z))
        c += change
        u += x + change * z
        if abs(change) < 1e-5:
            return c
    raise RuntimeError("Howard's iteration did not converge")
