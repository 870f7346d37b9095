"""The switches of rewritten formulas: their levels, and where each of them matters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fehomog.media.formulas.tree import OPERATIONS
from fehomog.media.shapes.rewriting import Formulas
from fehomog.support.checks import Array

_HUGE = 1e100  # in place of an infinite level
_DECIDING = {"and": 0, "multiply": 0, "or": 1}  # the operand that makes the other irrelevant


class TreeSwitches:
    """The switches on which the `roots` of some formulas depend, inner ones first."""

    def __init__(self, formulas: Formulas, roots: Sequence[int]) -> None:
        self._formulas, self._nodes, self._roots = formulas, formulas.nodes, roots
        self._order = self._below(roots)
        inner = (i for i in self._order if self._nodes[i].op in ("sign", "floor"))
        self._places = {
            i: k for k, i in enumerate(i for i in inner if not formulas.discrete[self._nodes[i].args[0]])
        }
        self._levels = [self._nodes[i].args[0] for i in self._places]
        self.stepped = np.array([self._nodes[i].op == "floor" for i in self._places], dtype=bool)
        self.opaque = np.array([level in formulas.opaque for level in self._levels], dtype=bool)
        self._plans: dict[tuple[int, ...], list[int]] = {}

    def _below(self, roots: Sequence[int]) -> list[int]:
        found = set(roots)
        for index in range(max(roots, default=-1), -1, -1):
            if index in found:
                found.update(self._nodes[index].args)
        return sorted(found)

    def _value(self, switch: int, branch: Array) -> Array:
        return branch if self.stepped[switch] else 2 * branch + 1

    def _evaluate(self, wanted: Sequence[int], x: Array, frozen: Array) -> Array:
        if (key := tuple(wanted)) not in self._plans:
            self._plans[key] = self._below(wanted)
        values: dict[int, Any] = {}
        value: Any
        with np.errstate(all="ignore"):
            for index in self._plans[key]:
                op, args, leaf = self._nodes[index]
                if op == "call":
                    y = np.stack([np.broadcast_to(values[i], x.shape[:2]).ravel() for i in args], axis=1)
                    value = (self._formulas.functions[int(leaf)](y) if len(y) else y).reshape(x.shape[:2])
                elif args:
                    value = OPERATIONS[op](*(values[i] for i in args))
                else:
                    value = leaf if op == "number" else x[..., int(leaf)]
                if (k := self._places.get(index)) is not None:
                    value = np.where(np.isnan(frozen[:, k, None]), value, self._value(k, frozen[:, k, None]))
                values[index] = value
        levels = np.stack([np.broadcast_to(values[i], x.shape[:2]) for i in wanted] or [x[..., 0]])[
            : len(wanted)
        ]
        if not np.isfinite(levels).all():
            if not np.isnan(frozen).all():  # as for sqrt(abs(u)), where a branch does not go on past its side
                levels = np.where(np.isnan(levels), self._evaluate(wanted, x, frozen * np.nan), levels)
            levels = np.nan_to_num(levels, posinf=_HUGE, neginf=-_HUGE)
        return levels

    def levels(self, x: Array, frozen: Array) -> Array:
        return np.moveaxis(self._evaluate(self._levels, x, frozen), 0, 2)

    def level(self, switch: int, x: Array, frozen: Array) -> Array:
        return self._evaluate([self._levels[switch]], x, frozen)[0]

    @cached_property
    def _logic(self) -> list[int]:
        return [i for i in self._order if self._formulas.discrete[i]]

    def needed(self, known: Array) -> Array:
        """By three-valued logic. Where either of two conditions decides, the first is taken."""
        values: dict[int, Any] = dict.fromkeys(self._order, np.float64(np.nan))
        with np.errstate(all="ignore"):
            for index in self._logic:
                op, args, leaf = self._nodes[index]
                if index in self._places:
                    values[index] = self._value(self._places[index], known[:, self._places[index]])
                    continue
                given = [values[i] for i in args]
                value = (
                    np.where(np.isnan(sum(given)), np.nan, OPERATIONS[op](*given))
                    if args
                    else np.float64(leaf)
                )
                if op in _DECIDING:
                    value = np.where(
                        (given[0] == _DECIDING[op]) | (given[1] == _DECIDING[op]), _DECIDING[op], value
                    )
                elif op == "where":
                    value = np.where(np.isnan(given[0]), np.nan, np.where(*given))
                values[index] = value
        need: dict[int, Any] = dict.fromkeys(self._order, False) | dict.fromkeys(self._roots, True)
        for index in reversed(self._order):
            op, args, _ = self._nodes[index]
            masks: list[Any] = [np.isnan(values[index]) if index in self._places else True] * len(args)
            if op in _DECIDING:
                first, second = (values[i] == _DECIDING[op] for i in args)
                masks = [first | ~second, ~first]
            elif op == "where":
                masks[1:] = values[args[0]] != 0, values[args[0]] != 1
            for i, mask in zip(args, masks, strict=True):
                need[i] = need[i] | (need[index] & mask)
        result = np.zeros(known.shape, dtype=bool)
        for index, k in self._places.items():
            result[:, k] = need[index]
        return result
