"""Cell problems with known values: name → (operator, Q, F̄(Q), its uncertainty, Ā or None)."""

from typing import Any, NamedTuple

import numpy as np

import fehomog as fh


class Reference(NamedTuple):
    F: fh.Operator
    Q: Any
    value: float
    uncertainty: float = 0.0
    A: Any = None


def linear(A, diagonal, Q, uncertainty=0.0):
    return Reference(fh.Linear(A), Q, float(np.vdot(np.diag(diagonal), Q)), uncertainty, np.diag(diagonal))


I2, SHEARED = np.eye(2), np.array([[1, 0.5], [0.5, -1]])
S1, S2, C1, C2 = "sin(2*pi*y1)", "sin(2*pi*y2)", "cos(2*pi*y1)", "cos(2*pi*y2)"
STRIPED = fh.Pucci(1, fh.stripes(0, 2))
BENCHMARK = fh.Pucci(1, fh.checkerboard(0, 2))
MAX_1D = fh.MaxLinear(fh.stripes(1, 0.5), fh.stripes(1.5, 2.5))
QUADRATIC = fh.Quadratic(1, fh.stripes(0, 2), 1)

# After Sprekeler and Tran, and after Sprekeler. Both have the invariant measure r.
SMOOTH_R = f"(1 + ({C1} - 2*{S1})*{S2}/4)"
SMOOTH_A = [[f"(1 - {S1}*{S2}/2)/{SMOOTH_R}", 0], [0, f"(1 + {S1}*{S2}/2)/{SMOOTH_R}"]]
_W = f"sign({S1})*{S2}"
JUMPING_R = f"(1 + (pi^2*frac(2*y1)*(1 - frac(2*y1)) - 2)*{_W}/8)"
JUMPING_A = [[f"1 - (3 - 2*{_W})/(8*{JUMPING_R})", 0], [0, f"(3 - 2*{_W})/(8*{JUMPING_R})"]]
# After Capdeboscq, Sprekeler and Süli.
_SHEAR = "sin(pi*y1)*cos(pi*y1)"
KINKED_A = [["1 + arcsin(sin(pi*y1)^2)", _SHEAR], [_SHEAR, "2 + cos(pi*y1)^2"]]

LAMINATES = {
    "stripes": Reference(STRIPED, I2, 3.0),
    "stripes, sheared up": Reference(STRIPED, [[1, 0.7], [0.7, -0.3]], 1.4363961030679, 1e-13),
    "stripes, sheared down": Reference(STRIPED, [[1, -0.7], [-0.7, -0.3]], 1.4363961030679, 1e-13),
    "stripes in a": Reference(fh.Pucci(fh.stripes(1, 3), 2), [[0, 0], [0, -1]], -4 / 3),
    "max of two, q > 0": Reference(MAX_1D, 1.7, 30 * 1.7 / 11),
    "max of two, q < 0": Reference(MAX_1D, -0.4, -2 * 0.4 / 3),
    "quadratic": Reference(QUADRATIC, 3, 3.697224362268, 1e-12),
}
_ANY_GEOMETRY = fh.MaxLinear(fh.checkerboard(1, 0.5), fh.checkerboard(1.5, 2.5), [[2, -1], [-1, 4]], 0.3)
OTHERS = {
    "oblique laminate": Reference(
        fh.Pucci("2 + sin(2*pi*(y1 + y2))", 1), [[2, 0.5], [0.5, -1]], 3.8919589069, 1e-10
    ),
    "max of two on the checkerboard": Reference(_ANY_GEOMETRY, I2, 6 * 30 / 11 + 0.3),
    "the same, A:Q < 0": Reference(_ANY_GEOMETRY, SHEARED, -3 * 2 / 3 + 0.3),
    # After Gallistl, Sprekeler and Süli.
    "max of two, sign -1": Reference(
        fh.MaxLinear(1, f"1 + {S1}^2*{C2}^2", [[2, -1], [-1, 4]], -1, sign=-1),
        [[-2, 1], [1, -3]],
        38.94291272989,
        1e-11,
    ),
    "kinked": linear(KINKED_A, [1.4684096195, 2.6037459735], I2, 1e-10),
    "kinked, sheared": linear(KINKED_A, [1.4684096195, 2.6037459735], SHEARED, 1e-10),
    "smooth": linear(SMOOTH_A, [1, 1], I2),
    "smooth, sheared": linear(SMOOTH_A, [1, 1], SHEARED),
    "jumping": linear(JUMPING_A, [5 / 8, 3 / 8], I2),
    "jumping, sheared": linear(JUMPING_A, [5 / 8, 3 / 8], SHEARED),
    "benchmark": Reference(BENCHMARK, I2, 2.952787, 1e-6),
    "benchmark, sheared": Reference(
        BENCHMARK, SHEARED, 0.8009553, 1e-7, [[1.687291, 0.167896], [0.167896, 1.054232]]
    ),
    "anisotropic checkerboard": linear(fh.checkerboard(1, [[10, 0], [0, 1]]), [2.611436, 1], I2, 1e-6),
}
