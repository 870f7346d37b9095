"""The best policy of a Pucci operator, by pucci.c. On an image NumPy would take a third of the time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fehomog.fem.compiled.library import address, library
from fehomog.fem.spaces.space import PIECE
from fehomog.media.medium import restrict
from fehomog.operators.pucci import Pucci, PucciMax
from fehomog.support.checks import Array

if TYPE_CHECKING:
    from fehomog.fem.scheme.policy import Policy, State


def improve_pucci(policy: Policy, Q: Array, state: State) -> float | None:
    """`Policy.improve` without the control, if it applies. Returns this rank's part of ‖M‖². Collective."""
    space, F = policy.space, policy.operator
    # A subclass may have changed any method.
    if type(F) not in (Pucci, PucciMax) or space.dim == 1 or state.share < 1:
        return None
    assert isinstance(F, Pucci | PucciMax)
    if (code := library(space.comm, "pucci", DIM=space.dim, RANK=F.rank(space.dim))) is None:
        return None
    Q, size, B = np.ascontiguousarray(Q, dtype=float), 0.0, policy.B.entries
    for part, Dw in space.gradients(state.w, 2 * PIECE):
        level = state.level[part] if np.ndim(state.level) else np.full(len(Dw), state.level)
        given = [np.ascontiguousarray(x, dtype=float) for x in (*F.weights(restrict(policy.p, part)), level)]
        fields = (*given, space.weights[part], policy.G[part], policy.gamma[part], B[:, part])
        size += code.improve(
            len(Dw), address(Q), address(Dw), Dw.strides[2] // 8, *map(address, fields), B.strides[0] // 8
        )
    return size
