"""Many points, dealt out to the ranks in runs of neighbours, with a journal to resume from."""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.adapt.cell.neighbours import runs
from fehomog.jobs.arguments import Job
from fehomog.jobs.sweeps.journal import Journal
from fehomog.media.description import fingerprint
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.errors import FehomogError, InputError
from fehomog.support.parallel import together
from fehomog.support.plain import plain, restored

_RUN = 64  # neighbouring solves that one rank does in a row, at most
_FEWEST = 12  # runs that a sweep is cut into, so that as many ranks have work


@dataclass(frozen=True, eq=False)
class Sweep[P]:
    """The `points`, at each of which a dataclass `kind` is wanted.

    That holds the point as its field `name`, then `converged`, `reason`, `warnings`, and numbers that may
    be None. If F̄ is homogeneous, `along_ray` gives it at a positive multiple of its point.
    """

    kind: type[P]
    name: str
    points: Array
    problem: dict[str, Any]
    medium: Medium
    along_ray: Callable[[P, Array], P] | None = None


def farm[P](
    job: Job,
    sweep: Sweep[P],
    new_run: Callable[[], Callable[[Array], P]],
    out: str | os.PathLike[str] | None,
    progress: bool,
) -> tuple[list[P], dict[str, Any]]:
    """What was found at the points, and the rest of a result. `new_run` gives a solver for one run.

    The runs do not depend on the ranks, so neither do the answers.
    """
    comm, points, along_ray = job.comm, sweep.points, sweep.along_ray
    with together(comm):
        identity = sweep.problem | {"fingerprint": fingerprint(sweep.medium)} if out is not None else {}
    targets, members = _rays(points) if along_ray else (points, np.arange(len(points))[:, None].tolist())
    journal = Journal(None if out is None else Path(out), identity, comm)
    known: dict[int, Any] = {
        index: restored(sweep.kind, entry) for index, entry in journal.entries.items() if entry["converged"]
    }
    groups = runs(targets, min(_RUN, 1 + len(targets) // _FEWEST))
    groups = [left for run in groups if (left := [i for i in run if not known.keys() >= set(members[i])])]
    mine, found, resumed = groups[comm.rank :: comm.size], {}, len(known)
    bar = _bar(progress and comm.rank == 0, resumed, len(points), sum(map(len, mine)))
    with together(comm), closing(journal), bar as tick:
        for run in mine:
            solve = new_run()
            for i in run:
                point = _attempt(solve, targets[i], sweep)
                for index in (index for index in members[i] if index not in known):
                    found[index] = along_ray(point, points[index]) if along_ray else point
                    if out is not None:
                        journal.append(index, plain(found[index]))
                tick()
    for part in comm.allgather(found) if comm.size > 1 else [found]:
        known |= part
    results = [known[index] for index in range(len(points))]
    journal.compact([plain(point) for point in results] if out is not None else [])

    failed, reason = [point for point in results if not point.converged], None
    if failed:
        where = f"{sweep.name} = {getattr(failed[0], sweep.name).tolist()}"
        reason = f"{len(failed)} of {len(points)} points failed. At {where}, {failed[0].reason}"
    warnings = [*sweep.medium.warnings, *(line for point in results for line in point.warnings)]
    return results, {
        "solves": sum(map(len, groups)),
        "resumed": resumed,
        "converged": not failed,
        "reason": reason,
        "warnings": list(dict.fromkeys(warnings))[: 10 + len(sweep.medium.warnings)],
        "seconds": job.seconds(),
        "problem": sweep.problem,
        "comm": comm,
    }


def digest(points: Array) -> str:
    """For records. The last bits are left out, since sines differ in them between machines."""
    points = points.reshape(len(points), -1)
    size = np.abs(points).max(axis=1, keepdims=True)
    shapes = (points / np.where(size > 0, size, 1)).round(13) + 0.0
    return hashlib.sha256(
        shapes.tobytes() + " ".join(f"{x:.12e}" for x in size.ravel()).encode()
    ).hexdigest()[:16]


def _rays(matrices: Array) -> tuple[Array, list[list[int]]]:
    """One Q on each ray from 0, and the points on it. No point is longer, so none loses accuracy."""
    lengths = np.linalg.norm(matrices, axis=(1, 2))
    directions = matrices / np.where(lengths > 0, lengths, 1)[:, None, None]
    members: dict[bytes, list[int]] = {}
    for index, direction in enumerate(directions.round(14) + 0.0):
        members.setdefault(direction.tobytes(), []).append(index)
    return directions[[group[0] for group in members.values()]] * lengths.max(), list(members.values())


def _attempt[P](solve: Callable[[Array], P], point: Array, sweep: Sweep[P]) -> P:
    try:
        return solve(point)
    except InputError:
        raise  # the problem is wrong, not the point
    except Exception as error:
        reason = str(error) if isinstance(error, FehomogError) else f"{type(error).__name__}: {error}"
        return restored(sweep.kind, {sweep.name: point, "converged": False, "reason": reason, "warnings": []})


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
