"""The unit disc and ball."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count, product
from math import ceil
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from fehomog.fem.domains.base import DEFAULT_CELLS, Domain, cells_per_period, period_length, require_resolved
from fehomog.fem.domains.features import Features
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.element import TENSOR_CELLS
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.pool import on_data
from fehomog.geometry.meshdata import MeshData, merged
from fehomog.geometry.outline import boundary_nodes
from fehomog.geometry.triangulation import Triangulation
from fehomog.media.medium import Medium
from fehomog.support.checks import Array
from fehomog.support.options import Settings


class Disc(Domain):
    """The unit disc or ball about the origin, in curved tensor cells: a cube, and a shell around it."""

    slack = 0.05

    def __init__(self, dim: int) -> None:
        self.lower, self.upper = -np.ones(dim), np.ones(dim)
        self.offset = lambda x: np.linalg.norm(x, axis=1) - 1

    @property
    def diameter(self) -> float:
        return 2.0

    def describe(self) -> Any:
        return "disc"

    def contains(self, x: Array) -> Array:
        return np.linalg.norm(x, axis=1) <= 1 + 1e-9

    def skirts(self, x: Array) -> Array:
        return np.abs(np.linalg.norm(x, axis=1) - 1) < np.linalg.norm(self.margin)

    def discretisations(
        self, medium: Medium, found: Features, eps: float | None, settings: Settings
    ) -> Iterator[Discretisation]:
        require_resolved(medium, eps, settings.n)
        degree = settings.degree
        if settings.n is not None:
            steps: Iterator[tuple[int, float]] = iter([(degree or 1, settings.n)])
        elif eps is None:
            steps = (
                (degree or min(step + 2, 5 - self.dim), 4 * (step + 1) * 1.2 ** max(0, step - 2))
                for step in count()
            )
        else:
            least = max(DEFAULT_CELLS // 2, cells_per_period(medium))
            steps = ((degree or 2, least * 2**step) for step in count())
        for k, n in steps:
            # Cells across the cube. With the shell there are twice as many across the domain.
            side = 2 * ceil(n / 4 if eps is None else 0.6 * n / min(1.0, period_length(medium, eps)))
            yield Discretisation(partial(self._mesh, side), side**self.dim * (1 + self.dim), self.dim, k)

    def triangulation(self) -> Triangulation:
        return self.snapped(Triangulation.of(self._data(2)))

    def snapped(self, mesh: Triangulation) -> Triangulation:
        nodes, outer = mesh.nodes.copy(), boundary_nodes(mesh)
        nodes[outer] /= np.linalg.norm(nodes[outer], axis=1, keepdims=True)
        return replace(mesh, nodes=nodes)

    def _mesh(self, side: int, comm: MPI.Intracomm) -> Mesh:
        return on_data(comm, self._data(side))

    def _data(self, side: int) -> MeshData:
        dim, cell = self.dim, TENSOR_CELLS[self.dim - 1]
        equal = basix.LagrangeVariant.equispaced
        nodes = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], 2, equal).points

        def block(shape: tuple[int, ...]) -> Array:
            return (np.indices(shape).reshape(dim, -1).T[:, None] + nodes) / shape

        half = 0.4  # of the cube's side
        blocks = [half * (2 * block((side,) * dim) - 1)]
        shell = block((side // 2, *(side,) * (dim - 1)))
        for axis, sign in product(range(dim), (-1, 1)):
            face = np.insert(2 * shell[..., 1:] - 1, axis, sign, axis=2)
            ray = np.tan(np.pi / 4 * face)  # equal angles along the sphere
            ray /= np.linalg.norm(ray, axis=2, keepdims=True)
            blocks.append(half * face + shell[..., :1] * (ray - half * face))
        points = np.concatenate(blocks)
        return merged(cell, 2, points, np.zeros(len(points), dtype=int))
