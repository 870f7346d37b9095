"""Domains that users give: their own meshes, and polygons."""

from collections.abc import Iterator
from math import factorial
from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog.fem.domains.base import Domain, cells_per_period, period_length
from fehomog.fem.domains.features import Features
from fehomog.fem.problems.boundary import outline_of
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.element import TENSOR_CELLS
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.pool import on_data
from fehomog.fem.spaces.usermesh import collect
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.polygon import Polygon
from fehomog.geometry.triangulation import Triangulation
from fehomog.media.medium import Medium
from fehomog.support.errors import InputError
from fehomog.support.options import Settings
from fehomog.support.parallel import largest


class Given(Domain):
    """The user's own mesh, on which the degree rises. `data` is the same mesh, if every rank has it."""

    given, unfitted_meshes = True, False

    def __init__(self, mesh: Mesh, name: str, data: MeshData | None = None) -> None:
        self._mesh, self._name, self._data = mesh, name, data
        outline = outline_of(mesh)
        if not len(outline.points):
            raise InputError("domain: the mesh has no boundary")
        if mesh.dim == 1 and len(outline.points) > 2:
            raise InputError("domain: not convex: in 1D the mesh must be of one interval")
        if mesh.dim == 3:
            outline.require_convex()
        if mesh.dim > 1:
            self.outline, self.sides = outline, outline.points if mesh.dim == 2 else None
            if mesh.order > 1 or outline.sag:
                self.slack = 0.1 / mesh.order**2  # points of a curved boundary lie just outside the mesh
        nodes = mesh.nodes()
        self.lower = np.array([-largest(mesh.comm, -x) for x in nodes.T])
        self.upper = np.array([largest(mesh.comm, x) for x in nodes.T])
        self._width = largest(mesh.comm, np.ptp(nodes, axis=1))
        self._count = mesh.native.topology.index_map(mesh.dim).size_global

    def describe(self) -> Any:
        return {"mesh": self._name, "cells": self._count}

    def replicated(self) -> Domain:
        if self._mesh.comm.size == 1:
            return self
        data = self._data or collect(self._mesh)
        return Given(on_data(MPI.COMM_SELF, data), self._name, data)

    @property
    def refinable(self) -> bool:
        return self.dim > 1 and self._mesh.order <= 2

    def triangulation(self) -> Triangulation:
        return Triangulation.of(self._data or collect(self._mesh))

    def suits(self, medium: Medium, found: Features, eps: float | None, settings: Settings) -> bool:
        smooth = not (self.outline and self.outline.singular) and self._width <= self._widest(medium, eps)
        return settings.n is not None or (smooth and super().suits(medium, found, eps, settings))

    def width(self, cells: float) -> float:
        return self._width

    def _widest(self, medium: Medium, eps: float | None) -> float:
        """How wide its cells may be, to show the microstructure."""
        return 1.001 * period_length(medium, eps) / cells_per_period(medium) if eps else np.inf

    def discretisations(
        self, medium: Medium, found: Features, eps: float | None, settings: Settings
    ) -> Iterator[Discretisation]:
        if settings.n is not None:
            raise InputError("n: has no meaning on a domain that is given as a mesh")
        if self._width > (limit := self._widest(medium, eps)):
            raise InputError(
                f"domain: the mesh is too coarse for eps = {eps:g}: it has cells {self._width:.3g} wide, and"
                f' they may be at most {limit:.3g}. Refine it, set tol alone, or use eps = "homogenized".'
            )
        cells = self._count / (1 if self._mesh.cell in TENSOR_CELLS else factorial(self.dim))
        first = settings.degree or (
            1 if settings.tol or cells * self.dim * 3**self.dim > settings.budget else 2
        )
        last = first if settings.degree else 4 if self.dim == 3 else 6
        return (
            Discretisation(lambda comm: self._mesh, cells, self.dim, degree)
            for degree in range(first, last + 1)
        )


class Polygonal(Domain):
    """A polygon. It has no meshes but those that are refined from its triangulation."""

    unfitted_meshes = False

    def __init__(self, polygon: Polygon) -> None:
        mesh = polygon.mesh()
        self._polygon, self._coarse = polygon, Triangulation.of(mesh)
        self.sides = mesh.points[mesh.facet_nodes(*mesh.boundary())]
        self.lower, self.upper = polygon.vertices.min(axis=0), polygon.vertices.max(axis=0)

    def describe(self) -> Any:
        return self._polygon.describe()

    def suits(self, medium: Medium, found: Features, eps: float | None, settings: Settings) -> bool:
        return False

    def triangulation(self) -> Triangulation:
        return self._coarse
