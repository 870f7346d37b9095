"""The formulas of a Python function that is written in plain NumPy, found by calling it with symbols."""

import warnings
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fehomog.media.formulas.tree import CONDITIONS, OPERATIONS, Builder, Tree
from fehomog.support.checks import Array

_MAX_NODES = 5000  # as many as the longest formula has

# NumPy's names for the operations of a tree. Others are written in terms of these.
_NAMES = {"absolute": "abs", "fabs": "abs", "remainder": "mod", "fmin": "minimum", "fmax": "maximum"}
_NAMES |= {f"{kind}_{op}": op for kind in ("logical", "bitwise") for op in ("and", "or")}
_DERIVED: dict[str, Callable[..., Any]] = {
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "equal": lambda a, b: abs(a - b) <= 0,
    "not_equal": lambda a, b: abs(a - b) > 0,
    "positive": lambda a: a,
    "square": lambda a: a**2,
    "ceil": lambda a: -np.floor(-a),
    "floor_divide": lambda a, b: np.floor(a / b),
    **dict.fromkeys(("rint", "round", "around"), lambda a: np.floor(a + 0.5)),
    **dict.fromkeys(("invert", "logical_not"), lambda a: 1 - a),
    **dict.fromkeys(("bitwise_xor", "logical_xor"), lambda a, b: abs(a - b)),
    "heaviside": lambda a, _: a > 0,
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "norm": lambda a, axis: np.sqrt((a**2).sum(axis)),
    "matmul": lambda a, b: _product(a, b),
    "dot": lambda a, b: _product(a, b),
    "select": lambda tests, values, default=0: reduce(
        lambda rest, case: np.where(case[0], case[1], rest),
        zip(tests[::-1], values[::-1], strict=True),
        default,
    ),
    "zeros_like": lambda a, dtype=None: a.of(np.zeros(a.shape)),
    "ones_like": lambda a, dtype=None: a.of(np.ones(a.shape)),
    "full_like": lambda a, value, dtype=None: a.of(np.full(a.shape, value)),
}
_REDUCTIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_REDUCTIONS |= {"all": np.logical_and, "any": np.logical_or}


class _Decision(TypeError):
    """The function asked whether a test holds, which a symbol cannot say."""


class _Symbols(NDArrayOperatorsMixin):
    """An array of nodes. The axis of the points has length one."""

    def __init__(self, builder: Builder, nodes: Any) -> None:
        self.builder, self.nodes = builder, np.array(nodes)
        self.shape, self.ndim = self.nodes.shape, self.nodes.ndim

    def of(self, value: Any) -> "_Symbols":
        """Numbers, symbols, or nested lists and arrays of both, as symbols."""
        if isinstance(value, _Symbols):
            return value
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
            return _Symbols(self.builder, np.broadcast_arrays(*(self.of(item).nodes for item in value)))
        if np.size(value) > _MAX_NODES:
            raise TypeError("too many numbers")
        return _Symbols(self.builder, np.vectorize(self.builder.number, otypes=[int])(value))

    def _apply(self, name: str, *operands: Any, **options: Any) -> Any:
        if name in _DERIVED:
            return _DERIVED[name](*operands, **options)
        if name in _REDUCTIONS:
            return _REDUCTIONS[name].reduce(self.of(operands[0]), *operands[1:], **options)
        if name in ("stack", "vstack", "concatenate", "column_stack"):
            parts = [self.of(part).nodes for part in operands[0]]
            return _Symbols(self.builder, getattr(np, name)(parts, *operands[1:], **options))
        if (
            options
            or (name := _NAMES.get(name, name)) not in OPERATIONS
            or len(self.builder.nodes) > _MAX_NODES
        ):
            raise TypeError(name)
        each = np.vectorize(lambda *args: self.builder.apply(name, *map(int, args)), otypes=[int])
        return _Symbols(self.builder, each(*(self.of(operand).nodes for operand in operands)))

    def __array_ufunc__(
        self, ufunc: Any, method: str, *operands: Any, out: Any = None, **options: Any
    ) -> Any:
        if method == "reduce":
            result = reduce(ufunc, _Symbols(self.builder, np.moveaxis(self.nodes, options.get("axis", 0), 0)))
        else:
            result = self._apply(ufunc.__name__ if method == "__call__" else method, *operands, **options)
        return result  # even for `out`: a += b binds the name anew

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self._apply(function.__name__, *args, **options)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_REDUCTIONS, "clip", "round", "dot"):
            raise AttributeError(name)
        return lambda *args, **options: self._apply(name, self, *args, **options)

    def __getitem__(self, index: Any) -> "_Symbols":
        return _Symbols(self.builder, self.nodes[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, _Symbols):
            index, value = ..., self._apply("where", index, value, self)
        self.nodes[index] = self.of(value).nodes

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["_Symbols"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        raise _Decision

    @property
    def T(self) -> "_Symbols":
        return _Symbols(self.builder, self.nodes.T)

    def astype(self, kind: Any) -> "_Symbols":
        """Only conditions are taken for whole numbers as they are."""
        whole = all(self.builder.nodes[i].op in CONDITIONS for i in self.nodes.flat)
        return self if whole or np.dtype(kind).kind == "f" else self._apply("floor", self)


def _product(a: Any, b: Any) -> Any:
    a, b = (part if isinstance(part, _Symbols) else np.asarray(part) for part in (a, b))
    return sum(a[..., k, None] * b[k] if a.ndim + b.ndim == 4 else a[..., k] * b[k] for k in range(len(b)))


def traced(function: Callable[[Array], Any], samples: Array) -> tuple[list[Tree], bool]:
    """Trees, and whether they are the function's entries. If not, they are the mask that it made last.

    The `samples`, of shape (N, dim), are where the two are compared.
    """
    builder = Builder()
    y = _Symbols(builder, [[builder.leaf("coordinate", i)] for i in range(samples.shape[1])])
    try:
        with warnings.catch_warnings(action="ignore"):
            trees = [builder.tree(int(i)) for i in y.of(function(y)).nodes.flat]  # type: ignore[arg-type]
            true = _entries(function(samples.T.copy()), len(samples))
            if np.allclose([tree(samples.T) for tree in trees], true, rtol=1e-10, atol=0):
                return trees, True
    except _Decision:
        return [], False
    except Exception:  # whatever the function does not do with symbols, it is asked to do with numbers
        pass
    return [builder.tree(i) for i, node in enumerate(builder.nodes) if node.op in CONDITIONS][-1:], False


def _entries(value: Any, count: int) -> Array:
    """One row for each entry of a function's value at `count` points."""
    if isinstance(value, list | tuple):
        return np.vstack([_entries(item, count) for item in value])
    array = np.asarray(value, dtype=float)
    if count not in array.shape:
        return np.tile(array.reshape(-1, 1), count)
    return np.moveaxis(array, array.shape.index(count), -1).reshape(-1, count)
