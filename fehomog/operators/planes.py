"""The effective operator F̄, as the maximum of its supporting planes. NumPy only."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fehomog.operators.base import Choice, Operator, Values, require_controls
from fehomog.operators.matrices import flat, positive_definite, trace
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError, InputError
from fehomog.support.files import read_record, write_record

FORMAT, VERSION = "fehomog-effective-operator", 1


class Plane(NamedTuple):
    """A:M + h, which touches F̄ at Q, to within `error`. The operator's sign is not applied."""

    Q: Array
    A: Array
    h: float
    error: float


@dataclass(frozen=True)
class Coverage:
    """For |Q| ≤ `radius`, the planes were found to miss F̄ by at most `gap`·(|Ā||Q| + |h̄|)."""

    radius: float
    gap: float


class EffectiveOperator(Operator):
    """F̄ as an operator with constant coefficients. Call it for F̄(Q); see `homogenize`.

    One that was loaded from a file has only its planes. It answers where they are known to be
    accurate, and raises `ConvergenceError` elsewhere.

    Attributes:
        tol: The relative accuracy that it is held to.
        origin: The cell and the operator that it came from, as plain data.
        coverage: Where it has been sampled densely, if anywhere.
    """

    def __init__(self, dim: int, sign: int, tol: float, scales: bool, problem: Any) -> None:
        super().__init__(sign=sign, dim=dim)
        self.tol, self._scales, self.origin = tol, scales, problem
        self.coverage: Coverage | None = None
        self.sampled = 0  # points of a domain whose Hessians have been used, and so can test nothing
        self._planes: dict[bytes, Plane] = {}
        self._Q, self._A = np.empty((2, 0, dim, dim))
        self._h, self._errors = np.empty((2, 0))

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        """The number of planes."""
        return len(self._planes)

    def arrays(self) -> tuple[Array, Array, Array]:
        """The planes' Q, A and h, stacked. With `sign = -1` they are those of Q ↦ F̄(-Q)."""
        return self._Q, self._A, self._h

    def _add(self, planes: Sequence[Plane]) -> None:
        self._planes |= {plane.Q.tobytes(): plane for plane in planes}
        if self._planes:
            self._Q, self._A, self._h, self._errors = map(np.array, zip(*self._planes.values(), strict=True))

    def _choose(self, M: Array, level: Array | float | None) -> Choice:
        if not self._planes:
            raise InputError("operator: this effective operator has no planes yet; call it, or its cover()")
        gamma = np.ones(len(self)) if level is None else M.shape[-1] / trace(self._A)
        terms = np.column_stack(
            [flat(M), np.ones(len(M)), np.broadcast_to(0.0 if level is None else level, len(M))]
        )
        table = np.column_stack([flat(self._A), self._h, -np.ones(len(self))]).T * gamma
        index = np.concatenate(
            [(part @ table).argmax(axis=1) for part in np.array_split(terms, 1 + len(M) // 512)]
        )
        return Choice(
            np.einsum("nk,kn->n", terms, table[:, index]),
            self._A[index],
            self._h[index],
            index[:, None] * 1.0,
        )

    def evaluate(self, M: Array, p: Values) -> Choice:
        return self._choose(M, None)

    def normalise(self, M: Array, p: Values, level: Array | float) -> Choice:
        return self._choose(M, level)

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        index = np.rint(control[:, 0]).astype(int)
        require_controls((index >= 0) & (index < len(self)), f"it is the number of one of {len(self)} planes")
        return self._A[index], self._h[index]

    def controls(self, dim: int, count: int, radius: float) -> Array:
        return np.arange(len(self), dtype=float)[:, None]

    def homogeneous(self, p: Values) -> bool:
        return self._scales

    def _scale(self, M: Array) -> Array:
        best = self._choose(M, None)
        return np.linalg.norm(best.A, axis=(1, 2)) * np.linalg.norm(M, axis=(1, 2)) + np.abs(best.h)

    def _closest(self, Q: Array) -> tuple[float, float]:
        """The distance from Q to the closest point where a plane touches, and the error there."""
        if not self._planes:
            return math.inf, math.inf
        factor = np.ones(len(self))
        if self._scales:  # each plane then touches along a whole ray
            factor = np.maximum(flat(self._Q) @ Q.ravel(), 0) / np.maximum(
                (flat(self._Q) ** 2).sum(axis=1), 1e-300
            )
        distance = np.linalg.norm(Q - factor[:, None, None] * self._Q, axis=(1, 2))
        i = distance.argmin()
        return float(distance[i]), float(factor[i] * self._errors[i] + 1e-14 * abs(self._h[i]))

    def _near(self, Q: Array) -> float:
        """A bound on the error at Q from that point alone, since F̄ is Lipschitz."""
        distance, error = self._closest(Q)
        if distance > 0.03 * np.linalg.norm(Q):
            return math.inf
        return error + 2 * float(np.linalg.norm(self._A, axis=(1, 2)).max()) * distance

    def tighten(self, M: Array, comm: Any) -> Array:
        scale = self._scale(M)
        errors = np.array([self._near(Q) for Q in M])
        if self.coverage:
            covered = np.linalg.norm(M, axis=(1, 2)) <= self.coverage.radius * (1 + 1e-12)
            errors[covered] = np.minimum(errors, self.coverage.gap * scale)[covered]
        allowed = max(2 * self.tol, self.coverage.gap if self.coverage else 0.0) * scale
        allowed = np.maximum(allowed, [2 * self._closest(Q)[1] for Q in M])
        if (errors > allowed).any():
            Q = self.sign * M[(errors > allowed).argmax()]
            raise ConvergenceError(
                f"this effective operator was loaded from a file whose planes do not cover Q = {Q.tolist()};"
                " call cover() with a larger radius before saving it"
            )
        return errors

    def _at[T](self, Q: Any, pick: Callable[[Choice, Array], T]) -> T:
        M = self.sign * checks.symmetric("Q", Q, self.dim)[None]
        error = self.tighten(M, None)
        return pick(self._choose(M, None), error)

    def __call__(self, Q: Any) -> float:
        """F̄(Q)."""
        return self._at(Q, lambda best, error: float(best.value[0]))

    def gradient(self, Q: Any) -> Array:
        """∂F̄/∂Q."""
        return self._at(Q, lambda best, error: self.sign * best.A[0] + 0.0)

    def error(self, Q: Any) -> float:
        """The estimated absolute error of F̄(Q)."""
        return self._at(Q, lambda best, error: float(error[0]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the planes as JSON, for `load_effective`."""
        coverage = self.coverage and {
            "radius": None if math.isinf(self.coverage.radius) else self.coverage.radius,
            "gap": self.coverage.gap,
        }
        planes = [
            {"Q": p.Q.tolist(), "A": p.A.tolist(), "h": p.h, "error": p.error} for p in self._planes.values()
        ]
        record = {"dim": self.dim, "sign": self.sign, "tol": self.tol, "homogeneous": self._scales}
        write_record(
            Path(path),
            FORMAT,
            VERSION,
            record | {"problem": self.origin, "coverage": coverage, "planes": planes},
        )


def load_effective(path: str | os.PathLike[str]) -> EffectiveOperator:
    """Read an effective operator that was saved. It needs NumPy only."""
    record = read_record(Path(path), FORMAT, VERSION)
    try:
        dim, tol = checks.integer("dim", record["dim"], 1, 3), checks.positive("tol", record["tol"])
        F = EffectiveOperator(dim, record["sign"], tol, bool(record["homogeneous"]), dict(record["problem"]))
        if coverage := record["coverage"]:
            radius = math.inf if coverage["radius"] is None else checks.number("radius", coverage["radius"])
            F.coverage = Coverage(radius, checks.number("gap", coverage["gap"]))
        F._add([_read_plane(entry, dim) for entry in record["planes"]])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: this effective operator is damaged ({error})") from None
    if not len(F) or not positive_definite(F._A).all():
        raise InputError(f"{path}: this effective operator has no planes, or one that is not elliptic")
    return F


def _read_plane(entry: Any, dim: int) -> Plane:
    Q, A = (checks.symmetric(key, entry[key], dim) for key in "QA")
    return Plane(Q, A, checks.number("h", entry["h"]), checks.number("error", entry["error"]))
