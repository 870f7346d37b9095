"""The three formulas of Finlay and Oberman, as corrected in docs/paper.md. All three are exact."""

import numpy as np
from numpy.typing import ArrayLike

from fehomog.reference.exact import Exact, Profile
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


def _profile(values: ArrayLike) -> Profile:
    """The function that takes `values` on layers of equal width."""
    table = np.asarray(values, dtype=float)
    return lambda t: table[np.floor(checks.numbers("t", t) * len(table)).astype(np.intp) % len(table)]


def _layered(value: float, A: Array, control: ArrayLike, curvature: ArrayLike) -> Exact:
    """The solution on equal layers across y1 with diffusions `A`, whose measure goes as 1 / A₁₁."""
    measure = 1 / A[:, 0, 0]
    measure /= measure.mean()
    gradient = np.tensordot(measure, A, 1) / len(A)
    return Exact(float(value), gradient, _profile(control), _profile(measure), _profile(curvature))


def _weights(a: float, b: float) -> tuple[float, float]:
    if checks.number("b", b) < 0:
        raise InputError(f"b: must not be negative, got {b:g}")
    return checks.positive("a", a), float(b)


def pucci_stripes(Q: ArrayLike, b: float, a: float = 1.0) -> Exact:
    """`Pucci(a, stripes(0, b))` for constants a and b, in any dimension.

    F̄(Q) = a tr Q + ab max(0, max_v v·Qv / (2a|v|² + b v₁²)), and the inner maximum is an
    eigenvalue. The control is v⊗v, row by row, in the second stripe, and zero in the first.
    """
    matrix = checks.symmetric("Q", Q)
    a, b = _weights(a, b)
    identity = np.eye(len(matrix))
    stretch = 1 / np.sqrt(2 + b / a * identity[0])
    values, vectors = np.linalg.eigh(matrix * np.outer(stretch, stretch))
    v = stretch * vectors[:, -1]
    gain = b * max(values[-1], 0.0)
    P = np.stack([0 * identity, np.outer(v, v) / (v @ v) * (gain > 0)])
    return _layered(
        a * np.trace(matrix) + gain, a * identity + b * P, P.reshape(2, -1), [gain / a, -gain / a]
    )


def max_linear(Q: ArrayLike, a0: ArrayLike, a1: ArrayLike, A: ArrayLike = 1.0, h: float = 0.0) -> Exact:
    """`MaxLinear(a0, a1, A, h)` for constant A and h: max(HM(a0) A:Q, HM(a0 + a1) A:Q) + h.

    `a0` and `a1` are numbers, or lists of their values on pieces of equal volume. The value and the
    gradient hold for pieces of any shape; the profiles are those of layers across y1. The control
    is 0 for a0 and 1 for a0 + a1. Where a1 < 0, the two exchange their places in the formula.
    """
    matrix = checks.symmetric("Q", Q)
    given = checks.numbers("A", A)
    diffusion = given * np.eye(len(matrix)) if given.ndim == 0 else checks.symmetric("A", given, len(matrix))
    if np.linalg.eigvalsh(diffusion)[0] <= 0:
        raise InputError("A: must be positive definite for the operator to be elliptic")
    first, extra = np.atleast_1d(checks.numbers("a0", a0), checks.numbers("a1", a1))
    sizes = {first.size, extra.size}
    if first.ndim > 1 or extra.ndim > 1 or 0 in sizes or len(sizes - {1}) > 1:
        raise InputError("a0, a1: expected numbers, or lists of one length")
    first, extra = np.broadcast_arrays(first, extra)
    if min(first.min(), (first + extra).min()) <= 0:
        raise InputError("a0, a1: a0 and a0 + a1 must be positive for the operator to be elliptic")
    load = np.vdot(diffusion, matrix)
    control = np.sign(extra) * load > 0
    a = first + control * extra
    mean = 1 / np.mean(1 / a)
    curvature = (mean / a - 1) * load / diffusion[0, 0]
    value = mean * load + checks.number("h", h)
    return _layered(value, a[:, None, None] * diffusion, control[:, None], curvature)


def quadratic(Q: ArrayLike, b: float, a: float = 1.0, c: float = 0.0) -> Exact:
    """`Quadratic(a, stripes(0, b), c)` for constants a, b and c.

    F̄(Q) = aQ + bα²/2 - c, where the constant control α ≥ 0 solves bα² + 2aα = 2aQ⁺. This is the
    paper's expression, in a form that does not cancel as b or Q tends to zero.
    """
    q = float(checks.symmetric("Q", Q, 1)[0, 0])
    a, b = _weights(a, b)
    alpha = 2 * max(q, 0.0) / (1 + np.sqrt(1 + 2 * b / a * max(q, 0.0)))
    gain = b * alpha**2 / 2
    A = np.array([a, a + 2 * b * alpha])[:, None, None]
    return _layered(a * q + gain - checks.number("c", c), A, [[alpha], [alpha]], [gain / a, -gain / a])
