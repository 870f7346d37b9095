"""The search of fields over a cell or a box: formulas by subdivision, and functions by sampling."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fehomog.media.coefficient import Field
from fehomog.media.expression import Expression
from fehomog.media.formulas.form import Form
from fehomog.media.formulas.tree import Builder, Tree
from fehomog.media.hints import Hinted
from fehomog.media.search.findings import Findings, Region, scattered
from fehomog.media.search.sampling import SAMPLES, Lattice
from fehomog.media.search.subdivision import Subdivision
from fehomog.support.checks import Array
from fehomog.support.errors import InputError

_WINDOW = 8  # sizes on each side of a hint; a Gaussian has fallen to round-off there
_WINDOW_SAMPLES = {1: 1024, 2: 128, 3: 48}


@dataclass(frozen=True, eq=False)
class Space:
    """The points `origin + t @ lattice` for t in the unit box.

    A field of both y and x ranges over y if the space is `periodic`, and else over x.
    """

    origin: Array
    lattice: Array
    periodic: bool

    def points(self, t: Array) -> Array:
        """From shape (d, N) to (N, d)."""
        return (self.origin[:, None] + self.lattice.T @ t).T

    def search(
        self, fields: Iterable[tuple[Field, Region | None]], found: Findings, other: Array | None = None
    ) -> None:
        """Search each field in its region. `other` is the value of the variable that does not range."""
        seen: set[tuple[Any, Region | None]] = set()
        for field, region in fields:
            for tree in (source.tree for source in field.sources if isinstance(source, Expression)):
                if (tree, region) not in seen:
                    seen.add((tree, region))
                    self._formula(self._bound(tree, other), region, found)
            functions = [source for source in field.sources if not isinstance(source, Expression)]
            if functions and (key := (tuple(map(id, functions)), region)) not in seen:
                seen.add(key)
                self.sample(self._calling(field, other), functions, region, found)

    def _bound(self, tree: Tree, other: Array | None) -> Tree:
        if other is None or self.periodic:
            return tree if other is None else tree.at(other)

        def swapped(op: str, axis: int) -> Callable[[Builder], int]:
            return lambda new: new.leaf("coordinate", axis) if op == "slow" else new.number(other[axis])

        variables = [(i, node) for i, node in enumerate(tree.nodes) if node.op in ("slow", "coordinate")]
        return tree.rewritten({i: swapped(node.op, int(node.value)) for i, node in variables})

    def _calling(self, field: Field, other: Array | None) -> Callable[[Array], Array]:
        if other is None or not field.slow:
            return field
        order = 1 if self.periodic else -1
        return lambda points: field(*(points, np.broadcast_to(other, points.shape))[::order])

    def _formula(self, tree: Tree, region: Region | None, found: Findings) -> None:
        form = Form(tree, self.origin, self.lattice)
        if axes := list(form.tree.axes()):
            found.varies[axes] = True
            Subdivision(form, region, self.periodic, found).run()

    def sample(
        self, rows: Callable[[Array], Array], functions: list[Any], region: Region | None, found: Findings
    ) -> None:
        """Search `rows`, which gives some numbers at each point, with the hints of the user's `functions`."""
        dim = len(self.origin)

        def table(t: Array) -> Array:
            """Outside its phase or its domain a function need not be defined."""
            for everywhere in (True, False) if self.periodic else (False,):
                tried = region.holds(t) if region and not everywhere else np.s_[:]
                try:
                    given = rows(self.points(t[:, tried]))
                except InputError:
                    raise
                except Exception:  # the solver calls it where it must be defined, and reports
                    continue
                values = np.full((t.shape[1], np.prod(given.shape[1:], dtype=int)), np.nan)
                values[tried] = given.reshape(len(given), values.shape[1])
                return values
            return np.full((t.shape[1], 1), np.nan)

        def combined(t: Array) -> Array:
            """One number, in which nothing cancels."""
            values = table(t)
            return values @ np.resize(weights, values.shape[1])

        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.abs(table(scattered(256, dim))), posinf=0).mean(axis=0)
            weights = np.sqrt(np.arange(len(sizes)) + 1.1) / np.where(sizes > 0, sizes, sizes.max() or 1)
            whole = Lattice(combined, np.zeros(dim), np.ones(dim), SAMPLES[dim], self.periodic, region)
            whole.search(found)
            for centre, size in (hint for function in functions for hint in self._hints(function)):
                low, high = centre - np.minimum(_WINDOW * size, 0.5), centre + np.minimum(_WINDOW * size, 0.5)
                if not self.periodic and not ((low := low.clip(0, 1)) < (high := high.clip(0, 1))).all():
                    continue
                first = len(found.demands)
                varies = Lattice(combined, low, high, _WINDOW_SAMPLES[dim], self.periodic, region).search(
                    found
                )
                if not varies.any():  # narrower than was said, or not there
                    whole.demand((centre - size)[:, None], (centre + size)[:, None], size[:, None] / 8, found)
                    found.varies[:] = True
                for demand in (
                    found.demands[first:] if varies.any() else ()
                ):  # a layer goes on beyond the window
                    demand.low[~varies], demand.high[~varies] = 0, 1

    def _hints(self, function: Any) -> list[tuple[Array, Array]]:
        """Centres and sizes in fractions."""
        if not isinstance(function, Hinted):
            return []
        if function.points.shape[1] != len(self.origin):
            raise InputError(
                f"points: the hints have {function.points.shape[1]} coordinates, but the problem is"
                f" {len(self.origin)}D; in 1D write several as [[0.2], [0.7]]"
            )
        inverse = np.linalg.inv(self.lattice)
        sizes = np.outer(function.size, np.linalg.norm(inverse, axis=0))
        return list(zip((function.points - self.origin) @ inverse, sizes, strict=True))
