"""The best policy of a Pucci operator, by pucci.c. NumPy takes ten times as long, a third of a solve."""

import numpy as np

from fehomog.fem.compiled.library import address, library
from fehomog.fem.spaces.layout import PIECE
from fehomog.fem.spaces.space import Space
from fehomog.media.medium import restrict
from fehomog.operators.base import Operator, Values
from fehomog.operators.matrices import Packed
from fehomog.operators.pucci import Pucci, PucciMax
from fehomog.support.checks import Array


def improve_pucci(
    space: Space,
    F: Operator,
    p: Values,
    Q: Array,
    w: Array,
    level: Array | float,
    out: tuple[Array, Array, Packed],
) -> float | None:
    """Set G, γ and B as `Policy.improve` does. Returns this rank's part of ‖M‖², or None if it cannot."""
    if type(F) not in (Pucci, PucciMax) or space.dim == 1:  # a subclass may have changed any method
        return None
    assert isinstance(F, Pucci | PucciMax)
    if (code := library(space.comm, "pucci", DIM=space.dim, RANK=F.rank(space.dim))) is None:
        return None
    Q, levels, size = np.ascontiguousarray(Q, dtype=float), np.broadcast_to(level, len(space.weights)), 0.0
    G, gamma, B = out[0], out[1], out[2].entries
    for part, Dw in space.gradients(w, 2 * PIECE):
        given = [np.ascontiguousarray(x, dtype=float) for x in (*F.weights(restrict(p, part)), levels[part])]
        fields = map(address, (*given, space.weights[part], G[part], gamma[part], B[:, part]))
        size += code.improve(len(Dw), address(Q), address(Dw), Dw.strides[2] // 8, *fields, B.strides[0] // 8)
    return size
