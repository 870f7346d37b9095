"""H̄ and its gradient over many P."""

import os
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell.continuation import Continuation
from fehomog.adapt.cell.ergodic import HamiltonianSolver
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import cordes_warning
from fehomog.jobs.ergodic import Setting, read_momentum
from fehomog.jobs.sweeps.farm import Sweep, digest, farm
from fehomog.operators.base import Operator
from fehomog.results.hamiltonian_sweep import HamiltonianPoint, HamiltonianSweep, read_momenta
from fehomog.support.checks import Array
from fehomog.support.options import SolverOptions, solver_options
from fehomog.support.parallel import together


@solver_options()
def sweep_hamiltonian(
    F: Operator,
    P: Any,
    *,
    u: Any = None,
    x: Any = None,
    out: str | os.PathLike[str] | None = None,
    **options: Unpack[SolverOptions],
) -> HamiltonianSweep:
    """`effective_hamiltonian` at each of many P. It is spread over the ranks, and resumed, as `sweep` is.

    `P` is a list of vectors (of numbers in 1D), or an array of shape (…, d) such as a `momentum_grid`.
    """
    job = Job(F, options)
    with ExitStack() as stack:
        with together(job.comm):
            given = read_momenta(P)
            points = given.reshape(-1, given.shape[-1])
            read_momentum("P", points[np.abs(points).max(axis=1).argmax()], job.F)
            setting = Setting(job, "sweep_hamiltonian", points.shape[1], u, x)
            problem = setting.record() | {"sweep": {"P": digest(points), "shape": list(given.shape[:-1])}}
            solver = HamiltonianSolver(setting.medium, job.settings, MPI.COMM_SELF, lambda line: None, True)
            stack.enter_context(closing(solver))
        found, rest = farm(
            job,
            Sweep(HamiltonianPoint, "P", points, problem, setting.medium),
            lambda: partial(_point, Continuation(solver), job.F.sign),
            out,
            bool(options.get("progress")),
        )
    result = HamiltonianSweep(points=found, **rest)
    if out is not None:
        result.save(out)
    return job.finished(result)


def _point(run: Continuation, sign: int, P: Array) -> HamiltonianPoint:
    answer = run.solve(sign * P)
    return HamiltonianPoint(
        P=P,
        value=answer.solution.value,
        error_estimate=answer.error,
        gradient=sign * answer.solution.gradient + 0.0,
        gradient_error=answer.gradient_error,
        h_bar=answer.solution.measure.h,
        converged=answer.reason is None,
        reason=answer.reason,
        warnings=answer.warnings + cordes_warning(answer.problem.policy.cordes_margin()),
    )
