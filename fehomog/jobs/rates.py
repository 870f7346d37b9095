"""Rates of convergence of u^ε to ū, for periodic and for random media."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from fehomog.jobs.arguments import Job
from fehomog.jobs.dirichlet import read_region
from fehomog.jobs.rate_errors import NORMS, RESOLVED, RateErrors
from fehomog.media.description import describe, describe_value
from fehomog.operators.base import Operator
from fehomog.results.rates import RatesResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.confidence import MAX_SAMPLES, mean_interval, slope_interval
from fehomog.support.errors import InputError
from fehomog.support.options import (
    GRID_OPTIONS,
    SolverOptions,
    solver_options,
)
from fehomog.support.parallel import together


@solver_options("method", *GRID_OPTIONS, "tol", "cell_type", "estimate")
def convergence_rates(
    F: Operator,
    eps: Sequence[float] | Array,
    domain: Any = "box",
    f: Any = 1.0,
    g: Any = 0.0,
    *,
    samples: int = 20,
    seed: int | None = None,
    dim: int | None = None,
    **options: Unpack[SolverOptions],
) -> RatesResult:
    """Measure how fast the solutions of F(D²u, ∇u, u, x, x/ε) = f, u = g tend to the homogenized one.

    With the random pattern every tile of the domain, of width ε / tiles, is drawn anew for each ε and
    each of the `samples`, which are spread over the ranks. `seed` defaults to the pattern's.

    All ε share one resolution: `n` cells per period, at `degree` (by default 2). Where that mesh is a
    grid, ū is computed for the effective operator of the very same cell mesh, whose error would
    otherwise pass for homogenization error. Solving again at one degree more measures what is left.
    """
    job = Job(F, options | {"estimate": False}, domain)
    F, comm = job.F, job.comm
    with together(comm):
        sizes = checks.numbers("eps", eps)
        if sizes.ndim != 1 or len(set(sizes.tolist())) < 2 or (sizes <= 0).any():
            raise InputError("eps: expected a list of two or more different positive numbers")
    study = RateErrors(F, read_region(F, domain, dim, comm), f, g, job.settings, comm, job.report)
    samples = checks.integer("samples", samples, 2, MAX_SAMPLES) if study.random else 1
    seed = checks.integer("seed", getattr(study.medium.cell, "seed", 0) if seed is None else seed, 0)
    errors, numerical = study.run(sizes, samples, seed)

    means = errors.mean(axis=1)
    resolved = (numerical < RESOLVED * means).all(axis=1)
    enough = len(set(sizes[resolved].tolist())) > 1
    x = np.log(sizes[resolved]).repeat(samples)
    fits = [
        slope_interval(x, np.log(errors[resolved, :, i].ravel().clip(1e-300)))
        if enough
        else (math.nan, (math.nan,) * 2)
        for i in range(len(NORMS))
    ]
    unresolved = f"for eps = {sizes[~resolved].tolist()}, over {RESOLVED:.0%} of it may be numerical error"
    intervals = np.array(
        [[mean_interval(draws)[1] for draws in by_eps] for by_eps in errors.transpose(2, 0, 1)]
    )
    result = RatesResult(
        rates={norm: rate for norm, (rate, _) in zip(NORMS, fits, strict=True)},
        confidence_intervals={norm: interval for norm, (_, interval) in zip(NORMS, fits, strict=True)},
        eps=sizes,
        errors=dict(zip(NORMS, means.T, strict=True)),
        error_intervals=dict(zip(NORMS, intervals, strict=True)) if study.random else None,
        numerical_errors=dict(zip(NORMS, numerical.T, strict=True)),
        resolved=resolved,
        samples=samples,
        converged=enough,
        reason=None
        if enough
        else f"{unresolved}, which leaves no rate; raise n or degree, or take larger eps.",
        warnings=study.medium.warnings
        + [f"Left out of the fit: {unresolved}."] * (enough and not resolved.all()),
        seconds=0.0,
        problem=describe(study.medium)
        | {
            "solve": study.settings.describe(),
            "dirichlet": {"domain": study.domain.describe(), "f": describe_value(f), "g": describe_value(g)},
            "rates": {"eps": sizes.tolist(), "samples": samples, "seed": seed},
        },
        comm=comm,
    )
    return job.finished(result)
