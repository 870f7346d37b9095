"""The search of an operator that reads the position itself. Its coefficients have a search of their own."""

import numpy as np

from fehomog.media.medium import Medium
from fehomog.media.search.findings import IRRATIONAL, Findings, scattered
from fehomog.media.search.space import Space
from fehomog.operators.base import Operator
from fehomog.operators.continuous import ContinuousBellman
from fehomog.operators.frozen import Frozen, Linearized
from fehomog.operators.held import Held
from fehomog.operators.matrices import contract
from fehomog.support.checks import Array


def search(medium: Medium, space: Space, x: Array | None, found: Findings) -> None:
    """Sample the operator over the cell, with its coefficients held at small and at large values."""
    dim, F = medium.dim, _underlying(medium.operator)
    y = space.points(scattered(256, dim))
    p = medium.sample(y, None, None if x is None else np.broadcast_to(x, y.shape))
    sizes = sum(
        (np.abs(p[name]).reshape(len(y), -1).sum(axis=1) for name in F.coefficients), np.zeros(len(y))
    )
    probe = np.outer(IRRATIONAL, IRRATIONAL)[:dim, :dim] + np.diag([0.1, -0.9, 0.3][:dim])

    def rows(points: Array) -> Array:
        count, values = len(points), []
        for k, (i, M) in enumerate(((sizes.argmin(), probe), (sizes.argmax(), -probe))):
            held = {name: np.broadcast_to(v[i], (count, *v.shape[1:])) for name, v in p.items()}
            held["y"], M = points, np.broadcast_to(M, (count, dim, dim))
            if isinstance(F, ContinuousBellman):  # a maximum would cost a hundred times as much
                low, high = F.controls(dim, 2, 0)[[0, -1]]
                control = low + (IRRATIONAL[: len(low)] + k * 0.6) % 1 * (high - low)
                A, h = F.linear(np.broadcast_to(control, (count, len(low))), held, dim)
                values += [contract(A, M), h]
            else:
                Du = np.broadcast_to(IRRATIONAL[:dim], points.shape)
                values.append(F.choose(M.copy(), Du, np.ones(count), held).value)
        return np.array(values).T

    own = Findings(found.varies)
    space.sample(rows, list(vars(F).values()), None, own)
    if not (F.is_linear or isinstance(F, ContinuousBellman)):  # its kinks belong to these Hessians
        own.kinks, own.bent = [], False
    found.add(own)


def _underlying(F: Operator) -> Operator:
    """The user's operator, from within those that hold its gradient or its policy."""
    while inner := F.F if isinstance(F, Held) else F._F if isinstance(F, Frozen | Linearized) else None:
        F = inner
    return F
