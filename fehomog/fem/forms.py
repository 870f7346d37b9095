"""The mixed scheme in UFL.

The unknown is w = ∇u. For all z,

    (G(Q + sym Dw, y; c), div z) + (rot w, rot z) = 0.

G and its derivative B live at the quadrature points, so the same forms serve every operator.
kernels.c applies them without a matrix.
"""

from typing import Any

from ufl import div, grad, inner, skew


def scheme(G: Any, w: Any, z: Any) -> Any:
    """The integrand of the residual."""
    return G * div(z) + 2 * inner(skew(grad(w)), skew(grad(z)))


def jacobian(w: Any, z: Any, B: Any) -> Any:
    """The integrand of its derivative, which is the scheme of one policy."""
    return scheme(inner(B, grad(w)), w, z)


def laplacian(w: Any, z: Any) -> Any:
    """The integrand of the preconditioner, and of the problem that recovers u from w."""
    return inner(grad(w), grad(z))
