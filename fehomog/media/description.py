"""A medium as plain data, for records, and what can be told of it by sampling."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fehomog.media.base import PerPhase
from fehomog.media.medium import Medium
from fehomog.media.phases.rows import phase_numbers
from fehomog.media.phases.tables import summarised
from fehomog.operators.base import Values
from fehomog.operators.held import unwrapped
from fehomog.operators.planes import EffectiveOperator
from fehomog.support.checks import Array
from fehomog.support.plain import plain


def describe_value(value: Any) -> Any:
    """A coefficient, f or g, as plain data."""
    if (short := summarised(value)) is not None:
        return short
    value = value.values if isinstance(value, PerPhase) else value
    if isinstance(value, Mapping):
        return {str(key): describe_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe_value(item) for item in value]
    return "<Python function>" if callable(value) else plain(value)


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
    phases = phase_numbers(medium.cell, medium.dim)
    return medium.operator.homogeneous(medium.sample(np.zeros((len(phases), medium.dim)), phases))


def fingerprint(medium: Medium) -> str:
    """A digest of the operator's values at fixed Hessians and points, which also tells code apart."""
    count = 4096
    if isinstance(medium.operator, EffectiveOperator):  # its planes change as it is used
        return "effective"
    half = _uniform(2 * count, medium.dim, medium.dim)[count:] - 0.5
    M = (half + half.swapaxes(1, 2)) * np.logspace(-3, 3, count)[:, None, None]
    values = medium.operator.maximise(M, _anywhere(medium, count)).value
    # Sums, to few digits: the last bits may differ between machines.
    sums = [f"{total:.8e}" for total in np.abs(values).reshape(16, -1).sum(axis=1)]
    return hashlib.sha256(" ".join(sums).encode()).hexdigest()[:16]
