"""The effective operator F̄, from its tangent planes. NumPy only."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fehomog.operators.base import Choice, Chooser, Terms, Values, require_controls, require_convex
from fehomog.operators.matrices import positive_definite
from fehomog.operators.tangents import stored
from fehomog.operators.tangents.elliptic import Local
from fehomog.operators.tangents.smooth import interpolated
from fehomog.operators.tangents.table import Form, Tangents
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError, InputError
from fehomog.support.files import read_record, write_record
from fehomog.support.plain import plain

FORMAT, VERSION = "fehomog-effective-operator", 2
SAME = 1e-12  # the relative distance up to which two points are one
_CLOSE = 0.03  # the relative distance up to which one plane alone bounds the error


@dataclass(frozen=True)
class Coverage:
    """For |(Q, p, u)| ≤ `radius`, F̄ was found to be missed by at most `gap`·(|Ā||Q| + |b̄||p| + |c̄u| + |h̄|).

    With slow variables, that is for x between the two corners of the `box`.
    """

    radius: float
    gap: float
    box: Array | None = None


class Tangent(NamedTuple):
    """gradient:Q + b_bar·p - c_bar·u + h_bar, with the names of `CellResult`."""

    gradient: Array
    b_bar: Array
    c_bar: float
    h_bar: float


class Interpolating(Chooser):
    """An operator that is made of planes. Its only coefficients are the slow variables themselves."""

    def __init__(self, form: Form, sign: int) -> None:
        super().__init__(sign=sign, dim=form.dim, **{f"x{axis + 1}": f"x{axis + 1}" for axis in form.slow})
        self.convex, self.first_order, self.discounted = form.convex, form.first_order, form.discounted

    def _choose(self, M: Array, p: Values, level: Array | float | None) -> Choice:
        best = self.choose(M, np.zeros(M.shape[:2]), np.zeros(len(M)), p, level)
        return Choice(best.value, best.A, best.h, best.control)

    def _terms(
        self, known: Tangents, curved: bool, M: Array, Du: Array, u: Array, p: Values, level: Any
    ) -> Terms:
        form = known.form
        x = np.reshape([p[f"x{axis + 1}"] for axis in form.slow], (len(form.slow), len(M))).T
        best = interpolated(known, form.jets(M, Du, u), x, level, curved)
        lower = best.slopes[:, form.dim**2 :] if form.first_order else np.zeros((len(M), form.dim + 1))
        return Terms(
            best.value,
            form.matrices(best.slopes),
            lower[:, :-1],
            -lower[:, -1],
            best.h,
            best.plane[:, None] * 1.0,
        )


class EffectiveOperator(Interpolating):
    """F̄ as an operator that does not oscillate. Call it for F̄(Q), or F̄(Q, p, u, x); see `homogenize`.

    One that was loaded from a file has only its planes. It answers where they are known to be
    accurate, and raises `ConvergenceError` elsewhere.

    Attributes:
        tol: The relative accuracy that it is held to.
        origin: The cell and the operator that it came from, as plain data.
        coverage: Where it has been sampled densely, if anywhere.
    """

    def __init__(self, form: Form, sign: int, tol: float, problem: Any) -> None:
        super().__init__(form, sign)
        self.tangents, self.tol, self.origin = Tangents(form), tol, problem
        self.coverage: Coverage | None = None
        self.sampled = 0  # points of a domain whose Hessians have been used, and so can test nothing
        self.curved = True  # whether a Dirichlet solve gains by smoothing the planes

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        """The number of planes."""
        return len(self.tangents)

    def arrays(self) -> tuple[Array, Array, Array]:
        """The planes' Q, A and h, stacked. With `sign = -1` they are those of Q ↦ F̄(-Q)."""
        known = self.tangents
        return known.form.matrices(known.z), known.form.matrices(known.slopes), known.h

    def choose(self, M: Array, Du: Array, u: Array, p: Values, level: Array | float | None = None) -> Terms:
        return self._terms(self.tangents, bool(self.coefficients), M, Du, u, p, level)

    def _between(self, z: Array, x: Array) -> tuple[Local, Array]:
        """What `choose` gives, and the size of its terms. Planes alone are of first order in x."""
        best, form = interpolated(self.tangents, z, x, None, bool(self.coefficients)), self.tangents.form
        return best, (form.lengths(best.slopes) * form.lengths(z)).sum(axis=1) + np.abs(best.h)

    def _require_plain(self) -> None:
        if self.first_order or self.coefficients:
            raise InputError(
                "operator: this job cannot take an effective operator with a drift, a discount or slow"
                " variables; call it, give it to solve_dirichlet, or use the operator that it came from"
            )

    def linear(self, control: Array, p: Values, dim: int) -> tuple[Array, Array]:
        index, (_, A, h) = np.rint(control[:, 0]).astype(int), self.arrays()
        count = len(self.controls(dim, 0, 0.0))
        require_controls((index >= 0) & (index < count), f"it is the number of one of {count} planes")
        return A[index], h[index]

    def controls(self, dim: int, count: int, radius: float) -> Array:
        self._require_plain()
        require_convex(self, "a choice among the planes of an effective operator")
        return np.arange(len(self), dtype=float)[:, None]

    def homogeneous(self, p: Values) -> bool:
        return self.tangents.form.homogeneous

    def errors_at(self, z: Array, x: Array, comm: Any) -> Array:
        """The errors at jets, once those are as small as this operator can make them. Collective."""
        (best, scale), known, cover = self._between(z, x), self.tangents, self.coverage
        index, distance, errors = map(np.array, zip(*map(known.touching, z, x), strict=True))
        allowed = np.maximum(2 * self.tol * scale, 2 * np.nan_to_num(known.errors[index]))
        allowed[distance <= SAME] = np.inf
        errors += np.abs(best.value - (known.slopes[index] * z).sum(axis=1) - known.h[index])
        errors[distance > _CLOSE] = np.inf
        if cover:
            covered = np.linalg.norm(z, axis=1) <= cover.radius * (1 + SAME)
            if cover.box is not None:
                lower, upper = cover.box[:, known.form.slow]
                covered &= ((lower <= x) & (x <= upper)).all(axis=1)
            errors[covered] = np.minimum(errors, cover.gap * scale)[covered]
            allowed = np.maximum(allowed, cover.gap * scale)
        if (missed := errors > allowed).any():
            raise ConvergenceError(
                "this effective operator was loaded from a file whose planes do not cover"
                f" {self.point_text(z[missed][0], x[missed][0])}; call cover() with a larger"
                f" radius{' or box' * bool(self.coefficients)} before saving it"
            )
        return errors

    def point_text(self, z: Array, x: Array) -> str:
        """A jet and its x, as the user would give them."""
        form, z = self.tangents.form, self.sign * z + 0.0
        parts = {"Q": form.matrices(z)} | ({"p": z[form.groups[1]], "u": z[-1]} if form.first_order else {})
        parts |= dict(zip(self.coefficients, x, strict=True))
        return ", ".join(f"{name} = {value.tolist()}" for name, value in parts.items())

    def features(self) -> list[Any]:
        """Coefficients of x alone that jump, or are narrow, where F̄ may."""
        return []

    def in_dimension(self, dim: int) -> None:
        """Settle the dimension, if it is still open."""

    def tighten(self, M: Array, comm: Any) -> Array:
        self._require_plain()
        self.in_dimension(M.shape[-1])
        return self.errors_at(self.tangents.form.jets(M), np.empty((len(M), 0)), comm)

    def _at(self, Q: Any, p: Any, u: Any, x: Any) -> tuple[float, float, Tangent]:
        """The value, its error, and the tangent."""
        Q = checks.symmetric("Q", Q, self.dim)
        self.in_dimension(dim := len(Q))
        if x is None and self.coefficients:
            raise InputError("x: needed, since this operator depends on the slow variables")
        form, u = self.tangents.form, 0.0 if u is None else checks.number("u", u)
        z, x = (
            self.sign * form.jets(Q[None], _vector("p", p, dim), u) + 0.0,
            _vector("x", x, dim)[None, form.slow],
        )
        error = float(self.errors_at(z, x, None)[0])
        known, (i, distance, own) = self.tangents, self.tangents.touching(z[0], x[0])
        if distance <= SAME:
            slopes, h, error = known.slopes[i], known.h[i], own
        else:
            slopes, h = (part[0] for part in self._between(z, x)[0][1:3])
        signed = np.append(self.sign * slopes + 0.0, np.zeros(dim + 1))
        tangent = Tangent(
            form.matrices(signed), signed[dim**2 :][:dim], 0.0 - float(signed[dim**2 + dim]), float(h)
        )
        return float(slopes @ z[0] + h), error, tangent

    def __call__(self, Q: Any, *, p: Any = None, u: Any = None, x: Any = None) -> float:
        """F̄(Q, p, u, x). `p` and `u` default to 0, and `x` is needed only if F depends on it."""
        return self._at(Q, p, u, x)[0]

    def error(self, Q: Any, *, p: Any = None, u: Any = None, x: Any = None) -> float:
        """The estimated absolute error of that value."""
        return self._at(Q, p, u, x)[1]

    def gradient(self, Q: Any, *, p: Any = None, u: Any = None, x: Any = None) -> Array:
        """∂F̄/∂Q."""
        return self._at(Q, p, u, x)[2].gradient

    def plane(self, Q: Any, *, p: Any = None, u: Any = None, x: Any = None) -> Tangent:
        """The tangent plane there: `gradient`, `b_bar`, `c_bar` and `h_bar`."""
        return self._at(Q, p, u, x)[2]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the planes as JSON, for `load_effective`."""
        form = self.tangents.form
        record = stored.form_record(form) | {"sign": self.sign, "tol": self.tol, "problem": self.origin}
        planes = [stored.plane_record(form, plane) for plane in self.tangents.planes]
        write_record(
            Path(path), FORMAT, VERSION, record | {"coverage": plain(self.coverage), "planes": planes}
        )


def _vector(key: str, value: Any, dim: int) -> Array:
    vector = np.zeros(dim) if value is None else np.atleast_1d(checks.numbers(key, value))
    if vector.shape != (dim,):
        raise InputError(f"{key}: expected a list of {dim} numbers, one for each axis")
    return vector


def load_effective(path: str | os.PathLike[str]) -> EffectiveOperator:
    """Read an effective operator that was saved. It needs NumPy only."""
    record = read_record(Path(path), FORMAT, VERSION)
    try:
        form = stored.read_form(record)
        F = EffectiveOperator(
            form, record["sign"], checks.positive("tol", record["tol"]), dict(record["problem"])
        )
        if coverage := record["coverage"]:
            radius = math.inf if coverage["radius"] is None else checks.number("radius", coverage["radius"])
            box = checks.numbers("box", coverage["box"]).reshape(2, form.dim) if form.slow else None
            F.coverage = Coverage(radius, checks.number("gap", coverage["gap"]), box)
        F.tangents = Tangents(form, [stored.read_plane(form, entry) for entry in record["planes"]])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: this effective operator is damaged ({error})") from None
    if not len(F) or not positive_definite(F.arrays()[1]).all():
        raise InputError(f"{path}: this effective operator has no planes, or one that is not elliptic")
    return F
