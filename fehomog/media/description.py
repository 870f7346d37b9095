"""A medium as plain data, for records, and what can be told of it by sampling."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fehomog.media.base import PerPhase
from fehomog.media.medium import Medium
from fehomog.media.phases.rows import phase_batches
from fehomog.media.phases.tables import summarised
from fehomog.operators.base import Values
from fehomog.operators.held import unwrapped
from fehomog.operators.planes import EffectiveOperator
from fehomog.support.checks import Array
from fehomog.support.plain import plain

_CODE = "<Python function>"
_FAST, _SLOW = (re.compile(rf"(?<![a-z0-9_.]){letter}([123])(?![a-z0-9_])", re.I) for letter in "yx")


def describe_value(value: Any) -> Any:
    """A coefficient, f or g, as plain data."""
    if (short := summarised(value)) is not None:
        return short
    value = value.values if isinstance(value, PerPhase) else value
    if isinstance(value, Mapping):
        return {str(key): describe_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe_value(item) for item in value]
    return _CODE if callable(value) else plain(value)


def describe(medium: Medium) -> dict[str, Any]:
    """The medium as plain data."""
    operator = unwrapped(medium.operator)
    if isinstance(operator, EffectiveOperator):
        return {**operator.origin, "homogenized": True}
    cell, dim = medium.cell, medium.dim
    return {
        "cell": plain(cell.describe() | {"dim": dim, "lattice": cell.lattice(dim)}),
        "operator": {
            "kind": operator.kind or type(operator).__name__,
            "sign": operator.sign,
            "coefficients": describe_value(operator.coefficients),
        },
    }


def _uniform(*shape: int) -> Array:
    """Fixed numbers in [0, 1): NumPy keeps the raw stream of PCG64 as it is."""
    return (np.random.PCG64(0).random_raw(shape) >> np.uint64(11)) * 2.0**-53


def _anywhere(medium: Medium, count: int) -> Values:
    cell, dim = medium.cell, medium.dim
    return medium.sample(cell.origin(dim) + _uniform(count, dim) @ cell.lattice(dim))


def is_homogeneous(medium: Medium) -> bool:
    """Whether F̄(tQ) - h = t (F̄(Q) - h) for all t > 0, with one constant h."""
    if not medium.piecewise_constant:
        return medium.operator.homogeneous(_anywhere(medium, 65536))
    phases = np.concatenate([*phase_batches(medium.cell, medium.dim)])
    return medium.operator.homogeneous(medium.sample(np.zeros((len(phases), medium.dim)), phases))


def signatures(medium: Medium, x: Array, count: int) -> Array:
    """For each of the points `x`, a row of the slow coefficients' values at `count` points of the cell."""
    cell, dim = medium.cell, medium.dim
    y = cell.origin(dim) + _uniform(count, dim) @ cell.lattice(dim)
    p = medium.sample(np.tile(y, (len(x), 1)), None, x.repeat(count, axis=0))
    return np.hstack([p[name].reshape(len(x), -1) for name, part in medium.coefficients.items() if part.slow])


def slow_parts(medium: Medium) -> list[Any]:
    """Coefficients of x alone, which jump or are narrow where the medium is: its formulas at one y."""

    def leaves(data: Any) -> list[str]:
        parts = data.values() if isinstance(data, dict) else data if isinstance(data, list) else ()
        return [data] if isinstance(data, str) else [leaf for part in parts for leaf in leaves(part)]

    cell, dim, given = medium.cell, medium.dim, medium.operator.coefficients
    y = (cell.origin(dim) + _uniform(dim) @ cell.lattice(dim)).tolist()
    texts = leaves([describe_value(given[name]) for name, part in medium.coefficients.items() if part.slow])
    formulas = [_FAST.sub(lambda found: f"({y[int(found[1]) - 1]!r})", t) for t in texts if _SLOW.search(t)]
    return [
        *dict.fromkeys(formulas),
        *[lambda _, x: signatures(medium, x.T, 4).sum(axis=1)] * (_CODE in texts),
    ]


def fingerprint(medium: Medium) -> str:
    """A digest of the operator's values at fixed Hessians and points, which also tells code apart."""
    count = 4096
    if isinstance(unwrapped(medium.operator), EffectiveOperator):  # its planes change as it is used
        return "effective"
    half = _uniform(2 * count, medium.dim, medium.dim)[count:] - 0.5
    M = (half + half.swapaxes(1, 2)) * np.logspace(-3, 3, count)[:, None, None]
    values = medium.operator.maximise(M, _anywhere(medium, count)).value
    # Sums, to few digits: the last bits may differ between machines.
    sums = [f"{total:.8e}" for total in np.abs(values).reshape(16, -1).sum(axis=1)]
    return hashlib.sha256(" ".join(sums).encode()).hexdigest()[:16]
