"""The figures and the table of Finlay and Oberman, computed afresh through the public interface.

Each experiment is a module whose `run` is collective and returns a `Section` of the report.
"""

from pathlib import Path

from mpi4py import MPI

from fehomog.paper import convergence, curves, plane, stripes, symmetry
from fehomog.paper.drawing import require_matplotlib
from fehomog.paper.report import write
from fehomog.support.files import require_writable
from fehomog.support.parallel import on_root

__all__ = ["reproduce"]


def reproduce(out: Path) -> tuple[Path, list[str]]:
    """Write the report, its pictures and its numbers into the directory `out`. Collective.

    Returns the path of the report, and a line for each check that failed.

    Raises:
        InputError: `out` cannot be written in.
        InstallationError: matplotlib is missing.
        ConvergenceError: A solve cannot be trusted. Nothing is written then.
    """
    world = MPI.COMM_WORLD
    on_root(world, require_matplotlib)
    on_root(world, lambda: require_writable(out))
    sections = [
        stripes.run(),
        symmetry.run(),
        curves.max_of_two(),
        plane.run(),
        curves.quadratic(),
        convergence.run(),
    ]
    failures = [row.failure(part.title) for part in sections for row in part.checks if not row.passed]
    return on_root(world, lambda: write(out, sections)), failures
