"""The facts of a cell as it was read, so that a user can check them before solving."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.geometry.locate import Locator
from fehomog.geometry.meshdata import MeshData
from fehomog.io.problemfile import ProblemFile
from fehomog.media.base import Microstructure, Tiled
from fehomog.media.medium import Medium, cell_of, natural_dim
from fehomog.media.meshcell import MeshCell
from fehomog.media.phases.fractions import fractions_of, listed
from fehomog.media.phases.pixels import PixelGrid
from fehomog.readers.meshes.meshfile import read_mesh
from fehomog.support.checks import Array
from fehomog.support.errors import InputError


@dataclass
class Inspection:
    facts: dict[str, Any]
    box: Array  # the lowest and the highest corner of what to draw
    values: Callable[[Array], Array]  # at points, and NaN outside a mesh
    label: str = "phase"


def of_cell(cell: Microstructure, dim: int) -> Inspection:
    lattice, origin = cell.lattice(dim), cell.origin(dim)
    image = cell.under if isinstance(cell, PixelGrid) else cell
    facts: dict[str, Any] = {"dim": dim, **getattr(image, "reading", getattr(cell, "reading", {}))}
    facts |= {
        "lattice": lattice,
        "origin": origin,
        "faces_match": True,
        "faces": "it is periodic as it is made",
    }
    if isinstance(cell, Tiled) and cell.given:
        shape = cell.tile_counts(dim)
        facts |= {"shape": shape, "spacing": np.diag(lattice) / shape}
        facts |= (
            _seams(image.tiles(dim)) if isinstance(image, Tiled) else {"faces": "it is repeated as it stands"}
        )
    facts |= {
        "phase_count": len(image.phases(dim)) if image else 0,
        "phase_fractions": fractions_of(cell, dim),
        "names": cell.names,
        "warnings": list(cell.warnings),
    }
    return Inspection(
        facts, origin + np.array([np.zeros(dim), lattice.sum(axis=0)]), (image or cell).phase_at
    )


def _seams(tiles: Array) -> dict[str, Any]:
    """A periodic image changes no more across its faces than between some other two layers."""
    across, inside = [], []
    for axis in range(tiles.ndim):
        layers = np.moveaxis(tiles, axis, 0)
        changes = (layers[1:] != layers[:-1]).mean(axis=tuple(range(1, tiles.ndim)))
        across.append(float(np.mean(layers[0] != layers[-1])))
        inside.append(float(changes.max(initial=0)))
    parts = (
        f"y{k + 1} {a:.1%} (at most {b:.1%} inside)"
        for k, (a, b) in enumerate(zip(across, inside, strict=True))
    )
    return {
        "faces_match": bool((np.array(across) <= inside).all()),
        "faces_differ": across,
        "faces": "pixels that change phase across " + ", ".join(parts),
    }


def of_mesh(path: str | Path, lattice: Any, key: str | None) -> Inspection:
    """It need not be periodic, since it may be a Dirichlet domain, or the user may want to see why not."""
    mesh = read_mesh(path, array=key)
    box = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    try:
        cell = MeshCell(mesh, lattice)
        periods, faces = cell.lattice(mesh.dim), None
    except InputError as error:
        if not str(error).startswith("mesh: "):
            raise
        periods, faces = np.diag(box[1] - box[0]), str(error).removeprefix("mesh: ")
    phases = np.unique(mesh.phases)
    facts = {
        "dim": mesh.dim,
        "cells": len(mesh.cells),
        "cell_type": f"{mesh.cell_type}, of order {mesh.order}",
        "axes": ", ".join(f"y{k + 1} is {'xyz'[k]}" for k in range(mesh.dim)),
        "lattice": periods,
        "origin": box[0],
        "faces_match": faces is None,
        "faces": faces or "every node has its partner opposite",
        "phase_count": len(phases),
        "phase_fractions": listed(phases, mesh.fractions()),
        "names": mesh.names,
        "warnings": [],
    }
    return Inspection(facts, box, lambda y: _phases_in(mesh, y))


def _phases_in(mesh: MeshData, y: Array) -> Array:
    cells, depths = Locator(mesh).find(y)
    return np.where(depths > -1e-6, mesh.phases[cells], np.nan)


def of_problem(path: str) -> Inspection:
    """Coefficients that do not fit the cell are a warning, as it is then that the user needs to see it."""
    problem, found = ProblemFile(path), None
    if "mesh" in (table := problem.tables["cell"]):
        found = of_mesh(problem.path("cell.mesh", table["mesh"]), table.get("lattice"), table.get("key"))
        if not found.facts["faces_match"]:
            return found
    F = problem.operator(None)
    Q = problem.tables["solve"].get("Q", [[]] * 2)
    dim = natural_dim(F) or (len(Q) if isinstance(Q, list) and len(Q) in (2, 3) else 1)
    found = found or of_cell(cell_of(F), dim)
    try:
        medium = Medium(F, dim)
    except InputError as error:
        found.facts["warnings"].append(f"The coefficients will be refused: {error}.")
        return found
    found.facts["warnings"] = list(medium.warnings)
    varying = [key for key, coefficient in medium.coefficients.items() if not coefficient.constant]
    if varying and found.facts["phase_count"] <= 1:

        def values(y: Array) -> Array:
            sample = medium.sample(y, x=0 * y)[varying[0]]
            return sample if sample.ndim == 1 else np.einsum("nii->n", sample) / dim

        found.values, found.label = (
            values,
            f"tr {varying[0]} / {dim}" if varying[0] in F.matrices else varying[0],
        )
    return found
