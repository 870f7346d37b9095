"""Cell problems in which the drift acts on the corrector: effective Hamiltonians and diffusivities."""

from contextlib import closing
from typing import Any, Unpack

import numpy as np

from fehomog.adapt.cell.ergodic import DiffusionSolver, HamiltonianSolver
from fehomog.adapt.cell.error import CellAnswer
from fehomog.fem.spaces.fields import fields_on
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import PREPARED, cell_makers, statistics
from fehomog.media.description import describe
from fehomog.media.medium import Medium, cell_of
from fehomog.media.slow import at_slow, read_vector
from fehomog.operators.base import Operator
from fehomog.operators.held import Tilted
from fehomog.results.diffusivity import DiffusivityResult
from fehomog.results.hamiltonian import HamiltonianResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import SolverOptions, solver_options
from fehomog.support.parallel import together
from fehomog.support.plain import plain


class Setting:
    """A job's operator as the user `given` it, and as the `medium` that is solved, at the frozen u and x."""

    def __init__(self, job: Job, name: str, dim: int | None, u: Any, x: Any) -> None:
        F = job.F
        if job.settings.method != "fem":
            raise InputError(f'method: {name} needs "fem", as the others have no drift on the corrector')
        self.given = Medium(F, dim)
        if F.discounted and u is None:
            raise InputError(f"discount: {name} has none; leave it out, or give the value u that it acts on")
        dim, self._settings = self.given.dim, job.settings
        u, x = None if u is None else checks.number("u", u), None if x is None else read_vector("x", x, dim)
        self.u, self.x = u if F.discounted else None, x if self.given.slow else None
        self.medium = Medium(Tilted(at_slow(F, x), dim, F.sign * (u or 0.0)), dim)

    def record(self, **point: Any) -> dict[str, Any]:
        """What was solved, as plain data."""
        point |= {key: value for key in "ux" if (value := getattr(self, key)) is not None}
        return describe(self.given) | {"solve": plain(point) | self._settings.describe_method()}


def read_momentum(key: str, P: Any, F: Operator) -> Array:
    """A checked P."""
    P = read_vector(key, P, cell_of(F).dim or F.dim)
    if (size := np.abs(P).max()) and not 1e-100 < size < 1e100:
        raise InputError(f"{key}: its size, {size:g}, must be between 1e-100 and 1e100; change the units")
    return P


def _common(
    answer: CellAnswer, setting: Setting, job: Job, sign: int, *without: str, **point: Any
) -> dict[str, Any]:
    makers = cell_makers(answer, answer.solution.state.w, sign)
    fields = fields_on(answer.solution.space.mesh, {key: makers[key] for key in makers if key not in without})
    if job.comm.size > 1 and answer.solution.space.dofs <= PREPARED:
        fields.prepare(*(name for name in ("corrector", "measure", "policy") if name in fields))
    own = {"fields": fields, "x": setting.x, "problem": setting.record(**point)}
    return statistics(answer, setting.medium, job.comm) | own


@solver_options()
def effective_hamiltonian(
    F: Operator, P: Any, *, u: Any = None, x: Any = None, **options: Unpack[SolverOptions]
) -> HamiltonianResult:
    """H̄(P), for which F(D²v, P + ∇v, y) = H̄(P) has a periodic solution v.

    It comes with its error, its gradient, the optimal feedback and that feedback's stationary density.
    `P` is a list, or a number in 1D. A discount needs the frozen value `u`, and slow variables need `x`.
    `tol` is met when `error_estimate ≤ tol·(|∂H̄/∂P||P| + |h̄|)`.

    Raises:
        InputError: The problem is wrongly stated.
        ConvergenceError: The result, which it carries, cannot be trusted.
    """
    job = Job(F, options)
    with together(job.comm):
        P = read_momentum("P", P, job.F)
        setting, sign = Setting(job, "effective_hamiltonian", len(P), u, x), job.F.sign
    with closing(HamiltonianSolver(setting.medium, job.settings, job.comm, job.report)) as solver:
        answer = solver.solve(sign * P)
    result = HamiltonianResult(
        P=P,
        value=answer.solution.value,
        gradient=sign * answer.solution.gradient + 0.0,
        gradient_error=answer.gradient_error,
        h_bar=answer.solution.measure.h,
        u=setting.u,
        **_common(answer, setting, job, sign, P=P),
    )
    return job.finished(result)


@solver_options()
def effective_diffusivity(
    F: Operator, *, x: Any = None, **options: Unpack[SolverOptions]
) -> DiffusivityResult:
    """D, the mean drift and the stationary density of the diffusion whose generator is A:D² + drift·∇.

    `F` is a `Linear` operator with no h and no discount; slow variables need `x`. `tol` is met when
    `error_estimate ≤ tol·|D|`, in the Frobenius norm.

    Raises:
        InputError: The problem is wrongly stated.
        ConvergenceError: The result, which it carries, cannot be trusted.
    """
    job = Job(F, options)
    with together(job.comm):
        cell_of(job.F)
        if not job.F.is_linear:
            raise InputError(
                f"operator: effective_diffusivity needs a linear one, not {type(job.F).__name__};"
                " try effective_hamiltonian"
            )
        if job.F.discounted:
            raise InputError("discount: effective_diffusivity cannot take one, as a diffusion has none")
        setting = Setting(job, "effective_diffusivity", None, None, x)
    with closing(DiffusionSolver(setting.medium, job.settings, job.comm, job.report)) as solver:
        answer = solver.solve(np.eye(setting.medium.dim))
    result = DiffusivityResult(
        diffusivity=np.asarray(answer.solution.quantity) + 0.0,
        mean_drift=answer.solution.slopes + 0.0,
        mean_drift_error=answer.gradient_error,
        **_common(answer, setting, job, 1, "hessian", "policy"),
    )
    return job.finished(result)
