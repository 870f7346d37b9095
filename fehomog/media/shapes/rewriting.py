"""Formulas, rewritten so that only `sign` and `floor` are not smooth. Each of those is a switch."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fehomog.media.formulas.tree import Builder, Node, Tree
from fehomog.support.checks import Array

ROUGH = frozenset({"less", "less_equal", "sign", "floor", "mod", "arctan2", "abs", "minimum", "maximum"})


class Formulas(Builder):
    """A problem's formulas in one tree. A node is `discrete` if it is constant between switches."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.functions: list[Callable[[Array], Array]] = []
        self.discrete: list[bool] = []
        self.opaque: set[int] = set()
        self._extremes: dict[int, tuple[bool, int, int]] = {}  # whether a node is a maximum, and of what
        self.x = [self.leaf("coordinate", i) for i in range(dim)]

    def _add(self, node: Node) -> int:
        index = super()._add(node)
        if index == len(self.discrete):
            constant = node.op not in ("coordinate", "call") and all(self.discrete[i] for i in node.args)
            self.discrete.append(constant or node.op in ("sign", "floor"))
        return index

    def combination(self, weights: Iterable[float], terms: Sequence[int], constant: float = 0.0) -> int:
        """The sum of the weighted `terms` and the `constant`."""
        total = self.number(constant)
        for weight, term in zip(weights, terms, strict=True):
            if weight:
                total = self.apply("add", total, self.apply("multiply", self.number(weight), term))
        return total

    def call(self, function: Callable[[Array], Array], y: Sequence[int]) -> int:
        """A smooth function of points of shape (N, dim)."""
        self.functions.append(function)
        return self._add(Node("call", tuple(y), len(self.functions) - 1))

    def side(self, test: int) -> int:
        """A condition that is the node `test`, which is 0 or 1 and of which nothing else is known."""
        self.opaque.add(level := self.combination([2], [test], -1.0))
        return self.apply("less", self.number(0), self.apply("sign", level))

    def labels(self, function: Callable[[Array], Array], y: Sequence[int], count: int) -> int:
        """A function whose values are whole numbers below `count`: one switch for each binary digit."""
        value, powers = self.call(function, y), 2.0 ** np.arange((count - 1).bit_length())
        places = (self.apply("mod", value, self.number(2 * power)) for power in powers)
        digits = [
            self.side(self.apply("less_equal", self.number(p), rest))
            for p, rest in zip(powers, places, strict=True)
        ]
        return self.combination(powers, digits)

    def formula(self, tree: Tree, y: Sequence[int]) -> int:
        """The `tree` with the nodes `y` for its coordinates."""

        def visit(index: int, node: Node, *args: int) -> int:
            if node.op == "number":
                return self.number(node.value)
            return (
                self.rewrite(node.op, *args)
                if args
                else (self.x if node.op == "slow" else y)[int(node.value)]
            )

        return tree.walk(visit)

    def rewrite(self, op: str, *args: int) -> int:
        """`apply`, with jumps and kinks in terms of `sign` and `floor`."""
        new, zero = self.apply, self.number(0)
        if all(self.discrete[i] for i in args):
            return new(op, *args)
        a, b = args[0], args[-1]
        match op:
            case "sign":
                return self._sign(a)
            case "abs":
                self._extremes[node := new("multiply", self._sign(a), a)] = True, a, new("negative", a)
                return node
            case "less" | "less_equal":
                return self._comparison(op, a, b)
            case "minimum" | "maximum":
                node = new(
                    "where", new("less", zero, self._order(a, b)), *args[:: 1 if op == "minimum" else -1]
                )
                self._extremes[node] = op == "maximum", a, b
                return node
            case "mod":
                return new("subtract", a, new("multiply", b, new("floor", new("divide", a, b))))
            case "arctan2":  # each half plane's angle goes on smoothly past the cut
                half = self.combination([2], [self.rewrite("less_equal", zero, a)], -1.0)
                turned = new(op, new("negative", new("multiply", half, b)), new("multiply", half, a))
                return self.combination([np.pi / 2, 1], [half, turned])
        return new(op, *args)

    def _comparison(self, op: str, a: int, b: int) -> int:
        """An extreme is compared with a bound operand by operand, which spares cutting along its kink."""
        above = self.discrete[a]
        value, bound = (b, a) if above else (a, b)
        if self.discrete[value] or not self.discrete[bound]:
            return self.apply(op, self.number(0), self._order(a, b))
        while not self.nodes[bound].args and (step := self._undone(value, self.nodes[bound].value)):
            value, bound, above = step[0], self.number(step[1]), above == step[2]
        if value not in self._extremes:
            return self.apply(op, self.number(0), self._order(*((bound, value) if above else (value, bound))))
        greatest, *parts = self._extremes[value]
        tests = (self.rewrite(op, *((bound, part) if above else (part, bound))) for part in parts)
        return self.apply("or" if greatest == above else "and", *tests)

    def _undone(self, index: int, c: float) -> tuple[int, float, bool] | None:
        """If a node is monotone in its operand: that, its value where the node is c, and whether it rises.

        So the two sides of a layer such as exp(-u²) > c become two switches, however close they are.
        """
        op, args, _ = self.nodes[index]
        numbers = [self.nodes[i].value for i in args if self.nodes[i].op == "number"]
        inner = next((i for i in args if self.nodes[i].op != "number"), index)
        k, first = numbers[0] if numbers else np.nan, bool(args) and inner == args[0]
        if op == "sqrt" or (op == "multiply" and args[0] == args[1]):
            op, k = "power", 0.5 if op == "sqrt" else 2
        if op == "negative" or (op == "subtract" and numbers and not first):
            return inner, sum(numbers) - c, False
        if op in ("add", "subtract") and numbers:
            return inner, c - k if op == "add" else c + k, True
        if (op == "multiply" or (op == "divide" and first)) and 0 < abs(k) < np.inf:
            return inner, c / k if op == "multiply" else c * k, k > 0
        if op == "exp" and c > 0:
            return inner, np.log(c), True
        if op == "power" and first and k > 0 and (c > 0 or k % 2 == 1):
            return inner if k % 2 else self.rewrite("abs", inner), np.sign(c) * abs(c) ** (1 / k), True
        return None

    def _order(self, a: int, b: int) -> int:
        """The sign of b - a, which shares its switch with that of a - b."""
        if a > b:
            return self.apply("negative", self._order(b, a))
        if self.nodes[a] == Node("number") or self.nodes[b] == Node("number"):
            return self._sign(b) if self.nodes[a] == Node("number") else self.apply("negative", self._sign(a))
        return self.apply("sign", self.apply("subtract", b, a))

    def _sign(self, index: int) -> int:
        """By factors, since a product's zero set crosses itself."""
        op, args, _ = self.nodes[index]
        if op in ("multiply", "divide"):
            return self.apply("multiply", *map(self._sign, args))
        if op == "negative":
            return self.apply(op, self._sign(args[0]))
        if op == "power" and (exponent := self.nodes[args[1]]).op == "number" and exponent.value % 1 == 0:
            return self.apply(op, self._sign(args[0]), self.number(abs(exponent.value)))
        return self.apply("sign", index)
