"""A formula rewritten with few operations, in which every jump and kink is a switch.

A switch's last argument s selects its branch: floor(s) for `floor` and `mod`, and else whether s > 0.
With its branch given, a switch continues smoothly beyond the region of that branch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fehomog.media.formulas.tree import OPERATIONS, Builder, Node, Tree
from fehomog.support.checks import Array

# Each takes the branch first.
SWITCHES: dict[str, Callable[..., Any]] = {
    "positive": lambda k, s: k,
    "floor": lambda k, s: k,
    "sign": lambda k, s: (2 * k - 1) * (s != 0),
    "abs": lambda k, s: (2 * k - 1) * s,
    "mod": lambda k, a, b, s: a - k * b,
    "minimum": lambda k, a, b, s: np.where(k, a, b),
    "maximum": lambda k, a, b, s: np.where(k, a, b),
}
COUNTING = frozenset({"floor", "mod"})
# Arguments are moved into the function's domain, as enclosures move them.
_SMOOTH: dict[str, Callable[..., Any]] = OPERATIONS | {
    "power": lambda u, p: np.power(np.maximum(u, 0) if p % 1 else u, p),
    "log": lambda u: np.log(np.maximum(u, 0)),
    "divide": lambda a, b, inverse: np.divide(a, b),
    "arcsin": lambda u, room: np.arcsin(np.clip(u, -1, 1)),
    "angle": lambda y, x, radius: np.arctan2(y, x),
}


def value(op: str, args: Sequence[Any], branch: Array | None = None) -> Any:
    """One operation. A switch takes `branch`, except where that is NaN."""
    if op not in SWITCHES:
        return _SMOOTH[op](*args)
    own = np.floor(args[-1]) if op in COUNTING else (args[-1] > 0).astype(float)
    return SWITCHES[op](own if branch is None else np.where(np.isnan(branch), own, branch), *args)


class Form:
    """`tree` as a function of the fractions t, for the coordinates `origin + t @ lattice`.

    Attributes:
        slots: The number of each switch, by its node.
        selectors: The node of each switch's s.
        singular: For each root, logarithm, quotient and angle, the node at whose zeros it is not smooth.
        poles: Those of them that are unbounded or discontinuous there.
    """

    def __init__(self, tree: Tree, origin: Array, lattice: Array) -> None:
        new = _Rewriter(origin, lattice)
        self.tree = new.tree(tree.walk(lambda index, node, *args: new.translate(node, *args)))
        self.nodes = nodes = self.tree.nodes
        self.slots = {i: k for k, i in enumerate(i for i, node in enumerate(nodes) if node.op in SWITCHES)}
        self.selectors = [nodes[i].args[-1] for i in self.slots]
        self.counting = np.array([nodes[i].op in COUNTING for i in self.slots], dtype=bool)
        self.singular: dict[int, int] = {}
        self.poles: set[int] = set()
        for i, (op, args, _) in enumerate(nodes):
            exponent = nodes[args[1]].value if op == "power" else 0
            if op in ("log", "angle") or exponent < 0:
                self.poles.add(i)
            if i in self.poles or exponent % 1 or op in ("arcsin", "hypot"):
                self.singular[i] = {"power": args[0], "hypot": i}.get(op, args[-1])

    def __call__(self, t: Array, branch: Array | None = None, wanted: Sequence[int] = ()) -> Array:
        """The values of the `wanted` nodes, by default of the root, at `t` of shape (d, N): one row each.

        `branch` has one row for each switch.
        """
        rows = {index: np.empty(0) for index in wanted or [len(self.nodes) - 1]}

        def visit(index: int, node: Node, *args: Any) -> Any:
            if args:
                given = branch[self.slots[index]] if branch is not None and index in self.slots else None
                result = value(node.op, args, given)
            else:
                result = node.value if node.op == "number" else t[int(node.value)]
            if index in rows:
                rows[index] = np.broadcast_to(result, t.shape[1])
            return result

        self.tree.walk(visit)
        return np.array([rows[index] for index in wanted or rows])

    def branches(self, t: Array) -> Array:
        """Those that the switches take at `t`."""
        s = self(t, wanted=self.selectors)
        return np.where(self.counting[:, None], np.floor(s), s > 0)


class _Rewriter(Builder):
    def __init__(self, origin: Array, lattice: Array) -> None:
        super().__init__()
        self._origin, self._lattice = origin, lattice
        self._domains: dict[int, set[int]] = {}  # a node is NaN where one of these nodes is negative
        self._stepped: set[int] = set()  # the nodes that may be constant between jumps

    def translate(self, node: Node, *args: int) -> int:
        if node.op == "coordinate":
            axis = int(node.value)
            result = self.number(self._origin[axis])
            for k in np.flatnonzero(self._lattice[:, axis]):
                result = self._sum(result, self._times(self._lattice[k, axis], self.leaf(node.op, int(k))))
            return result
        if not args:
            return self.leaf(node.op, node.value)
        if all(self._constant(i) is not None for i in args):
            return self.apply(node.op, *args)
        domain = set().union(*(self._domains.get(i, ()) for i in args))
        if node.op in ("less", "less_equal"):
            result = self._above(*args[::-1]) if node.op == "less" else self._not(self._above(*args))
            for index in sorted(domain):  # a comparison with NaN is false
                result = self.apply("and", result, self._not(self._above(self.number(0), index)))
            return result
        if node.op in ("sqrt", "log", "log10") or (node.op == "power" and (self._constant(args[1]) or 0) % 1):
            domain.add(args[0])
        elif node.op in ("arcsin", "arccos"):
            domain.add(self._room(args[0]))
        result = self._operation(node.op, *args)
        if node.op != "where":
            self._domains.setdefault(result, domain - {result})
        return result

    def _operation(self, op: str, a: int, *rest: int) -> int:
        apply, b = self.apply, rest[0] if rest else a
        match op:
            case "sqrt":
                return self._power(a, 0.5)
            case "tan":
                return self._operation("divide", apply("sin", a), apply("cos", a))
            case "log10":
                return self._times(1 / np.log(10), apply("log", a))
            case "arcsin":
                return apply(op, a, self._room(a))
            case "arccos":
                return apply("subtract", self.number(np.pi / 2), self._operation("arcsin", a))
            case "arctan2":
                half = apply("angle", apply("abs", a), b, apply("hypot", a, b))
                return apply("where", self._above(self.number(0), a), apply("negative", half), half)
            case "subtract" if a == b:
                return self.number(0)
            case "multiply" if a == b:
                return self._power(a, 2)
            case "divide":
                return apply(op, a, b, self._power(b, -1))
            case "power" if (exponent := self._constant(b)) is not None:
                return self._power(a, exponent)
            case "power":
                size = apply("exp", apply("multiply", b, apply("log", apply("abs", a))))
                turns = apply("multiply", b, self._above(self.number(0), a))  # whole, or the power is NaN
                return apply("multiply", size, apply("cos", self._times(np.pi, turns)))
            case "mod":
                return apply(op, a, b, self._operation("divide", a, b))
            case "minimum" | "maximum":
                return apply(op, a, b, self._operation("subtract", *((a, b) if op == "maximum" else (b, a))))
            case "abs" | "sign" if self.nodes[a].op == "multiply":  # so that no switch has a saddle
                return apply("multiply", *(self._factor(op, i) for i in self.nodes[a].args))
        return apply(op, a, *rest)

    def apply(self, op: str, *args: int) -> int:
        if op in SWITCHES and (s := self._constant(args[-1])) is not None:
            if op in ("minimum", "maximum"):
                return args[0 if s > 0 else 1]
            if op == "positive":
                return self.number(s > 0)
        index = super().apply(op, *args)
        steps = [i in self._stepped or self._constant(i) is not None for i in args]
        either = op in ("where", "minimum", "maximum") and any(steps[op == "where" :])
        if op in ("positive", "floor", "sign") or all(steps) or either:
            self._stepped.add(index)
        return index

    def _factor(self, op: str, index: int) -> int:
        """`op` of each factor of a product, which may be thousands long."""
        factors: list[int] = []
        pending = [index]
        while pending:
            node = self.nodes[index := pending.pop()]
            if node.op == "multiply" and len(factors) + len(pending) < 64:
                pending += node.args
            else:
                factors.append(self.apply(op, index))
        result = factors.pop()
        for factor in factors:
            result = self.apply("multiply", result, factor)
        return result

    def _above(self, a: int, b: int) -> int:
        """a > b. What is monotone is undone against a constant, so that u² < ε has two flat sheets."""
        sense, c = 1.0, self._constant(b)
        if c is None and (c := self._constant(a)) is not None:
            sense, a = -1.0, b
        if c is None:
            a, c = self._operation("subtract", a, b), 0.0
        while a not in self._stepped:  # those can equal the constant, where round-off would decide
            op, args, _ = self.nodes[a]
            numbers = [self._constant(i) for i in args[:2]]
            k = next((k for k in numbers if k is not None and np.isfinite(k)), None)
            inner = next((i for i, k in zip(args, numbers, strict=False) if k is None), a)
            if op == "negative" or (op == "subtract" and k is not None and numbers[0] is not None):
                sense, c = -sense, (k or 0) - c
            elif op in ("add", "subtract") and k is not None:
                c = c - k if op == "add" else c + k
            elif op == "multiply" and k:
                sense, c = sense * np.sign(k), c / k
            elif op == "divide" and k and numbers[1]:
                sense, c = sense * np.sign(k), c * k
            elif op == "divide" and numbers[1] is None:  # a product has no pole
                c, inner = 0.0, self.apply("multiply", args[1], self._sum(args[0], self._times(-c, args[1])))
            elif op == "exp" and c > 0:
                c = np.log(c)
            elif op == "power" and k and k > 0 and (c >= 0 or k % 2 == 1):
                c, inner = np.sign(c) * abs(c) ** (1 / k), inner if k % 2 else self._operation("abs", inner)
            else:
                break
            a = inner
        if self.nodes[a].op == "multiply" and c == 0:
            a = self._operation("sign", a)
        return self.apply("positive", self._sum(self.number(-sense * c), self._times(sense, a)))

    def _power(self, base: int, p: float) -> int:
        op, args, _ = self.nodes[base]
        if op == "power" and ((q := self.nodes[args[1]].value) % 2 == 0 or p % 1 == 0):
            base, p = self._operation("abs", args[0]) if p % 1 else args[0], p * q
        return base if p == 1 else self.apply("power", base, self.number(p))

    def _room(self, u: int) -> int:
        return self._not(self._power(u, 2))

    def _not(self, a: int) -> int:
        return self.apply("subtract", self.number(1), a)

    def _sum(self, a: int, b: int) -> int:
        return b if self._constant(a) == 0 else self.apply("add", a, b)

    def _times(self, k: float, a: int) -> int:
        return a if k == 1 else self.apply("multiply", self.number(k), a)

    def _constant(self, index: int) -> float | None:
        return self.nodes[index].value if self.nodes[index].op == "number" else None
