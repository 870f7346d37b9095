"""A user's mesh as a periodic cell."""

import os
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fehomog.geometry import matching
from fehomog.geometry.locate import ROUNDING, Locator
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.mismatch import explain, misfit
from fehomog.geometry.soundness import check_mesh
from fehomog.geometry.thin import cut_across
from fehomog.media.base import Meshed
from fehomog.readers.meshes.meshfile import read_mesh
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import FehomogError, InputError

MAX_REFINED = 2**24


class Levels:
    """A periodic mesh and its refinements, each with its vertices as numbered on the torus."""

    def __init__(self, mesh: MeshData, lattice: Array) -> None:
        self._coarsest, self._lattice = mesh, lattice
        self._made: list[tuple[MeshData, Array]] = []

    def refine(self, mesh: MeshData) -> MeshData:
        return mesh.refined()

    def __getitem__(self, level: int) -> tuple[MeshData, Array]:
        level = checks.integer("level", level, 0, 64)
        while len(self._made) <= level:
            if self._made and len(self._made[0][0].cells) * 2 ** (len(self._lattice) * level) > MAX_REFINED:
                raise InputError(f"mesh: refined {level} times it is past the limit of {MAX_REFINED:,} cells")
            mesh = self.refine(self._made[-1][0]) if self._made else self._coarsest
            gluing = self._glue(mesh)
            while not matching.tells_apart(mesh, gluing):
                mesh = cut_across(mesh, gluing, self._lattice)
                gluing = self._glue(mesh)
            self._made.append((mesh, matching.torus_vertices(mesh, gluing)))
        return self._made[level]

    def _glue(self, mesh: MeshData) -> matching.Gluing:
        gluing = matching.glue(mesh, self._lattice)
        if gluing.loose.any():
            raise FehomogError("mesh: its refined faces are too fine to be matched in double precision")
        return gluing


class MeshCell(Meshed):
    """The periodic cell given by `mesh`: a file, a `meshio.Mesh`, a PyVista dataset or a `MeshData`.

    The rows of `lattice` are the periods, by default the edges of the bounding box. The cell may have
    any shape whose copies tile space, provided that opposite faces are meshed alike. `key` names the
    cell data that are the phases, or is a pattern of the element sets that are.
    """

    given = True
    dim: int

    def __init__(self, mesh: Any, lattice: Any = None, *, key: str | None = None) -> None:
        if key is not None and (not isinstance(key, str) or isinstance(mesh, MeshData)):
            raise InputError(f"key: expected the name of cell data in the mesh, got {key!r}")
        name = f"mesh: {os.fspath(mesh)}" if isinstance(mesh, str | os.PathLike) else "mesh"
        if isinstance(mesh, MeshData):
            check_mesh(name, mesh)
        else:
            mesh = read_mesh(mesh, array=key)
        self.dim, self.names = mesh.dim, dict(mesh.names)
        self.mesh, self._lattice = _fitted(name, mesh, lattice)
        self._inverse = np.linalg.inv(self._lattice)
        self._origin = (self.mesh.points @ self._inverse).min(axis=0) @ self._lattice
        self._moves = _covering(self.mesh, self._lattice)
        self._levels = Levels(self.mesh, self._lattice)
        self._phases = tuple(np.unique(mesh.phases).tolist())
        self._digest = self.mesh.digest()

    def phases(self, dim: int) -> tuple[int, ...]:
        return self._phases

    def fractions(self, dim: int) -> Array:
        return self._fractions

    @cached_property
    def _fractions(self) -> Array:
        return self.mesh.fractions()

    def lattice(self, dim: int) -> Array:
        return self._lattice.copy()

    def origin(self, dim: int) -> Array:
        return self._origin.copy()

    def describe(self) -> dict[str, Any]:
        return {
            "mesh": self._digest,
            "cell_type": self.mesh.cell_type,
            "order": self.mesh.order,
            "cells": len(self.mesh.cells),
            "lattice": self._lattice.tolist(),
        }

    def periodic_mesh(self, dim: int, level: int) -> tuple[MeshData, Array]:
        return self._levels[level]

    def wrap(self, y: Array) -> Array:
        return super().wrap(y) if len(self._moves) == 1 else self._search(y)[0]

    def phase_at(self, y: Array) -> Array:
        if len(self._phases) == 1:
            return np.full(len(y), self._phases[0])
        if len(self._moves) == 1:
            return self._locator.phase_at(super().wrap(y))
        return self.mesh.phases[self._search(y)[1]]

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh, margin=20 * matching.tolerance(self.mesh), bins=2**16)

    def _search(self, y: Array) -> tuple[Array, Array]:
        """The image of each point that lies in the mesh, and the mesh cell that holds it."""
        start = super().wrap(y)
        images, cells, depths = start.copy(), np.zeros(len(y), dtype=int), np.full(len(y), -np.inf)
        for move in self._moves:
            todo = np.flatnonzero(depths < -ROUNDING)
            cell, depth = self._locator.find(start[todo] + move)
            better = depth > depths[todo]
            todo = todo[better]
            images[todo], cells[todo], depths[todo] = start[todo] + move, cell[better], depth[better]
        return images, cells


def _covering(mesh: MeshData, lattice: Array) -> Array:
    """Moves of the parallelogram at the origin, likeliest first, whose copies cover the mesh."""
    spans = np.ceil(matching.extent(mesh, lattice) - 10 * matching.TOLERANCE).astype(int)
    bulge = int(mesh.order == 2 and spans.max() > 1)  # curved faces reach beyond their nodes
    moves = np.array(list(product(*(range(-bulge, n + bulge) for n in spans))))
    return moves[np.argsort(((moves < 0) | (moves >= spans)).any(axis=1), kind="stable")] @ lattice


def _periods(mesh: MeshData, lattice: Any) -> Array:
    if lattice is None:
        return np.diag(np.ptp(mesh.points, axis=0))
    periods = checks.numbers("lattice", lattice)
    periods = periods.reshape(1, 1) if periods.size == 1 else periods
    if periods.shape != (mesh.dim, mesh.dim):
        raise InputError(
            f"lattice: the mesh is {mesh.dim}D, so give {mesh.dim} periods as rows of {mesh.dim} numbers each"
        )
    if abs(np.linalg.det(periods)) <= 1e-9 * np.linalg.norm(periods, axis=1).prod():
        raise InputError("lattice: the periods must be linearly independent")
    return periods


def _fitted(key: str, mesh: MeshData, lattice: Any) -> tuple[MeshData, Array]:
    """The mesh with its opposite faces made exact images, and its periods."""
    stated, periods = lattice is not None, _periods(mesh, lattice)
    if (2 * np.floor(matching.extent(mesh, periods) + 0.01) + 1).prod() > 2000:
        raise InputError(f"{key}: {misfit(mesh, periods, stated)}; give the shortest periods")
    gluing = matching.glue(mesh, periods)
    if gluing.loose.any():
        raise InputError(f"{key}: {explain(mesh, periods, stated, gluing)}")
    if abs(mesh.volume() / abs(np.linalg.det(periods)) - 1) > 0.01:
        raise InputError(f"{key}: {misfit(mesh, periods, stated)}")
    sources = mesh.points[gluing.source]
    if not stated:  # noise on the faces widens the bounding box, but leaves the typical distance
        distances = np.abs(mesh.points - sources)
        periods = np.diag([np.median(d[s != 0]) for d, s in zip(distances.T, gluing.shift.T, strict=True)])
    exact = sources + gluing.shift @ periods
    off = np.abs(exact - mesh.points) > mesh.rounding()
    if off.any():
        mesh = replace(mesh, points=np.where(off, exact, mesh.points))
    return mesh, periods
