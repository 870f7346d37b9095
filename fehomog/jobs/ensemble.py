"""The random cell problem: F̄ averaged over independent draws of the tiles."""

from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog.jobs.arguments import read_comm
from fehomog.jobs.cell import solve_cell
from fehomog.media.medium import cell_of
from fehomog.media.patterns import RandomTiles
from fehomog.operators.base import Operator
from fehomog.results.cell import Ensemble
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.confidence import MAX_SAMPLES, mean_interval
from fehomog.support.errors import ConvergenceError, InputError
from fehomog.support.parallel import spread


def ensemble_mean(
    F: Operator,
    Q: Any,
    samples: int = 20,
    *,
    seed: int | None = None,
    comm: Any = None,
    check: bool = True,
    **options: Any,
) -> Ensemble:
    """Solve the cell problem for `samples` draws of the operator's random tiles, spread over the ranks.

    `seed` defaults to the pattern's. The other options are those of `solve_cell`, with `p`, `u` and `x`.
    """
    cell, comm = cell_of(F), read_comm(comm)
    if not isinstance(cell, RandomTiles):
        raise InputError("samples: an ensemble needs the random pattern")
    root = cell.seed if seed is None else checks.integer("seed", seed, 0)

    def solve(sample: int) -> tuple[Array, float, float | None, str | None]:
        result = solve_cell(
            F.on(cell.redrawn(cell.count, root, sample)), Q, comm=MPI.COMM_SELF, check=False, **options
        )
        return result.Q, result.value, result.error_estimate, result.reason

    Qs, values, errors, reasons = zip(
        *spread(comm, solve, range(checks.integer("samples", samples, 2, MAX_SAMPLES))), strict=True
    )
    error = None if None in errors else float(np.mean(errors))
    ensemble = Ensemble(Qs[0], *mean_interval(values), error, np.array(values), not any(reasons))
    if check and any(reasons):
        raise ConvergenceError(f"not converged: for one draw, {next(filter(None, reasons))}", ensemble)
    return ensemble
