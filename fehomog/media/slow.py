"""The slow variables x, and freezing them together with p and u for a cell problem."""

import copy
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fehomog.media.base import PerPhase
from fehomog.media.hints import with_hints_of
from fehomog.operators.base import Operator
from fehomog.operators.held import Held
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_VARIABLE = re.compile(r"(?<![a-z0-9_.])x([123])(?![a-z0-9_])", re.IGNORECASE)  # not \b: x1² is a power


class AtPoint(str):
    """A formula with numbers in place of x. It may have decayed to nothing there."""


def takes_x(function: Callable[..., Any]) -> bool:
    """Whether a user's function is f(y, x): it needs exactly two arguments."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return len(needed) == 2


def _mapped(spec: Any, change: Callable[[Any], Any]) -> Any:
    """A coefficient with each expression or function in it changed."""
    if isinstance(spec, PerPhase):
        return replace(spec, values=_mapped(spec.values, change))
    if isinstance(spec, Mapping):
        return {key: _mapped(value, change) for key, value in spec.items()}
    if isinstance(spec, list | tuple) or (isinstance(spec, np.ndarray) and spec.dtype.kind in "OU"):
        return [_mapped(value, change) for value in spec]
    return change(spec) if isinstance(spec, str) or callable(spec) else spec


def slow_coefficients(F: Operator) -> list[str]:
    """The names of the coefficients that depend on x."""
    return [name for name, spec in F.coefficients.items() if _axes(spec, 3)]


def slow_axes(F: Operator, dim: int) -> list[int]:
    """The axes of x that the coefficients depend on."""
    return _axes(F.coefficients, dim)


def _axes(spec: Any, dim: int) -> list[int]:
    """A function may use all."""
    leaves: list[Any] = []
    _mapped(spec, leaves.append)
    if any(callable(leaf) and takes_x(leaf) for leaf in leaves):
        return list(range(dim))
    return sorted({int(k) - 1 for leaf in leaves if isinstance(leaf, str) for k in _VARIABLE.findall(leaf)})


def at_slow(F: Operator, x: Array | None) -> Operator:
    """F with the numbers `x` written into its coefficients, which then depend on y alone."""
    if not (names := slow_coefficients(F)):
        return F
    if x is None:
        raise InputError(
            f"x: needed, since {names[0]} depends on the slow variables; those of the cell are y1, y2, y3"
        )
    numbers = {str(i): f"({value!r})" for i, value in enumerate(x.tolist(), 1)}

    def fixed(leaf: Any) -> Any:
        if isinstance(leaf, str):
            return AtPoint(_VARIABLE.sub(lambda found: numbers.get(found[1], found[0]), leaf))
        if not takes_x(leaf):
            return leaf
        return with_hints_of(leaf, lambda y: leaf(y, np.repeat(x[:, None], y.shape[1], axis=1)))

    other = copy.copy(F)
    other.coefficients = F.coefficients | {name: _mapped(F.coefficients[name], fixed) for name in names}
    return other


def read_vector(key: str, value: Any, dim: int | None) -> Array:
    """A user's vector, or number in 1D."""
    vector = np.atleast_1d(checks.numbers(key, value))
    if vector.ndim != 1 or len(vector) not in ([dim] if dim else [1, 2, 3]):
        raise InputError(f"{key}: expected a list of {dim or '1 to 3'} numbers, one for each axis")
    return vector


def freeze(F: Operator, dim: int, p: Any = None, u: Any = None, x: Any = None) -> Operator:
    """M ↦ F(M, p, u, x, y), for a user's p, u and x. It is F itself if F depends on none of them."""
    Du = np.zeros(dim) if p is None else read_vector("p", p, dim)
    u = 0.0 if u is None else checks.number("u", u)
    F = at_slow(F, None if x is None else read_vector("x", x, dim))
    return Held(F, F.sign * Du, F.sign * u) if F.first_order else F
