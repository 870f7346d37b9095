"""An independent method for the Pucci checkerboard: Galerkin's, with C¹ splines for u itself.

u is even about each corner, and the shift by (1/2, 1/2) keeps it. That leaves four squares of side 1/4: those
to the right and to the left of (0, 0), and of (1/2, 0). Each has its corner as origin, so tiny cells lose no
digits, and is cut into L-shaped layers that shrink toward it. A layer is part of a tensor grid, which refines
that of the layer around it.
"""

from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy import sparse
from scipy.sparse.linalg import splu

HERMITE = [Polynomial(c) for c in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])]
# For each square: the direction of its first axis, and whether its tile has b.
SIDE, PHASE = np.array([1, -1, 1, -1]), np.array([0, 1, 1, 0])


def shapes(degree, t, k=0):
    """The kth derivatives at t of the functions for: value and slope at 0, bubbles, value and slope at 1."""
    bubbles = [Legendre.basis(j, [0, 1]).integ(2, lbnd=0) for j in range(2, degree - 1)]
    return np.array([p.deriv(k)(t) for p in HERMITE[:2] + bubbles + HERMITE[2:]]).T


def line(knots, degree):
    """For each cell between the knots: the numbers of its splines, and their factors on `shapes`."""
    factors = np.ones((len(knots) - 1, degree + 1))
    factors[:, [1, -1]] = np.diff(knots)[:, None]
    return (degree - 1) * np.arange(len(factors))[:, None] + np.arange(degree + 1), factors


def prolongation(coarse, fine, ratio, degree):
    """Splines on the coarse knots in terms of those on the fine, whose unit of length is `ratio`."""
    (rows, below), (columns, above) = line(fine, degree), line(coarse, degree)
    P, t = np.zeros((rows.max() + 1, columns.max() + 1)), np.linspace(0, 1, degree + 1)
    x = ratio * (fine[:-1, None] + np.outer(np.diff(fine), t))
    for i, j in enumerate(np.searchsorted(coarse, x.mean(1)) - 1):
        values = shapes(degree, (x[i] - coarse[j]) / (coarse[j + 1] - coarse[j])) * above[j]
        P[np.ix_(rows[i], columns[j])] = np.linalg.solve(shapes(degree, t) * below[i], values)
    return sparse.csr_array(P * (abs(P) > 1e-11))  # The rest is round-off, which would fill the matrix.


def grids(ratio, parts):
    """Each layer's knots in units of its size, outermost first. Inside, it keeps some of the next's."""
    found = [np.linspace(0, 1, parts[-1] + 1)]
    for n in parts[-2::-1]:
        inner, kept = ratio * found[0], [0.0]
        for knot, after in pairwise(inner[1:]):
            if after - kept[-1] > 1.001 * min(ratio, 1 - ratio) / n:
                kept.append(knot)
        found.insert(0, np.append(kept, np.linspace(ratio, 1, n + 1)))
    return found


def glued(n, wanted, outermost):
    """As columns, those `wanted` of the squares' n × n splines, joined to be C¹ where squares meet."""
    identity, joins = sparse.eye_array(n), []
    for first, partners in [(0, [1, 0, 3, 2]), (n - 2, [3, 2, 1, 0])][: 1 + outermost]:
        edge = sparse.coo_array(([1, -1], ([first, first + 1],) * 2), shape=(n, n))
        joins += [
            reduce(sparse.kron, (np.eye(4)[partners], *f)) for f in ((edge, identity), (identity, edge))
        ]
    S = reduce(lambda S, join: S + join @ S, joins, sparse.eye_array(4 * n * n)).tocsc()
    S.eliminate_zeros()
    S.sort_indices()
    (j,) = np.nonzero(np.tile(wanted.ravel(), 4) & (np.diff(S.indptr) > 0))
    return S[:, j[S.indices[S.indptr[j]] == j]].sign()


def space(layers, ratio, parts, degree):
    """The matrix from the unknowns to the cells' coefficients on `shapes`; their widths; their squares."""
    parts = np.pad(np.atleast_1d(parts), (0, layers), "edge")[: layers + 1]
    knots, blocks, widths, squares, own = grids(ratio, parts), [], [], [], None
    for k, x in enumerate(knots):
        numbers, factors = line(x, degree)
        n, hole = numbers.max() + 1, len(numbers) - parts[k]
        reach = np.maximum.outer(np.arange(n), np.arange(n))
        row = [None] * (layers + 2)
        if k:
            P = prolongation(knots[k - 1], x, ratio, degree)
            rim = sparse.diags_array(np.tile(reach.ravel() >= n - 2, 4), dtype=float)
            row[k] = rim @ reduce(sparse.kron, (sparse.eye_array(4), P, P)) @ own
        else:
            # u is held at 0 at both corners, or its values would drown its differences on tiny cells.
            # One more unknown then lifts all inner layers of the second corner.
            level = (np.arange(n) % (degree - 1) == 0) & (np.arange(n) <= numbers[hole, 0])
            row[0] = sparse.csr_array(np.kron([0.0, 0, 1, 1], np.kron(level, level))[:, None])
        wanted = (reach >= max(numbers[hole, 0], 1)) & (reach < (n - 2 if k else n))
        row[k + 1] = own = glued(n, wanted, k == 0)
        square, i, j = np.indices((4, len(numbers), len(numbers))).reshape(3, -1)
        square, i, j = (index[np.maximum(i, j) >= hole] for index in (square, i, j))
        columns = ((square[:, None] * n + numbers[i])[:, :, None] * n + numbers[j][:, None]).ravel()
        values = (factors[i][:, :, None] * factors[j][:, None]).ravel()
        cells = sparse.csr_array((values, columns, np.arange(len(values) + 1)), (len(values), 4 * n * n))
        blocks.append([None if block is None else cells @ block for block in row])
        widths.append(np.diff(x)[np.array([i, j])] * ratio**k / 4)
        squares.append(square)
    return sparse.block_array(blocks, format="csr"), np.hstack(widths), np.hstack(squares)


def continuation(stages, Q, layers, ratio=0.5, parts=1):
    """F̄(Q) and the number of unknowns for each (b, degree). Each starts the next, so degrees may not fall.

    Each layer is `ratio` times the one around it, and `parts` cells thick. Several `parts` go to the
    outermost layers in turn, and the last to all the others.
    """
    u, c = np.zeros((1, 4, 4)), 0.0
    for b, degree in stages:
        E, (h1, h2), square = space(layers, ratio, parts, degree)
        t, w = np.polynomial.legendre.leggauss(degree + 2)
        D = [shapes(degree, (t + 1) / 2, k) for k in range(3)]
        tables = np.array([np.kron(D[i], D[j]) for i, j in ((2, 0), (0, 2), (1, 1))])
        factors = np.array([h1**-2, h2**-2, SIDE[square] / (h1 * h2)])[:, :, None]
        weights = np.outer(h1 * h2, np.kron(w, w))
        new = [u.shape[1] - 2] * (degree + 1 - u.shape[1])
        u = np.insert(np.insert(u, new, 0, axis=1), new, 0, axis=2)
        u, c = howard(b * PHASE[square, None], Q, E, tables, factors, weights, u.reshape(len(u), -1), c)
        u = u.reshape(-1, degree + 1, degree + 1)
        yield c, E.shape[1]


def howard(b, Q, E, tables, factors, weights, u, c):
    """Solves (γ(A:(Q + D²u) − c), Δv + constant) = 0 for all v, with the best A and γ = 2 / tr A."""

    def hessian(u):
        return factors * (u @ tables.mT)

    tests = ((factors[:2, :, :, None] * tables[:2, None]).sum(0) * weights[:, :, None]).mT
    diagonal = np.arange(len(weights) + 1)
    for _ in range(30):
        m11, m22, m12 = M = Q[[0, 1, 0], [0, 1, 1], None, None] + hessian(u)
        angle, rest = np.arctan2(2 * m12, m11 - m22), m11 + m22 - c
        top = (m11 + m22) / 2 + np.hypot((m11 - m22) / 2, m12)
        active = b * ((rest + b * top) / (2 + b) > rest / 2)
        gamma, cos = 2 / (2 + active), np.cos(angle)
        A = gamma * np.array([1 + active * (1 + cos) / 2, 1 + active * (1 - cos) / 2, active * np.sin(angle)])
        source, local = (A * M).sum(0) - gamma * c, tests @ np.einsum("kcq,kqi->cqi", A * factors, tables)
        matrix = E.T.tocsr() @ (sparse.bsr_array((local, diagonal[:-1], diagonal)).tocsr() @ E)
        scale = sparse.diags_array(np.abs(matrix.diagonal()) ** -0.5)
        lu = splu(
            (scale @ matrix @ scale).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        sides = (E.T @ np.matvec(tests, side).ravel() for side in (-source, gamma))
        x, z = ((E @ (scale @ lu.solve(scale @ side))).reshape(len(weights), -1) for side in sides)
        Lx, Lz = ((A * hessian(v)).sum(0) for v in (x, z))
        change = np.vdot(weights, Lx + source) / np.vdot(weights, gamma - Lz)
        u, c = u + x + change * z, c + change
        if abs(change) < 1e-5 * max(abs(c), 1):
            return u, c
    raise RuntimeError("Howard's iteration did not converge")


def pucci_checkerboard(b, Q, layers, ratio=0.5, parts=1):
    """F̄(Q) for tr M + b λmax⁺, by cubics."""
    return next(continuation([(b, 3)], Q, layers, ratio, parts))[0]
