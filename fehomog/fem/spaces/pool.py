"""Meshes and spaces, shared between all the results that live on them.

Each holds several MPI communicators, of which a process can have only about two thousand.
"""

from mpi4py import MPI

from fehomog.fem.spaces.mesh import Grid, Mesh, data_mesh, grid_mesh, triangulation_mesh
from fehomog.fem.spaces.space import Space
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.triangulation import Refinement
from fehomog.support.checks import Array
from fehomog.support.sharing import reuse


def on_grid(comm: MPI.Intracomm, grid: Grid) -> Mesh:
    """The mesh of a grid."""
    key = (*(x.tobytes() for x in grid.nodes), grid.periodic, grid.simplices)
    return reuse(comm, key, lambda: grid_mesh(comm, grid))


def on_data(comm: MPI.Intracomm, data: MeshData, vertices: Array | None = None) -> Mesh:
    """The mesh of arrays, as by `data_mesh`."""
    key = (data.digest(), None if vertices is None else hash(vertices.tobytes()))
    return reuse(comm, key, lambda: data_mesh(comm, data, vertices))


def on_triangulation(comm: MPI.Intracomm, refinement: Refinement) -> Mesh:
    """The mesh of a triangulation, to which functions on its source can be transferred."""
    key = (refinement.mesh.digest, refinement.source.digest)
    return reuse(comm, key, lambda: triangulation_mesh(comm, refinement))


def space_on(mesh: Mesh, degree: int) -> Space:
    """The space of a degree on a mesh."""
    return reuse(mesh.comm, (id(mesh), degree), lambda: Space(mesh, degree))
