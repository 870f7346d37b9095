"""F̄ and Ā over many Q."""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np

from fehomog.adapt.cell import CellSolver
from fehomog.adapt.continuation import Continuation, short_path
from fehomog.jobs.arguments import Job
from fehomog.jobs.cell import cordes_warning, read_point
from fehomog.jobs.journal import Journal
from fehomog.media.description import describe, fingerprint, is_homogeneous
from fehomog.media.medium import Medium
from fehomog.operators.base import Operator
from fehomog.results.sweep import EigenvalueGrid, Point, SweepResult, read_matrices
from fehomog.support.checks import Array
from fehomog.support.errors import FehomogError, InputError
from fehomog.support.options import (
    Settings,
    SolverOptions,
    solver_options,
)
from fehomog.support.parallel import together
from fehomog.support.plain import plain, restored

_CHUNK = 32  # neighbouring solves that one rank does in a row, at most


@solver_options()
def sweep(
    F: Operator, Q: Any, *, out: str | os.PathLike[str] | None = None, **options: Unpack[SolverOptions]
) -> SweepResult:
    """F̄ and Ā at each of many Q. The points are spread over the ranks, and each is solved on one.

    Args:
        F: The operator.
        Q: A list of matrices (of numbers in 1D), or an `eigenvalue_grid`.
        out: A directory for the results. Each point is written as soon as it is known, and the same
            call resumes a sweep that was killed. One that holds another problem's sweep is refused.
        progress: Whether to show a bar on standard error.

    A point that fails does not stop the others: the `ConvergenceError` at the end carries them all.
    """
    job = Job(F, options)
    F, comm, settings = job.F, job.comm, job.settings
    with together(comm):
        matrices = read_matrices(Q, F)
        medium = read_point(F, matrices[0])[0]
        grid = Q if isinstance(Q, EigenvalueGrid) else None
        problem = describe(medium) | {"solve": settings.describe_method()}
        problem["sweep"] = {
            "Q": _digest(matrices),
            "grid": plain(grid),
        }
        identity = problem | {"fingerprint": fingerprint(medium)} if out is not None else {}
        targets, members = (
            _rays(matrices)
            if is_homogeneous(medium)
            else (matrices, np.arange(len(matrices))[:, None].tolist())
        )
    journal = Journal(None if out is None else Path(out), identity, comm)
    known = {index: restored(Point, entry) for index, entry in journal.entries.items() if entry["converged"]}

    path = short_path(targets)
    run = min(_CHUNK, 1 + len(path) // 12)  # it does not depend on the ranks, so neither do the answers
    chunks = [
        [i for i in path[k : k + run] if not known.keys() >= set(members[i])]
        for k in range(0, len(path), run)
    ]
    chunks = [chunk for chunk in chunks if chunk]
    mine, found = chunks[comm.rank :: comm.size], {}
    with (
        together(comm),
        closing(journal),
        _solver(medium, settings) as new_run,
        _bar(
            bool(options.get("progress")) and comm.rank == 0, len(known), len(matrices), sum(map(len, mine))
        ) as tick,
    ):
        for chunk in mine:
            solve = new_run()
            for i in chunk:
                point = _attempt(solve, targets[i])
                for index in set(members[i]) - known.keys():
                    found[index] = _along_ray(point, matrices[index])
                    journal.append(index, plain(found[index]))
                tick()
    resumed = len(known)
    for part in comm.allgather(found):
        known |= part
    points = [known[index] for index in range(len(matrices))]
    journal.compact([plain(point) for point in points] if out is not None else [])

    failed = [point for point in points if not point.converged]
    result = SweepResult(
        points=points,
        solves=sum(map(len, chunks)),
        resumed=resumed,
        converged=not failed,
        reason=_failures(failed, len(points)) if failed else None,
        warnings=list(dict.fromkeys(line for point in points for line in point.warnings))[:10],
        seconds=job.seconds(),
        problem=problem,
        comm=comm,
    )
    if out is not None:
        result.save(out)
    return job.finished(result)


def _digest(matrices: Array) -> str:
    """The last bits are left out, since sines differ in them between machines."""
    size = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    shapes = (matrices / np.where(size > 0, size, 1)).round(13) + 0.0
    return hashlib.sha256(
        shapes.tobytes() + " ".join(f"{x:.12e}" for x in size.ravel()).encode()
    ).hexdigest()[:16]


def _failures(failed: list[Point], count: int) -> str:
    return f"{len(failed)} of {count} points failed. At Q = {failed[0].Q.tolist()}, {failed[0].reason}"


def _rays(matrices: Array) -> tuple[Array, list[list[int]]]:
    """One Q on each ray from 0, and the points on it. No point is longer, so none loses accuracy."""
    lengths = np.linalg.norm(matrices, axis=(1, 2))
    directions = matrices / np.where(lengths > 0, lengths, 1)[:, None, None]
    members: dict[bytes, list[int]] = {}
    for index, direction in enumerate(directions.round(14) + 0.0):
        members.setdefault(direction.tobytes(), []).append(index)
    return directions[[group[0] for group in members.values()]] * lengths.max(), list(members.values())


def _along_ray(point: Point, Q: Array) -> Point:
    """The point at the multiple Q of its own."""
    if np.array_equal(Q, point.Q) or point.value is None or point.h_bar is None or point.gradient is None:
        return replace(point, Q=Q)
    factor = float(np.linalg.norm(Q) / np.linalg.norm(point.Q))
    value = factor * (point.value - point.h_bar) + point.h_bar
    rounding = 2e-14 * (np.linalg.norm(point.gradient) * np.linalg.norm(Q) + abs(point.h_bar))
    error = None if point.error_estimate is None else factor * point.error_estimate + float(rounding)
    return replace(point, Q=Q, value=value, error_estimate=error)


def _attempt(solve: Callable[[Array], Point], Q: Array) -> Point:
    try:
        return solve(Q)
    except InputError:
        raise  # the problem is wrong, not the point
    except Exception as error:
        reason = str(error) if isinstance(error, FehomogError) else f"{type(error).__name__}: {error}"
        return Point(Q, None, None, None, None, False, reason, [])


@contextmanager
def _solver(medium: Medium, settings: Settings) -> Iterator[Callable[[], Callable[[Array], Point]]]:
    """Gives a function that starts a run of neighbouring solves on this rank."""
    sign = medium.operator.sign
    if settings.method != "fem":
        from fehomog.jobs.grid_cell import solve_by_grid

        def by_grid(Q: Array) -> Point:
            r = solve_by_grid(medium, Q, settings, MPI.COMM_SELF, lambda line: None)
            return Point(Q, r.value, r.error_estimate, r.gradient, r.h_bar, r.converged, r.reason, r.warnings)

        yield lambda: by_grid
        return

    def by_elements(run: Continuation, Q: Array) -> Point:
        answer = run.solve(sign * Q)
        solution, warnings = (
            answer.solution,
            answer.warnings + cordes_warning(answer.problem.policy.cordes_margin()),
        )
        A, h = solution.plane
        return Point(
            Q, solution.value, answer.error, sign * A + 0.0, h, answer.reason is None, answer.reason, warnings
        )

    with closing(CellSolver(medium, settings, MPI.COMM_SELF, lambda line: None, keep=True)) as solver:
        yield lambda: partial(by_elements, Continuation(solver))


@contextmanager
def _bar(shown: bool, done: int, count: int, steps: int) -> Iterator[Callable[[], object]]:
    """A bar over all the points, which this rank's `steps` move. The other ranks keep about the same pace."""
    if not shown:
        yield lambda: None
        return
    from tqdm import tqdm

    marks = iter(np.diff(np.linspace(done, count, steps + 1).round()).astype(int).tolist())
    with tqdm(
        total=count,
        initial=done,
        unit="point",
        file=sys.stderr,
        mininterval=0.1 if sys.stderr.isatty() else 5,
    ) as bar:
        yield lambda: bar.update(next(marks))
