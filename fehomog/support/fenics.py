"""All that depends on the version or the private parts of DOLFINx. Importing it checks the installation."""

import os
import signal
from contextlib import suppress
from functools import cache
from typing import Any

from fehomog.support import interrupts
from fehomog.support.checks import Array
from fehomog.support.errors import InstallationError
from fehomog.support.parallel import exchange

_ADVICE = (
    'On Linux x86-64, run pip install ".[binary]" in the fehomog checkout, in a new virtual environment.'
    " Elsewhere, install fehomog into an environment that has DOLFINx 0.11 and a real-scalar PETSc,"
    " such as conda's: conda install -c conda-forge fenics-dolfinx=0.11 'petsc=*=real*'."
)
_TAG = 1202  # of the messages by which an index map finds its neighbours; DOLFINx uses the same

try:
    with interrupts.heeded():  # an extension module reports Ctrl-C as an ImportError
        from mpi4py import MPI

        import basix.ufl
        import dolfinx
        import numpy as np
        import ufl
        from petsc4py import PETSc
except (ImportError, RuntimeError) as error:
    raise InstallationError(f"fehomog needs DOLFINx, which did not import ({error}). {_ADVICE}") from None

if np.dtype(PETSc.ScalarType) != np.float64:
    raise InstallationError(
        f"fehomog needs PETSc with real double-precision scalars, not {np.dtype(PETSc.ScalarType)}."
        f" In the official DOLFINx image, run: source dolfinx-real-mode. {_ADVICE}"
    )
if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise InstallationError(f"fehomog needs DOLFINx 0.11, but found {dolfinx.__version__}. {_ADVICE}")

try:
    os.stat(os.path.join(os.environ.get("XDG_CONFIG_HOME", os.path.expanduser("~/.config")), "ffcx"))
except OSError as error:
    # FFCx and DOLFINx look there for options. They accept a missing home, but not one they cannot enter.
    if not isinstance(error, FileNotFoundError):
        os.environ["XDG_CONFIG_HOME"] = "/nonexistent"

if MPI.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & os.environ.keys():
    # Left alone, every rank would start one BLAS thread per core. The variables are for the libraries
    # that are loaded later, such as SciPy's own.
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")

# PETSc takes these signals for crashes, and calls MPI_Abort. But a scheduler sends them, and so does
# multiprocessing to its workers. Python still knows the handlers that they had.
for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGPIPE, signal.SIGURG):
    with suppress(ValueError, TypeError):  # off the main thread, or the handler was not Python's
        signal.signal(number, signal.getsignal(number))


@cache
def coordinate_element(cell: str, order: int, dim: int) -> tuple[Any, Any]:
    """The element of a geometry, for UFL and for DOLFINx."""
    shape = basix.ufl.element("Lagrange", cell, order, basix.LagrangeVariant.equispaced, shape=(dim,))
    return shape, dolfinx.fem.coordinate_element(shape.basix_element)


def index_map(comm: MPI.Intracomm, owned: int, ghosts: Array) -> dolfinx.common.IndexMap:
    """The map of a rank that owns a run of this length, and also holds the global numbers `ghosts`."""
    owners = np.searchsorted(np.cumsum(comm.allgather(owned)), ghosts, side="right").astype(np.int32)
    return dolfinx.common.IndexMap(comm, owned, ghosts.astype(np.int64), owners, _TAG)


def _distributed(comm: MPI.Intracomm, vertices: Array, count: int) -> tuple[dolfinx.common.IndexMap, Array]:
    """A map of the vertices that are in use, and their local numbers. The first rank to use one owns it."""
    ordered = np.sort(vertices, axis=None)
    used = ordered[np.diff(ordered, prepend=-1) > 0]
    # Each vertex is looked after by one rank, which hears from all that use it.
    sent = np.bincount(used * comm.size // max(count, 1), minlength=comm.size).tolist()
    received = comm.alltoall(sent)
    _, first, which = np.unique(exchange(comm, used, sent, received), return_index=True, return_inverse=True)
    owners = np.repeat(np.arange(comm.size), received)[first]
    counts = np.array(comm.allgather(np.bincount(owners, minlength=comm.size)))
    starts = np.append(0, np.cumsum(counts.sum(axis=0)))
    numbers, mine = np.empty(len(owners), dtype=np.int64), counts[comm.rank]
    shifts = starts[:-1] + counts[: comm.rank].sum(axis=0) - (np.cumsum(mine) - mine)
    numbers[np.argsort(owners, kind="stable")] = np.repeat(shifts, mine) + np.arange(len(owners))
    numbers = exchange(comm, numbers[which], received, sent)

    local, owned = numbers - starts[comm.rank], int(starts[comm.rank + 1] - starts[comm.rank])
    ghost = (local < 0) | (local >= owned)
    local[ghost] = owned + np.arange(ghost.sum())
    return index_map(comm, owned, numbers[ghost]), local.astype(np.int32)[np.searchsorted(used, vertices)]


def from_cells(
    comm: MPI.Intracomm, cell: str, order: int, vertices: Array, count: int, x: Array
) -> dolfinx.mesh.Mesh:
    """A mesh whose topology and geometry are independent, which is what makes a torus possible.

    Each rank keeps the cells that it passes, in their order: their `vertices`, numbered globally below
    `count`, and their own nodes `x`, of shape (cells, nodes, dim).
    The parts are put together here, since the arguments of `create_mesh` change with every release.
    """
    cells, nodes, dim = x.shape
    first = comm.exscan(cells) or 0
    vertex_map, local = _distributed(comm, np.asarray(vertices, dtype=np.int64), count)
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.CellType[cell],
        vertex_map,
        dolfinx.common.IndexMap(comm, cells),
        dolfinx.cpp.graph.AdjacencyList_int32(np.ascontiguousarray(local)),
        first + np.arange(cells),
    )
    shape, mapping = coordinate_element(cell, order, dim)
    geometry = dolfinx.mesh.create_geometry(
        dolfinx.common.IndexMap(comm, cells * nodes),
        np.arange(cells * nodes, dtype=np.int32).reshape(cells, nodes),
        mapping,
        np.ascontiguousarray(x, dtype=float).reshape(-1, dim),
        np.arange(first * nodes, (first + cells) * nodes, dtype=np.int64),
    )
    native = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(native, ufl.Mesh(shape))


def partition(facets: Array, parts: int) -> Array | None:
    """A part for each cell, given the numbers of its facets, such that few facets lie between parts.

    None if this DOLFINx has no graph partitioner, or takes other arguments for it.
    """
    order = np.argsort(facets, axis=None)
    twice = np.flatnonzero(np.diff(facets.ravel()[order]) == 0)
    other = np.full(facets.size, -1)
    other[order[twice]], other[order[twice + 1]] = order[twice + 1], order[twice]
    starts = np.append(0, np.cumsum((other >= 0).reshape(facets.shape).sum(axis=1))).astype(np.int32)
    graph = dolfinx.cpp.graph.AdjacencyList_int64(other[other >= 0] // facets.shape[1], starts)
    with suppress(TypeError, RuntimeError):
        return dolfinx.cpp.graph.partitioner()(MPI.COMM_SELF, parts, graph, False).array.copy()
    return None


def numbered_space(mesh: dolfinx.mesh.Mesh, element: Any, nodes: Any, dofmap: Array) -> Any:
    """The function space of a Lagrange `element`, with this index map of its `nodes`, and this `dofmap`."""
    native = dolfinx.fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    layout, block = dolfinx.cpp.fem.create_element_dof_layout(native, []), element.block_size
    cells = dolfinx.cpp.graph.AdjacencyList_int32(np.ascontiguousarray(dofmap))
    numbering = dolfinx.cpp.fem.DofMap(layout, nodes, block, cells, block)
    space = dolfinx.cpp.fem.FunctionSpace_float64(mesh._cpp_object, native, numbering)
    return dolfinx.fem.FunctionSpace(mesh, element, space)


def zero_like(vector: dolfinx.la.Vector) -> dolfinx.la.Vector:
    """A copy of a zero vector. It shares that one's MPI communicators, where a new one would take two."""
    return dolfinx.la.Vector(type(vector._cpp_object)(vector._cpp_object))
