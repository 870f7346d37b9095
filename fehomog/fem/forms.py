"""The mixed scheme in UFL.

The unknown is w = ∇u. For all z,

    (G(Q + sym Dw, P + w, y; c), div z) + (rot w, rot z) = 0.

G and its derivatives, B in the Hessian and β in the gradient, live at the quadrature points, so the
same forms serve every operator. kernels.c applies them without a matrix.
"""

from collections.abc import Callable
from typing import Any

from ufl import div, dot, grad, inner, skew


def scheme(G: Any, w: Any, z: Any) -> Any:
    """The integrand of the residual."""
    return G * div(z) + 2 * inner(skew(grad(w)), skew(grad(z)))


def jacobian(w: Any, z: Any, B: Any) -> Any:
    """The integrand of its derivative, which is the scheme of one policy."""
    return scheme(inner(B, grad(w)), w, z)


def transport(w: Any, z: Any, B: Any, beta: Any, reaction: Any) -> Any:
    """That derivative with first-order terms. A discount adds -(κu, div z), which is about (κw, z)."""
    return scheme(inner(B, grad(w)) + dot(beta, w), w, z) + reaction * dot(w, z)


def laplacian(w: Any, z: Any) -> Any:
    """The integrand of the preconditioner, and of the problem that recovers u from w."""
    return inner(grad(w), grad(z))


FIELDS: dict[Callable[..., Any], tuple[int, ...]] = {jacobian: (2,), transport: (2, 1, 0)}
"""The ranks of the fields that follow w and z."""
