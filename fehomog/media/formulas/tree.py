"""A formula as plain data: its nodes, each listed after its arguments, with the root last.

Equal parts are stored once, and constant parts are folded into numbers. Conditions are 0 or 1.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fehomog.support.checks import Array

ELEMENTARY = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("exp", "log", "log10", "sqrt", "abs", "sign", "floor"),
)
_OTHERS = ("negative", "add", "subtract", "multiply", "divide", "power", "mod", "arctan2", "hypot")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*ELEMENTARY, *_OTHERS, "minimum", "maximum", "where")},
    "less": lambda a, b: np.less(a, b).astype(float),
    "less_equal": lambda a, b: np.less_equal(a, b).astype(float),
    "and": np.minimum,
    "or": np.maximum,
}
CONDITIONS = frozenset({"less", "less_equal", "and", "or"})


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf: a "number", a "coordinate" or a "slow" variable."""

    op: str
    args: tuple[int, ...] = ()
    value: float = 0  # a leaf's number, or its axis


@dataclass(frozen=True)
class Tree:
    nodes: tuple[Node, ...]

    def __call__(self, points: Array, slow: Array | None = None) -> Array:
        """The values at `points`, of shape (dim, N). `slow` has that shape too, or (dim,)."""
        leaves: dict[str, Any] = {"coordinate": points, "slow": slow}

        def visit(index: int, node: Node, *args: Any) -> Any:
            if args:
                return OPERATIONS[node.op](*args)
            return node.value if node.op == "number" else leaves[node.op][int(node.value)]

        return np.broadcast_to(np.asarray(self.walk(visit), dtype=float), points.shape[1])

    def walk[T](self, visit: Callable[..., T]) -> T:
        """The root's result, where a node's result is `visit(index, node, *its arguments' results)`."""
        results: dict[int, T] = {}
        with np.errstate(all="ignore"):
            for index, node in enumerate(self.nodes):
                results[index] = visit(index, node, *(results[i] for i in node.args))
                for i in node.args:
                    if self._last_use[i] == index:
                        results.pop(i, None)
        return results[len(self.nodes) - 1]

    @cached_property
    def _last_use(self) -> dict[int, int]:
        return {i: index for index, node in enumerate(self.nodes) for i in node.args}

    def axes(self, leaf: str = "coordinate") -> frozenset[int]:
        """The axes of the coordinates, or of the "slow" variables, that it uses."""
        return frozenset(int(node.value) for node in self.nodes if node.op == leaf)

    def part(self, index: int) -> "Tree":
        """The formula of one node."""
        return Builder(self.nodes).tree(index)

    def rewritten(self, changes: Mapping[int, Callable[..., int]]) -> "Tree":
        """With node i replaced by `changes[i](builder, *its arguments)`, an index from that builder."""
        new = Builder()

        def visit(index: int, node: Node, *args: int) -> int:
            if index in changes:
                return changes[index](new, *args)
            return new.apply(node.op, *args) if args else new.leaf(node.op, node.value)

        return new.tree(self.walk(visit))

    def at(self, x: Sequence[float] | Array) -> "Tree":
        """With the slow variables fixed at `x`."""

        def fixed(axis: float) -> Callable[[Builder], int]:
            return lambda new: new.number(x[int(axis)])

        return self.rewritten({i: fixed(n.value) for i, n in enumerate(self.nodes) if n.op == "slow"})


class Builder:
    """Collects nodes. Each method returns the index of the node that it made or found."""

    def __init__(self, nodes: Sequence[Node] = ()) -> None:
        self.nodes = list(nodes)
        self._known: dict[str, int] = {}

    def leaf(self, op: str, value: float) -> int:
        return self._add(Node(op, (), value))

    def number(self, value: float) -> int:
        return self.leaf("number", float(value))

    def apply(self, op: str, *args: int) -> int:
        given = [self.nodes[i] for i in args]
        if op == "where" and given[0].op == "number":
            return args[1 if given[0].value else 2]
        if all(node.op == "number" for node in given):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[op](*(node.value for node in given)))
        return self._add(Node(op, args))

    def tree(self, root: int) -> Tree:
        """The formula of the node `root`, without the nodes that it does not need."""
        needed = {root}
        for index in range(root, -1, -1):
            if index in needed:
                needed.update(self.nodes[index].args)
        place = {index: k for k, index in enumerate(sorted(needed))}
        kept = (self.nodes[index] for index in place)
        return Tree(tuple(node._replace(args=tuple(place[i] for i in node.args)) for node in kept))

    def _add(self, node: Node) -> int:
        index = self._known.setdefault(repr(node), len(self.nodes))  # by its text, since 0.0 == -0.0
        if index == len(self.nodes):
            self.nodes.append(node)
        return index
