"""What every job does with its arguments first, and with its result last."""

import sys
import time
from typing import Any

from mpi4py import MPI

from fehomog.fem.spaces.usermesh import gather, is_dolfinx
from fehomog.media.base import Microstructure
from fehomog.media.medium import cell_of
from fehomog.operators.base import Operator
from fehomog.results.base import Result
from fehomog.support.errors import InputError
from fehomog.support.options import Progress, SolverOptions, read_settings
from fehomog.support.parallel import together
from fehomog.support.sharing import checked_comm, lasting


class Job:
    """One call of a solver. `F` is the operator on its cell. Making it is collective.

    `owner` is what brings its own communicator, if it is a DOLFINx mesh; by default the option `mesh`.
    """

    def __init__(self, F: Operator, options: SolverOptions, owner: Any = None) -> None:
        self._start, self._check = time.perf_counter(), options.get("check", True)
        self.comm = read_comm(options.get("comm"), options.get("mesh") if owner is None else owner)
        self.report = _reporter(options.get("progress", False), self.comm)
        self.F = _with_cell(F, options.get("mesh"), options.get("image"), self.comm)
        with together(self.comm):
            self.settings = read_settings(**options)

    def seconds(self) -> float:
        """Since the call, the same on every rank."""
        return self.comm.bcast(time.perf_counter() - self._start)

    def finished[R: Result](self, result: R) -> R:
        """The result with its time; raised instead if it is not converged, unless that was declined."""
        result.seconds = self.seconds()
        return result.finished(self._check)


def read_comm(comm: Any, mesh: Any = None) -> MPI.Intracomm:
    """The communicator to use: the one given, else that of a user's DOLFINx mesh, else the world."""
    own = getattr(mesh[0] if isinstance(mesh, tuple) and mesh else mesh, "comm", None)
    if comm is None:
        return MPI.COMM_WORLD if own is None else lasting(own)
    return checked_comm(comm)


def _reporter(progress: bool | Progress, comm: MPI.Intracomm) -> Progress:
    """Where rank 0 sends progress. True means standard error, once a run has lasted two seconds."""
    start = time.perf_counter()

    def report(line: str) -> None:
        if comm.rank == 0 and callable(progress):
            progress(line)
        elif comm.rank == 0 and progress and (seconds := time.perf_counter() - start) > 2:
            print(f"[{seconds:5.0f} s] {line}", file=sys.stderr, flush=True)

    return report


def _with_cell(operator: Operator, mesh: Any, image: Any, comm: Any) -> Operator:
    """The operator on the user's mesh or image, if there is one. Collective."""
    if mesh is None and image is None:
        return operator
    from fehomog.media.image import ImageCell
    from fehomog.media.meshcell import MeshCell

    if mesh is not None and image is not None:
        raise InputError("mesh, image: give only one of the two")
    own = cell_of(operator)
    if isinstance(given := mesh if image is None else image, Microstructure):
        return operator.on(given)
    if image is not None:
        return operator.on(ImageCell(image, comm=comm))
    source = gather(mesh, own) if is_dolfinx(mesh) else mesh
    with together(comm):
        return operator.on(MeshCell(source))
