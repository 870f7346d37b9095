"""Which functions within a formula vary too fast for a box.

Each is judged by how far its argument moves, against the distance over which the function changes.
That does not depend on the feature's height, nor on what is added to it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fehomog.media.formulas.enclosure import STEEP, Enclosure
from fehomog.media.search.findings import allowed
from fehomog.support.checks import Array

_NEGLIGIBLE = 1e-14  # of a function's share in the formula's value
_LOW_DEGREE = 6  # such powers hide nothing


def excesses(bounds: Enclosure, influence: list[Any], exempt: set[int]) -> Iterator[tuple[int, Array]]:
    """For each function that can make a narrow feature: how many cells it needs along each axis of a box."""
    nodes = bounds.form.nodes
    for index, (op, args, _) in enumerate(nodes):
        if index in exempt or not args or (arg := bounds.jets[args[-1 if op == "angle" else 0]]).mid is None:
            continue
        u, own = arg.range, bounds.jets[index].range
        p = nodes[args[1]].value if op == "power" else 0
        rate: Any = 1.0
        total = u.hi - u.lo
        if op in ("exp", "sinh", "cosh"):
            height = own.most
        elif op in ("sin", "cos", "tanh"):
            height = np.cosh(u.least) ** -2 if op == "tanh" else 1.0
        elif op == "arctan":
            rate = height = 1 / np.hypot(1, u.least)
            total = 2 * (np.arcsinh(u.hi) - np.arcsinh(u.lo))
        elif index in bounds.form.poles:
            rate, height = max(1, -p) / u.least, own.most if p else 1.0
            total = max(2, -p) * np.log(u.most / u.least)
        elif p > _LOW_DEGREE:
            rate, height = p / u.most, own.most
            total = total * rate
        else:
            continue
        effect = influence[index] * height
        # An unbounded argument comes from a pole or an overflow, and is judged at the node that made it.
        counts = (effect > _NEGLIGIBLE) & (u.most < STEEP) & (arg.extent > 0)
        yield index, np.where(counts, np.fmin(2 * arg.extent * rate, total) / allowed(effect), 0)
