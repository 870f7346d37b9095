"""Domains that are the user's own mesh."""

from collections.abc import Iterator
from math import factorial
from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog.fem.domains.base import Domain, cells_per_period, period_length
from fehomog.fem.scheme.boundary import Tangential, require_convex
from fehomog.fem.spaces.discretisation import Discretisation
from fehomog.fem.spaces.element import TENSOR_CELLS
from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.pool import on_data, space_on
from fehomog.fem.spaces.usermesh import collect
from fehomog.media.features import Survey
from fehomog.media.medium import Medium
from fehomog.support.errors import InputError
from fehomog.support.options import Settings
from fehomog.support.parallel import largest


class Given(Domain):
    """The user's own mesh. Only the degree rises: refining would make a polygon of a curve's facets."""

    given = True

    def __init__(self, mesh: Mesh, name: str) -> None:
        require_convex(mesh)
        self._mesh, self._name = mesh, name
        if mesh.order > 1 or Tangential(space_on(mesh, 1), lambda x: np.zeros(len(x))).gap > 0:
            self.slack = 0.1 / mesh.order**2  # points of a curved boundary lie just outside the mesh
        nodes = mesh.nodes()
        self.lower = np.array([-largest(mesh.comm, -x) for x in nodes.T])
        self.upper = np.array([largest(mesh.comm, x) for x in nodes.T])
        self._width = largest(mesh.comm, np.ptp(nodes, axis=1))
        self._count = mesh.native.topology.index_map(mesh.dim).size_global

    def describe(self) -> Any:
        return {"mesh": self._name, "cells": self._count}

    def replicated(self) -> Domain:
        return (
            self
            if self._mesh.comm.size == 1
            else Given(on_data(MPI.COMM_SELF, collect(self._mesh)), self._name)
        )

    def discretisations(
        self, medium: Medium, found: Survey, eps: float | None, settings: Settings
    ) -> Iterator[Discretisation]:
        if settings.n is not None:
            raise InputError("n: has no meaning on a domain that is given as a mesh")
        limit = period_length(medium, eps) / cells_per_period(medium) if eps else np.inf
        if self._width > 1.001 * limit:
            raise InputError(
                f"domain: the mesh is too coarse for eps = {eps:g}: it has cells {self._width:.3g} wide,"
                f' and they may be at most {limit:.3g}. Refine it, or use eps = "homogenized".'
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
