"""Formulas typed by users. They are parsed into a tree of NumPy calls, and never executed."""

import ast
import copy
import re
import reprlib
import warnings
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from fehomog.media.formulas.tree import CONDITIONS, ELEMENTARY, Builder, Tree
from fehomog.support.checks import Array
from fehomog.support.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 40

# Each with its operation and its number of arguments; None is two or more.
_FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in (*ELEMENTARY, "ceil", "frac")},
    **{f"a{name}": (f"arc{name}", 1) for name in ("sin", "cos", "tan")},
    **{name: (name, 2) for name in ("arctan2", "hypot", "mod")},
    "ln": ("log", 1),
    "atan2": ("arctan2", 2),
    "pow": ("power", 2),
    "min": ("minimum", None),
    "max": ("maximum", None),
    "where": ("where", 3),
}
_CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
}
# Each with the order of its arguments.
_COMPARISONS: dict[type, tuple[str, int]] = {
    ast.Lt: ("less", 1),
    ast.LtE: ("less_equal", 1),
    ast.Gt: ("less", -1),
    ast.GtE: ("less_equal", -1),
}
# The last few are what word processors and PDF files put in place of ASCII.
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_RAISED = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"


class Expression:
    """A formula in the coordinates `letter`1 to `letter``dim`. Errors name `key`.

    With `slow`, it may also use the slow variables x1 to x`dim`.
    """

    def __init__(self, key: str, text: str, dim: int, letter: str = "y", slow: bool = False) -> None:
        self.key, self.text = key, text
        variables = {f"{letter}{i + 1}": ("coordinate", i) for i in range(dim)}
        if slow and letter != "x":
            variables |= {f"x{i + 1}": ("slow", i) for i in range(dim)}
        try:
            self.tree = _Parser(variables).parse(text)
        except InputError as problem:
            raise self._error(str(problem)) from None

    @property
    def slow(self) -> bool:
        """Whether it uses a slow variable."""
        return bool(self.tree.axes("slow"))

    @property
    def constant(self) -> bool:
        """Whether it uses no variable of either kind."""
        return not (self.tree.axes() or self.slow)

    def at(self, x: Sequence[float] | Array) -> "Expression":
        """The same with the slow variables fixed at `x`."""
        bound = copy.copy(self)
        bound.tree = self.tree.at(x)
        return bound

    def __call__(self, points: Array, x: Array | None = None) -> Array:
        """The values at `points`, of shape (dim, N). They may be NaN or infinite.

        The slow variables `x` have that shape too, or (dim,).
        """
        if x is None and self.slow:
            raise self._error("uses the slow variable x, which has no value here")
        return self.tree(points, x)

    def _error(self, problem: str) -> InputError:
        return InputError(
            f"{self.key}: the expression {reprlib.Repr(maxstring=70).repr(self.text)} {problem}"
        )


class _Parser(Builder):
    def __init__(self, variables: dict[str, tuple[str, int]]) -> None:
        super().__init__()
        self._variables = variables

    def parse(self, text: str) -> Tree:
        if len(text) > MAX_LENGTH:
            raise InputError(f"is longer than the limit of {MAX_LENGTH} characters")
        too_deep = InputError(f"is nested deeper than the limit of {MAX_DEPTH} levels")
        if max(accumulate((c in "([{") - (c in ")]}") for c in text), default=0) > MAX_DEPTH:
            raise too_deep
        if any(c in text for c in "#'\"\\"):
            raise InputError("is not plain mathematics: it has a quote, a backslash or a #")
        try:
            with warnings.catch_warnings(action="ignore"):
                syntax = ast.parse(_normalised(text), mode="eval")
            return self.tree(self._build(syntax.body, 0))
        except InputError:
            raise
        except (RecursionError, MemoryError):
            raise too_deep from None
        except (SyntaxError, ValueError, OverflowError) as error:
            implicit = re.search(r"(?<![\w.])[\d.]+\s*(?![eE][-+\d])[a-zπ(]|\)\s*[\w(]", text)
            hint = "; write products with *" if implicit else ""
            raise InputError(f"is not plain mathematics: {getattr(error, 'msg', error)}{hint}") from None

    def _build(self, node: ast.expr, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise RecursionError

        def built(*operands: ast.expr) -> list[int]:
            return [self._build(operand, depth + 1) for operand in operands]

        match node:
            case ast.Constant(value=int() | float() as literal) if not isinstance(literal, bool):
                return self.number(literal)
            case ast.Name(id=name) if name in _CONSTANTS:
                return self.number(_CONSTANTS[name])
            case ast.Name(id=name):
                if name not in self._variables:
                    known = ", ".join([*self._variables, "pi", "e"])
                    raise InputError(f"uses the unknown name {name!r}; here it may use {known}")
                return self.leaf(*self._variables[name])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op):
                (operand,) = built(node.operand)
                return self.apply("negative", operand) if isinstance(op, ast.USub) else operand
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                # A long sum leans left in the tree, but is not nested in any sense that users mean.
                steps: list[str] = []
                terms: list[ast.expr] = []
                while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
                    steps.insert(0, _ARITHMETIC[type(node.op)])
                    terms.insert(0, node.right)
                    node = node.left
                result, *rest = built(node, *terms)
                for step, term in zip(steps, rest, strict=True):
                    result = self.apply(step, result, term)
                return result
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                tests = [_COMPARISONS[type(op)] for op in ops]
                links = zip(tests, pairwise(built(node.left, *node.comparators)), strict=True)
                return self._joined("and", (self.apply(op, *pair[::order]) for (op, order), pair in links))
            case ast.BoolOp(op=op):
                join = "and" if isinstance(op, ast.And) else "or"
                return self._joined(join, map(self._condition, built(*node.values)))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(f"calls the unknown function {name!r}; {suggest(name, _FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(args) != count and (count or len(args) < 2):
                    raise InputError(f"gives {name} {len(args)} arguments, not {count or 'two or more'}")
                return self._call(function, *built(*args))
        raise InputError(
            "is not plain mathematics: use numbers with a decimal point, + - * / ^ %, < <= > >=, and, or,"
            " and functions such as sin and where"
        )

    def _call(self, op: str, first: int, *rest: int) -> int:
        match op:
            case "ceil":
                return self.apply("negative", self.apply("floor", self.apply("negative", first)))
            case "frac":
                return self.apply("mod", first, self.number(1))
            case "minimum" | "maximum":
                return self._joined(op, (first, *rest))
            case "where":
                return self.apply(op, self._condition(first), *rest)
        return self.apply(op, first, *rest)

    def _joined(self, op: str, operands: Iterable[int]) -> int:
        return reduce(lambda a, b: self.apply(op, a, b), operands)

    def _condition(self, index: int) -> int:
        """Any number but 0 counts as true."""
        if self.nodes[index].op in CONDITIONS:
            return index
        vanishes = self.apply("less_equal", self.apply("abs", index), self.number(0))
        return self.apply("subtract", self.number(1), vanishes)


def _normalised(text: str) -> str:
    """One line in Python's notation."""
    digits = str.maketrans(_RAISED, "-0123456789")
    text = re.sub(f"[{_RAISED}]+", lambda power: f"**({power[0].translate(digits)})", text)
    return " ".join(text.translate(_SPELLINGS).lower().split())
