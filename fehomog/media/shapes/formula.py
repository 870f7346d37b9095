"""A cell whose phases are given by a formula or a function."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from fehomog.media.coefficient import Field
from fehomog.media.expression import Expression
from fehomog.media.features import Survey, survey_box
from fehomog.media.formulas.tree import CONDITIONS
from fehomog.media.shapes.cell import FittedCell
from fehomog.media.shapes.sources import Source, scattered
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_ASIDE = 1e-9 * np.sqrt([2, 3, 5])  # a step off an interface, where a formula may have a value of its own


class FormulaCell(FittedCell):
    """The unit cell, with the phase that `formula` gives at each point y.

    `formula` is an expression or a function. Its values are whole numbers, and a condition is 1 where it
    holds. Or it is a table of conditions by name: these are the phases 1, 2, …, the first that holds
    counts, and what is left is phase 0, which is called `rest`.
    """

    def __init__(self, formula: Any, rest: str = "matrix") -> None:
        self._named = isinstance(formula, Mapping)
        self._specs = dict(formula) if self._named else {"": formula}
        if self._named:
            names = [rest, *self._specs]
            if len(names) < 2 or not all(isinstance(name, str) for name in names) or rest in self._specs:
                raise InputError(
                    f"formula: expected conditions under names other than {rest!r}, got {names[1:]}"
                )
            self.names = {name: k for k, name in enumerate(names)}
        for name, spec in self._specs.items():
            if not (isinstance(spec, str) or callable(spec)):
                raise InputError(f"{_key(name)}: expected an expression or a function, got {spec!r}")
            if isinstance(spec, str) and 2 in Expression(_key(name), spec, 3).tree.axes():
                self.dim = 3
        self._phases: dict[int, tuple[int, ...]] = {}
        self._surveys: dict[int, Survey] = {}

    def _fields(self, dim: int) -> list[Field]:
        return [Field(_key(name), spec, dim) for name, spec in self._specs.items()]

    def _values(self, y: Array) -> Array:
        fields = self._fields(y.shape[1])
        phases = np.zeros(len(y))
        for k, field in reversed(list(enumerate(fields, 1))):
            values = field(y)
            bad = (
                ~np.isin(values, (0, 1))
                if self._named
                else ~(np.abs(values) < 2**31) | (values != np.rint(values))
            )
            if bad.any():
                kind = "a condition, such as y1 < 0.5" if self._named else "a condition or a whole number"
                place = checks.point_text(y[bad.argmax()])
                raise InputError(
                    f"{field.key}: must be {kind}, but is {values[bad.argmax()]:g} at y = {place}"
                )
            phases = np.where(values, k, phases) if self._named else values
        return phases.astype(np.int64)

    def phases(self, dim: int) -> tuple[int, ...]:
        if dim not in self._phases:
            spec = self._specs.get("")
            seen = set(self._values(scattered(dim)).tolist())
            if isinstance(spec, str) and Expression("formula", spec, dim).tree.nodes[-1].op in CONDITIONS:
                seen = {0, 1}
            elif self._named and 0 in seen:
                seen = set(self.names.values())
            else:  # some may be too small for the samples
                mesh = self._fitted(dim, 0)[1]
                seen |= set(
                    self._values((mesh.shape.values(mesh.shape.centre[None]) @ mesh.nodes)[:, 0]).tolist()
                )
                seen |= set(range(1, len(self.names)))
            self._phases[dim] = tuple(sorted(seen))
        return self._phases[dim]

    def phase_at(self, y: Array) -> Array:
        known, phases = self.phases(y.shape[1]), self._values(y % 1)
        if (odd := ~np.isin(phases, known)).any():
            phases[odd] = self._values((y[odd] + _ASIDE[: y.shape[1]]) % 1)
        if (odd := ~np.isin(phases, known)).any():
            raise InputError(
                f"formula: is {phases[odd][0]} at y = {checks.point_text(y[odd][0])}, in a part that was too"
                " small to be found; give the phases as a table of conditions"
            )
        return phases

    def phase_node(self, source: Source) -> int:
        new = source.formulas
        nodes = [source.whole_number(field) for field in self._fields(len(source.y))]
        phase = new.number(0)
        for k, node in reversed(list(enumerate(nodes, 1))):
            phase = new.apply("where", node, new.number(k), phase) if self._named else node
        return phase

    def surveys(self, dim: int) -> list[Survey]:
        if dim not in self._surveys:
            self._surveys[dim] = survey_box(self._fields(dim), np.zeros(dim), np.ones(dim))
        return [self._surveys[dim]]

    def describe(self) -> dict[str, Any]:
        texts = {
            name: spec if isinstance(spec, str) else f"<Python function {self._digest}>"
            for name, spec in self._specs.items()
        }
        return {"formula": texts, "names": list(self.names)} if self._named else {"formula": texts[""]}

    @cached_property
    def _digest(self) -> str:
        """Tells functions apart by their values, in the highest dimension that they accept."""
        for dim in (3, 2):
            with suppress(IndexError, ValueError):
                return hashlib.sha256(self._values(scattered(dim)).tobytes()).hexdigest()[:16]
        return hashlib.sha256(self._values(scattered(1)).tobytes()).hexdigest()[:16]


def _key(name: str) -> str:
    return f"formula.{name}" if name else "formula"
