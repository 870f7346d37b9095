"""The numerical options that all the solvers share, checked."""

import reprlib
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

from fehomog.support import checks
from fehomog.support.errors import InputError

DEFAULT_TOL = 1e-4
DEFAULT_BUDGET = 3_000_000  # unknowns that a solver may choose by itself
DEFAULT_LIMIT = 20_000_000  # unknowns of a resolution that the user fixed
MAX_DEGREE = 10

_LAPLACIAN = "laplacian_"

type Options = Mapping[str, Any]
type Progress = Callable[[str], None]


@dataclass(frozen=True)
class Settings:
    """See `solve_cell` for their meaning."""

    tol: float | None
    n: int | None
    degree: int | None
    simplices: bool
    max_dofs: int | None
    estimate: bool
    options: tuple[Options, Options]

    @property
    def budget(self) -> int:
        return self.max_dofs or DEFAULT_BUDGET

    def describe(self) -> dict[str, Any]:
        """Plain data for records."""
        cell_type = "simplex" if self.simplices else "tensor"
        return {
            "tol": self.tol,
            "n": self.n,
            "degree": self.degree,
            "cell_type": cell_type,
            "estimate": self.estimate,
        }

    def admit(self, dofs: int) -> None:
        """Refuse a fixed resolution that is past the limit, before its memory is taken."""
        if dofs > (limit := self.max_dofs or DEFAULT_LIMIT):
            raise InputError(
                f"max_dofs: this problem needs {dofs:,} unknowns, at up to 1.5 kB each, and the limit is"
                f" {limit:,}. Raise max_dofs, or lower the resolution."
            )

    def admit_axis(self, nodes: float) -> None:
        """Refuse a grid whose nodes along one axis alone are past the limit."""
        self.admit(int(min(nodes, 1e18)))


def read_settings(
    tol: Any = None,
    n: Any = None,
    degree: Any = None,
    cell_type: Any = "tensor",
    max_dofs: Any = None,
    estimate: Any = True,
    petsc_options: Any = None,
) -> Settings:
    """Check what the user gave."""
    if tol is not None and checks.positive("tol", tol) >= 1:
        raise InputError(f"tol: is a relative error, so it must be below 1, got {tol}")
    shapes = {"tensor": False, "quadrilateral": False, "hexahedron": False, "interval": False}
    shapes |= {"simplex": True, "triangle": True, "tetrahedron": True}
    if not isinstance(estimate, bool):
        raise InputError(f"estimate: expected true or false, got {estimate!r}")
    return Settings(
        None if tol is None else float(tol),
        None if n is None else checks.integer("n", n),
        None if degree is None else checks.integer("degree", degree, 1, MAX_DEGREE),
        shapes[checks.choice("cell_type", getattr(cell_type, "name", cell_type), shapes)],
        None if max_dofs is None else checks.integer("max_dofs", max_dofs),
        estimate or tol is not None,
        split_options(petsc_options),
    )


def split_options(options: object) -> tuple[Options, Options]:
    """The options for the Jacobian, and those for the Laplacian without their prefix."""
    options = {} if options is None else options
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise InputError('petsc_options: expected a table such as {"ksp_type": "gmres"}')
    for key, value in options.items():
        if not isinstance(value, str | Real | None):
            raise InputError(f"petsc_options.{key}: expected a word or a number, got {reprlib.repr(value)}")
    named = {key.lstrip("-"): value for key, value in options.items()}
    return (
        {key: value for key, value in named.items() if not key.startswith(_LAPLACIAN)},
        {key.removeprefix(_LAPLACIAN): value for key, value in named.items() if key.startswith(_LAPLACIAN)},
    )


def read_comm(comm: Any, mesh: Any = None) -> MPI.Intracomm:
    """The communicator to use: the one given, else that of a user's DOLFINx mesh, else the world."""
    own = getattr(mesh[0] if isinstance(mesh, tuple) and mesh else mesh, "comm", None)
    if comm is None:
        return MPI.COMM_WORLD if own is None else own
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm: expected an mpi4py intracommunicator, got {comm!r}")
    return comm


def reporter(progress: bool | Progress, comm: MPI.Intracomm) -> Progress:
    """Where rank 0 sends progress. True means standard error, once a run has lasted two seconds."""
    start = time.perf_counter()

    def report(line: str) -> None:
        if comm.rank == 0 and callable(progress):
            progress(line)
        elif comm.rank == 0 and progress and (seconds := time.perf_counter() - start) > 2:
            print(f"[{seconds:5.0f} s] {line}", file=sys.stderr, flush=True)

    return report
