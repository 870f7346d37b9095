"""The solution of a Dirichlet problem."""

import pickle
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fehomog.geometry.locate import SLACK, Locator, Probes, read_points
from fehomog.results.base import Result
from fehomog.results.fields import Function
from fehomog.results.text import Table, causes, more, numbers, with_error
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.parallel import together


@dataclass(eq=False, kw_only=True)
class DirichletResult(Result):
    """A solution. Call it to evaluate u at points.

    Attributes:
        probes: The values of u at `probe_points`.
        error_estimate: Of u in the maximum norm, absolute; None if there is none.
        error_parts: What that is the sum of, by cause.
        eps: The scale in x/eps, "homogenized", or None if nothing oscillates.
        period: The longest period of the coefficients in the domain: eps times that of the cell.
        planes: How many supporting planes the effective operator had, if there was one.
    """

    job = "dirichlet"

    probes: Array
    probe_points: Array
    error_estimate: float | None
    error_parts: dict[str, float] | None = None
    eps: float | str | None
    period: float | None = None
    planes: int | None
    cordes_margin: float | None
    dofs: int
    degree: int
    newton_iterations: int
    linear_iterations: int
    _operator: Any = field(default=None, repr=False)  # the effective one, or what stands for it

    @property
    def u(self) -> Function:
        """The solution as a Function."""
        return self.fields["u"]

    @cached_property
    def _locator(self) -> Locator:
        geometry = self.fields.mesh.geometry
        curved = 0.05 if geometry.degree > 1 else SLACK  # for version 1 records, which give no slack
        return Locator(geometry, self.problem["dirichlet"].get("slack", curved))

    def _locate(self, points: Any) -> Probes:
        locator, comm = self._locator, self.comm
        with together(comm):
            x = read_points("points", points, self.fields.mesh.dim)
        if comm.size > 1 and len(set(comm.allgather(x.tobytes()))) > 1:
            raise InputError("points: must be the same on every rank")
        probes, disc = Probes(comm, *locator.place(x)), self.problem["dirichlet"]["domain"] == "disc"
        probes.require("points", x, not disc or np.linalg.norm(x, axis=1) <= 1 + 1e-9)
        return probes

    def __call__(self, points: Any) -> Array:
        """u at points of shape (N, d). Collective: every rank passes the same points, and gets all values."""
        return self._locate(points).of(self.fields.piece("u"))

    def gradient(self, points: Any) -> Array:
        """∇u at points, with shape (N, d). Collective."""
        return self._locate(points).of(self.fields.piece("u"), self.fields.mesh.geometry)

    def hessian(self, points: Any) -> Array:
        """D²u at points, with shape (N, d, d). Collective."""
        return self._locate(points).of(self.fields.piece("hessian"))

    def two_scale(self, eps: float, spacing: float = 0.02) -> Any:
        """For a homogenized solution ū, the `TwoScale` reconstruction ū + ε² u^Q(x/ε) at Q = D²ū."""
        if self.eps == "homogenized" and self._operator is None:
            raise InputError(
                "two_scale: the operator was lost when this result was pickled, since it holds code that"
                " pickle cannot store, such as a lambda; use expressions, or functions defined in a module"
            )
        if self.eps != "homogenized" or not hasattr(self._operator, "two_scale"):
            raise InputError("two_scale: needs the solution for an operator that homogenize returned")
        return self._operator.two_scale(self, eps, spacing)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_locator"}
        try:
            pickle.dumps(self._operator)
        except (pickle.PicklingError, AttributeError, TypeError):
            state["_operator"] = None
        return state

    def _tables(self, rows: int) -> list[Table]:
        error, points = self.error_estimate, zip(self.probe_points[:rows], self.probes, strict=False)
        table: Table = [(f"u({numbers(x)[1:-1]})", with_error(value, error)) for x, value in points]
        table.append(("Error of u", "no estimate" if error is None else f"{error:.2g} in the maximum norm"))
        table += causes(self.error_parts)
        if self.period is not None:
            table.append(("Period", f"{self.period:g}"))
        if self.planes is not None:
            table.append(("Supporting planes", str(self.planes)))
        return [table + self._work(), *more(len(self.probes), rows)]
