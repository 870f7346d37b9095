"""Where fields are sampled: a fine copy of a 1D or 2D mesh, or three planes through a 3D one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fehomog.geometry.locate import Locator, Places
from fehomog.geometry.piecewise import Cells, Piecewise, subdivision
from fehomog.support.checks import Array


@dataclass(frozen=True, eq=False)
class Surface:
    """Segments, triangles or quadrilaterals, with the places of their corners and centres in the mesh."""

    points: Array
    faces: Array
    corners: Places
    centres: Places
    seams: Array | None = None
    """In 3D, the segments along which the planes meet, of shape (count, 2, 3)."""

    @cached_property
    def sizes(self) -> Array:
        """The length or the area of each face."""
        x = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))[self.faces]
        if x.shape[1] == 2:
            return np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
        return np.linalg.norm(np.cross(x[:, 2] - x[:, 0], x[:, -1] - x[:, 1]), axis=1) / 2


def refined(cells: Cells, across: int) -> Surface:
    """The mesh, cut until there are about `across` pieces from side to side."""
    geometry, dim = cells.geometry, cells.dim
    extent = np.ptp(geometry.values.reshape(-1, dim), axis=0).max()
    steps = np.ceil(across * np.ptp(geometry.values, axis=1).max(axis=1) / extent).clip(1).astype(int)
    while (steps**dim).sum() > 4 * across**dim and steps.max() > 1:  # long thin cells
        steps = np.maximum(steps * 3 // 4, 1)
    points, faces, corners, centres, first = [], [], [], [], 0
    for count in np.unique(steps):
        X, pieces = subdivision(geometry.cell_type, dim, count)
        group = np.flatnonzero(steps == count)
        points.append(geometry.on_cells(geometry.weights(X), group).reshape(-1, dim))
        faces.append(np.concatenate(pieces + first + len(X) * np.arange(len(group))[:, None, None]))
        corners.append((group.repeat(len(X)), np.tile(X, (len(group), 1))))
        centres.append((group.repeat(len(pieces)), np.tile(X[pieces].mean(axis=1), (len(group), 1))))
        first += len(points[-1])
    at_corners, at_centres = (
        Places(*map(np.concatenate, zip(*pairs, strict=True))) for pairs in (corners, centres)
    )
    return Surface(np.concatenate(points), np.concatenate(faces), at_corners, at_centres)


def span(geometry: Piecewise, lattice: Array) -> tuple[Array, Array]:
    """The lowest corner of the mesh and its widths, in multiples of the lattice vectors."""
    coordinates = geometry.values.reshape(-1, len(lattice)) @ np.linalg.inv(lattice)
    return coordinates.min(axis=0), np.ptp(coordinates, axis=0)


def on_planes(square: Array, slices: Array) -> Array:
    """Points of the unit square on each of three planes through the unit cube, of shape (3, points, 3)."""
    # Just off the stated place, which may be a face where a field has two values.
    places = np.clip(slices + 1e-4, 0, 1 - 1e-4)
    return np.array([np.insert(square, axis, places[axis], axis=1) for axis in range(3)])


def sliced(cells: Cells, locate: Locator, lattice: Array, slices: Array, across: int) -> Surface:
    """The parts of three planes that lie in the mesh."""
    low, widths = span(cells.geometry, lattice)
    square, pieces = subdivision("quadrilateral", 2, across)
    points = (low + widths * on_planes(1e-4 + (1 - 2e-4) * square, slices).reshape(-1, 3)) @ lattice
    faces = np.concatenate([pieces + axis * len(square) for axis in range(3)])
    corners, centres = locate(points), locate(points[faces].mean(axis=1))
    inside = corners.found[faces].all(axis=1) & centres.found
    crossing = on_planes(np.zeros((1, 2)), slices)[:, 0].diagonal()
    along = np.linspace(1e-4, 1 - 1e-4, across + 1)[:, None]
    lines = np.array(
        [(low + widths * np.where(np.eye(3)[axis], along, crossing)) @ lattice for axis in range(3)]
    )
    seams = np.stack([lines[:, :-1], lines[:, 1:]], axis=2).reshape(-1, 2, 3)
    seams = seams[locate(seams.mean(axis=1)).found]
    return Surface(points, faces[inside], corners, Places(centres.cells[inside], centres.X[inside]), seams)
