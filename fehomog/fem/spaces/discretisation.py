"""Meshes that have not been made yet, with a degree: what refinement plans and counts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, factorial, log, prod

from mpi4py import MPI

from fehomog.fem.spaces.element import TENSOR_CELLS
from fehomog.fem.spaces.mesh import Grid, Mesh
from fehomog.fem.spaces.pool import on_data, on_grid, on_triangulation
from fehomog.geometry.triangulation import Refinement
from fehomog.media.base import Meshed


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A mesh that has not been made yet, and a degree."""

    mesh: Callable[[MPI.Intracomm], Mesh]
    cells: float  # counted in boxes: a simplex is 1/d! of one
    dim: int
    degree: int
    fast: bool = False  # whether it is a grid, where an unknown costs about a quarter as much

    @property
    def dofs(self) -> int:
        """The number of unknowns: exact on a periodic grid, and close to it otherwise."""
        return round(self.dim * self.cells * self.degree**self.dim)

    def enriched(self) -> "Discretisation":
        """The next degree on the same mesh."""
        return replace(self, degree=self.degree + 1)


def grid_discretisation(grid: Grid, degree: int) -> Discretisation:
    """A degree on a grid."""
    return Discretisation(
        partial(on_grid, grid=grid), prod(grid.shape), len(grid.nodes), degree, not grid.simplices
    )


def mesh_discretisation(cell: Meshed, dim: int, level: int, degree: int) -> Discretisation:
    """A degree on one of a cell's own meshes."""
    coarse = cell.periodic_mesh(dim, 0)[0]
    cells = (
        len(coarse.cells) * 2 ** (dim * level) / (1 if coarse.cell_type in TENSOR_CELLS else factorial(dim))
    )
    return Discretisation(lambda comm: on_data(comm, *cell.periodic_mesh(dim, level)), cells, dim, degree)


def triangulation_discretisation(refinement: Refinement, degree: int) -> Discretisation:
    """A degree on a triangulation."""
    mesh = refinement.mesh
    make = partial(on_triangulation, refinement=refinement)
    return Discretisation(make, len(mesh) / factorial(mesh.dim), mesh.dim, degree)


def level_for(cell: Meshed, dim: int, n: int | None) -> int:
    """The first of a cell's meshes with about `n` cells a side."""
    side = mesh_discretisation(cell, dim, 0, 1).cells ** (1 / dim)
    return 0 if n is None else max(0, ceil(log(n / side, 2) - 0.25))
