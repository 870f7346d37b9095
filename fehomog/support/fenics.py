"""All that depends on the version or the private parts of DOLFINx. Importing it checks the installation."""

import os
from functools import cache
from typing import Any

from fehomog.support.checks import Array
from fehomog.support.errors import InstallationError
from fehomog.support.parallel import share

_ADVICE = (
    'On Linux x86-64, run pip install ".[binary]" in the fehomog checkout, in a new virtual environment.'
    " Elsewhere, install fehomog into an environment that has DOLFINx 0.11 and a real-scalar PETSc,"
    " such as conda's: conda install -c conda-forge fenics-dolfinx=0.11 'petsc=*=real*'."
)

try:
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
    # Left alone, every rank would start one BLAS thread per core.
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")


@cache
def coordinate_element(cell: str, order: int, dim: int) -> tuple[Any, Any]:
    """The element of a geometry, for UFL and for DOLFINx."""
    shape = basix.ufl.element("Lagrange", cell, order, basix.LagrangeVariant.equispaced, shape=(dim,))
    return shape, dolfinx.fem.coordinate_element(shape.basix_element)


def from_cells(
    comm: MPI.Intracomm, cell: str, order: int, vertices: Array, count: int, x: Array
) -> tuple[dolfinx.mesh.Mesh, Array]:
    """A mesh whose topology and geometry are independent, which is what makes a torus possible.

    Each rank keeps the cells that it passes: their `vertices`, numbered globally below `count`, and
    their own nodes `x`, of shape (cells, nodes, dim). Also returns where each cell was in that input.
    """
    cells, nodes, dim = x.shape
    unused = np.zeros((len(share(count, comm.rank, comm.size)), dim))
    vertices = np.ascontiguousarray(vertices, dtype=np.int64)
    linear = coordinate_element(cell, 1, dim)[1]._cpp_object
    topology = dolfinx.cpp.mesh.create_mesh(comm, vertices, linear, unused, None, 2).topology
    first = comm.exscan(cells) or 0
    position = topology.original_cell_index - first

    shape, mapping = coordinate_element(cell, order, dim)
    geometry = dolfinx.mesh.create_geometry(
        dolfinx.common.IndexMap(comm, cells * nodes),
        np.arange(cells * nodes, dtype=np.int32).reshape(cells, nodes),
        mapping,
        x.take(position, axis=0).reshape(-1, dim),
        np.arange(first * nodes, (first + cells) * nodes, dtype=np.int64),
    )
    native = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(native, ufl.Mesh(shape)), position


def zero_like(vector: dolfinx.la.Vector) -> dolfinx.la.Vector:
    """A copy of a zero vector. It shares that one's MPI communicators, where a new one would take two."""
    return dolfinx.la.Vector(type(vector._cpp_object)(vector._cpp_object))
