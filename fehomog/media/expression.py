"""Formulas typed by users. They are parsed into a tree of NumPy calls, and never executed."""

import ast
import re
import reprlib
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 40

type _Node = Callable[[Array], Any]

_ONE_ARGUMENT = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("exp", "log", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
)
# Each with its number of arguments; None is two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    "ln": (np.log, 1),
    "frac": (lambda x: x - np.floor(x), 1),
    "arctan2": (np.arctan2, 2),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "pow": (np.power, 2),
    "min": (lambda *x: reduce(np.minimum, x), None),
    "max": (lambda *x: reduce(np.maximum, x), None),
    "where": (np.where, 3),
}
_CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# The last few are what word processors and PDF files put in place of ASCII.
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_RAISED = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"


class Expression:
    """A formula in the coordinates `letter`1 to `letter``dim`. Errors name `key`."""

    def __init__(self, key: str, text: str, dim: int, letter: str = "y") -> None:
        self.key, self.text = key, text
        self._variables = [f"{letter}{i + 1}" for i in range(dim)]
        self.constant = True
        if len(text) > MAX_LENGTH:
            raise self._error(f"is longer than the limit of {MAX_LENGTH} characters")
        too_deep = self._error(f"is nested deeper than the limit of {MAX_DEPTH} levels")
        if max(accumulate((c in "([{") - (c in ")]}") for c in text), default=0) > MAX_DEPTH:
            raise too_deep
        if any(c in text for c in "#'\"\\"):
            raise self._error("is not plain mathematics: it has a quote, a backslash or a #")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(_normalised(text), mode="eval")
            self._root = self._build(tree.body, 0)
        except InputError:
            raise
        except (RecursionError, MemoryError):
            raise too_deep from None
        except (SyntaxError, ValueError, OverflowError) as error:
            implicit = re.search(r"(?<![\w.])[\d.]+\s*(?![eE][-+\d])[a-zπ(]|\)\s*[\w(]", text)
            hint = "; write products with *" if implicit else ""
            raise self._error(f"is not plain mathematics: {getattr(error, 'msg', error)}{hint}") from None

    def __call__(self, points: Array) -> Array:
        """The values at `points`, of shape (dim, N). They may be NaN or infinite."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self._root(points), dtype=float), points.shape[1])

    def _error(self, problem: str) -> InputError:
        return InputError(
            f"{self.key}: the expression {reprlib.Repr(maxstring=70).repr(self.text)} {problem}"
        )

    def _build(self, node: ast.expr, depth: int) -> _Node:
        if depth > MAX_DEPTH:
            raise RecursionError

        def apply(function: Callable[..., Any], *operands: ast.expr) -> _Node:
            parts = [self._build(operand, depth + 1) for operand in operands]
            return lambda y: np.asarray(function(*(part(y) for part in parts)), dtype=float)

        match node:
            case ast.Constant(value=int() | float() as literal) if not isinstance(literal, bool):
                value = float(literal)
                return lambda y: value
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op):
                return apply(np.negative if isinstance(op, ast.USub) else np.positive, node.operand)
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                # A long sum leans left in the tree, but is not nested in any sense that users mean.
                steps: list[np.ufunc] = []
                terms: list[ast.expr] = []
                while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
                    steps.insert(0, _ARITHMETIC[type(node.op)])
                    terms.insert(0, node.right)
                    node = node.left
                first, *rest = (self._build(term, depth + 1) for term in (node, *terms))
                chain = list(zip(steps, rest, strict=True))
                return lambda y: reduce(lambda x, link: link[0](x, link[1](y)), chain, first(y))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                tests = [_COMPARISONS[type(op)] for op in ops]
                return apply(lambda *x: _chained(tests, x), node.left, *node.comparators)
            case ast.BoolOp(op=op):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return apply(lambda *x: reduce(join, x), *node.values)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                if name not in _FUNCTIONS:
                    raise self._error(f"calls the unknown function {name!r}; {suggest(name, _FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(args) != count and (count or len(args) < 2):
                    raise self._error(f"gives {name} {len(args)} arguments, not {count or 'two or more'}")
                return apply(function, *args)
        raise self._error(
            "is not plain mathematics: use numbers with a decimal point, + - * / ^ %, < <= > >=, and, or,"
            " and functions such as sin and where"
        )

    def _name(self, name: str) -> _Node:
        if name in _CONSTANTS:
            return lambda y: _CONSTANTS[name]
        if name not in self._variables:
            known = ", ".join([*self._variables, "pi", "e"])
            raise self._error(f"uses the unknown name {name!r}; here it may use {known}")
        self.constant = False
        axis = self._variables.index(name)
        return lambda y: y[axis]


def _normalised(text: str) -> str:
    """One line in Python's notation."""
    digits = str.maketrans(_RAISED, "-0123456789")
    text = re.sub(f"[{_RAISED}]+", lambda power: f"**({power[0].translate(digits)})", text)
    return " ".join(text.translate(_SPELLINGS).lower().split())


def _chained(tests: list[np.ufunc], values: tuple[Any, ...]) -> Any:
    return reduce(np.logical_and, (test(*pair) for test, pair in zip(tests, pairwise(values), strict=True)))
