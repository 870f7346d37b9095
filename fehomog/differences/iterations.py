"""Two ways to solve a scheme's cell problem: Howard's policy iteration, and explicit Euler steps."""

from dataclasses import dataclass

import numpy as np

from fehomog.differences import ergodic
from fehomog.differences.grid import Stencil
from fehomog.differences.schemes import Scheme
from fehomog.support.checks import Array

MAX_POLICIES = 60
MAX_STEPS = 100_000
_EPS = float(np.finfo(float).eps)


@dataclass
class Solution:
    """The solution on one grid."""

    scheme: Scheme
    u: Array
    stencil: Stencil  # of the policy
    mass: Array  # its invariant measure, with sum 1
    value: float
    noise: float  # bounds what the iteration and round-off leave in the value
    iterations: int
    failure: str = ""
    joint_mass: Array | None = None  # (N, K), from the linear programme
    controls: Array | None = None  # (N, K, m)
    switched: bool = False  # whether the filter acted

    @property
    def gradient(self) -> Array:
        """Ā."""
        return np.tensordot(self.mass, self.stencil.A, 1)

    @property
    def h_bar(self) -> float:
        """h̄."""
        return float(self.mass @ self.stencil.h)

    @property
    def negative_mass(self) -> float:
        """The mass of the measure's negative part."""
        return float(np.maximum(-self.mass, 0.0).sum())

    def hessians(self) -> Array:
        """Q + D²u."""
        return self.scheme.Q + self.scheme.grid.hessian(self.u)


def _settled(scheme: Scheme, u: Array, values: Array, stencil: Stencil, tolerance: float) -> bool:
    """Whether the scheme's values are one constant, to a relative tolerance or to round-off."""
    size = stencil.gross(scheme.Q)
    round_off = 16 * _EPS * (np.abs(stencil.weights).sum(axis=1) * np.abs(u).max() + size + np.abs(stencil.h))
    slack = round_off + tolerance * (size.min() + np.ptp(stencil.h))
    return bool((values - slack).max() <= (values + slack).min())


def _finish(
    scheme: Scheme,
    u: Array,
    iterations: int,
    failure: str,
    factored: tuple[Stencil, ergodic.Direct | ergodic.Krylov] | None = None,
) -> Solution:
    """The solution at `u`. Averaging against the measure leaves only a second-order error in c."""
    values, stencil = scheme(u)
    try:
        same = factored and np.array_equal(factored[0].weights, stencil.weights)
        same = same and factored and np.array_equal(factored[0].offsets, stencil.offsets)
        mass = (factored[1] if factored and same else ergodic.solver(scheme.grid, stencil)).mass()
    except RuntimeError as error:
        mass, failure = np.full(len(u), 1 / len(u)), failure or f"the linear solver failed ({error})"
    value, load = float(mass @ values), stencil.load(scheme.Q)
    size = stencil.gross(scheme.Q) + np.abs(stencil.h)
    noise = np.abs(mass) @ (np.abs(values - value) + 64 * _EPS * size) + abs(value - mass @ load)
    return Solution(scheme, u, stencil, mass, value, float(noise), iterations, failure)


def howard(scheme: Scheme, M: Array | None = None, u: Array | None = None, damping: float = 1.0) -> Solution:
    """Solve for one policy, improve it, and repeat, starting from `u` or from the Hessians `M`.

    `damping` shortens the steps from `u`, for a scheme that is not convex.
    """
    u = np.zeros(scheme.grid.size) if u is None else u
    if M is None:
        values, stencil = scheme(u)
    else:
        stencil = scheme.guess(M)
        values = stencil.load(scheme.Q)
    steps = round(MAX_POLICIES / damping)
    for count in range(1, steps + 1):
        try:
            solver = ergodic.solver(scheme.grid, stencil)
            step = solver.solve(values - np.median(values))
            if not np.isfinite(step).all():
                raise RuntimeError("the scheme is singular")
        except RuntimeError as error:
            return _finish(scheme, u, count, f"the linear solver failed ({error})")
        u, factored = u + damping * (step - step.mean()), (stencil, solver)
        values, stencil = scheme(u)
        if _settled(scheme, u, values, stencil, 1e-11):
            return _finish(scheme, u, count, "", factored)
    return _finish(scheme, u, steps, f"Howard's iteration did not settle in {steps} steps")


def euler(scheme: Scheme, tolerance: float) -> Solution:
    """March u_t = F(Q + D²u, y) from u = 0 until u_t is constant."""
    u, rate = np.zeros(scheme.grid.size), 0.0
    for count in range(MAX_STEPS):
        values, stencil = scheme(u)
        if count % 16 == 0 and _settled(scheme, u, values, stencil, tolerance):
            return _finish(scheme, u, count, "")
        # A little under the step at which a monotone scheme stops being monotone. It only shrinks.
        rate = max(rate, 2.2 * np.abs(stencil.weights).sum(axis=1).max())
        u = u + (values - values.mean()) / rate
    return _finish(scheme, u, MAX_STEPS, f"Euler's iteration did not settle in {MAX_STEPS:,} steps")
