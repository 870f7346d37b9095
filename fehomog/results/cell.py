"""The result of a cell problem, and what is made of several."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fehomog.media.phases.fractions import fractions_text
from fehomog.media.slow import read_vector
from fehomog.results.base import Result
from fehomog.results.fields import Function
from fehomog.results.text import Shown, Table, array_with_error, causes, numbers, with_error
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.confidence import Interval
from fehomog.support.errors import InputError
from fehomog.support.plain import plain


@dataclass(eq=False, kw_only=True)
class PeriodicResult(Result):
    """What the results of all the problems on a cell have in common.

    Attributes:
        error_estimate: Of the answer, absolute; None if there is none.
        error_parts: What that is the sum of, by cause.
        x: The frozen slow variables, if the operator has any.
        negative_mass: Of the discrete measure. The true one has none.
        cordes_margin: In 3D, the least 1/2 - |A|²/(tr A)². The scheme is proved stable if it is positive.
        dofs: Unknowns on the mesh that gave the value.
        newton_iterations: On that mesh, and `linear_iterations` likewise.
        history: `{dofs, degree, value}` for each mesh that was tried.
        phase_fractions: The share of the cell that each phase has, by its number.
    """

    error_estimate: float | None
    error_parts: dict[str, float] | None = None
    x: Array | None = None
    negative_mass: float
    cordes_margin: float | None
    dofs: int
    newton_iterations: int
    linear_iterations: int
    history: list[dict[str, Any]]
    phase_fractions: dict[int | str, float] | None = None

    @property
    def corrector(self) -> Function:
        """The periodic corrector, with mean zero."""
        return self.fields["corrector"]

    @property
    def measure(self) -> Function:
        """The density ρ of the invariant (or stationary) measure, with mean one over the cell."""
        return self.fields["measure"]


@dataclass(eq=False, kw_only=True)
class CellResult(PeriodicResult):
    """The effective operator at one Q.

    Attributes:
        value: F̄(Q).
        gradient: ∂F̄/∂Q. It is Ā, or -Ā for an operator with `sign = -1`.
        gradient_error: Its estimated error in the Frobenius norm, or None.
        h_bar: h̄, so that `gradient`:Q + h̄ is a supporting plane of F̄.
        b_bar: With first-order terms, ∂F̄/∂p, and `c_bar` is -∂F̄/∂u, at the frozen `p` and `u`. The plane
            is then `gradient`:Q + b̄·p - c̄u + h̄, and `gradient_error` covers all three slopes.
        convex: Whether the operator is. If not, the plane is only a tangent.
        dual_value: That plane at Q. It comes from the measure, and agrees with `value`.
        joint_measure: From the linear programme, the measure on grid × controls; `joint_controls`
            holds the control of each entry.
    """

    job = "cell"

    Q: Array
    value: float
    gradient: Array
    gradient_error: float | None
    h_bar: float
    dual_value: float
    method: str
    p: Array | None = None
    u: float | None = None
    b_bar: Array | None = None
    c_bar: float | None = None
    convex: bool = True
    joint_measure: Array | None = field(default=None, repr=False)
    joint_controls: Array | None = field(default=None, repr=False)

    @property
    def policy(self) -> Function:
        """The control α(y)."""
        return self.fields["policy"]

    def lower_bound(self, Q: Any, p: Any = None, u: Any = None) -> float:
        """The supporting plane at another `Q`: a lower bound on F̄ there, up to the errors of Ā and h̄.

        `p` and `u` default to those of this result.
        """
        if not self.convex:
            raise InputError("lower_bound: needs a convex operator; this one's planes are only tangents")
        value = np.vdot(self.gradient, checks.symmetric("Q", Q, len(self.Q))) + self.h_bar
        if self.b_bar is not None:
            value += self.b_bar @ read_vector("p", self.p if p is None else p, len(self.Q))
            value -= (self.c_bar or 0.0) * checks.number("u", self.u if u is None else u)
        return float(value)

    def _tables(self, rows: int) -> list[Table]:
        table: Table = [
            ("Q", numbers(self.Q, 12)),
            *((key, numbers(value, 12)) for key in "pux" if (value := getattr(self, key)) is not None),
            ("Effective value", with_error(self.value, self.error_estimate)),
            *causes(self.error_parts),
            ("Gradient", array_with_error(self.gradient, self.gradient_error)),
            *(
                (name, array_with_error(mean, self.gradient_error))
                for name, mean in (("Mean drift", self.b_bar), ("Mean discount", self.c_bar))
                if mean is not None
            ),
            ("Dual value", numbers(self.dual_value, 10)),
            ("Negative mass", numbers(self.negative_mass, 2)),
        ]
        if self.phase_fractions and len(self.phase_fractions) > 1:
            table.append(("Phases", fractions_text(self.phase_fractions)))
        return [table + extra_rows(self.extras) + self._work()]


@dataclass(frozen=True, eq=False)
class Bounds(Shown):
    """Lower bounds on F̄(Q) from two simple policies, each a full result with its own error.

    Attributes:
        linearization: The operator linearized about Q at every point, then homogenized.
        constant: The best constant control that was found, which is `control`.
    """

    linearization: CellResult
    constant: CellResult
    control: Array

    def summary(self) -> dict[str, Any]:
        """The numbers, as the command line's --json gives them."""
        parts = {"linearization": self.linearization, "constant_control": self.constant}
        keys = ("value", "error_estimate", "converged")
        result = {name: {key: part.summary()[key] for key in keys} for name, part in parts.items()}
        result["constant_control"]["control"] = self.control.tolist()
        return result

    def _tables(self, rows: int) -> list[Table]:
        return [extra_rows({"bounds": self.summary()})]


@dataclass(frozen=True, eq=False)
class Ensemble(Shown):
    """The mean of F̄(Q) over random periodic cells. It tends to the random medium's as `tiles` grows.

    Attributes:
        confidence_interval: At 90%, of the sampling alone.
        error_estimate: The mean discretisation error of the `values`, or None.
    """

    Q: Array
    mean: float
    confidence_interval: Interval
    error_estimate: float | None
    values: Array
    converged: bool

    def summary(self) -> dict[str, Any]:
        """The numbers, as the command line's --json gives them."""
        return plain(self)

    def _tables(self, rows: int) -> list[Table]:
        return [extra_rows({"ensemble": self.summary()})]


def extra_rows(extras: Mapping[str, Any]) -> Table:
    """For the summaries of bounds and of an ensemble. Users' own extras under these names are left out."""
    table: Table = []
    with suppress(KeyError, TypeError, AttributeError):
        for name, bound in extras["bounds"].items():
            which = name.replace("_", " ") + ("" if bound["converged"] else ", NOT CONVERGED")
            table.append(("Lower bound", f"{with_error(bound['value'], bound['error_estimate'])} ({which})"))
    with suppress(KeyError, TypeError, IndexError):
        draws = extras["ensemble"]
        text = (
            f"{numbers(draws['mean'])} at Q = {numbers(draws['Q'])}, 90% interval"
            f" {numbers(draws['confidence_interval'])}, {len(draws['values'])} draws, discretisation error"
            f" {numbers(draws['error_estimate'], 2)}"
        )
        table.append(("Ensemble mean", text + ("" if draws["converged"] else ", NOT CONVERGED")))
    return table
