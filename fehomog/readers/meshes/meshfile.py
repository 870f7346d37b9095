"""Reading a mesh file of any known format into one checked `MeshData`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import coincident, number_entities, number_rows, spacing
from fehomog.geometry.shapes import DIMENSIONS, monomials, shape
from fehomog.geometry.soundness import CONFORM, cell_text, check_mesh
from fehomog.readers.datasets import is_dataset
from fehomog.readers.formats import MESH_ENDINGS, refuse_foreign
from fehomog.readers.meshes.abaqus import read_abaqus
from fehomog.readers.meshes.foreign import from_dataset, from_meshio, read_vtk_mesh
from fehomog.readers.meshes.geo import read_geo
from fehomog.readers.meshes.medit import read_medit
from fehomog.readers.meshes.msh import read_msh
from fehomog.readers.meshes.rawmesh import NO_GROUP, Block, RawMesh
from fehomog.readers.meshes.xdmf import read_xdmf
from fehomog.readers.text import blaming, check_bytes, reading
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError

# The two halves of a quadrilateral, in the nodes of a triangle.
_HALVES = np.array([[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]])


def is_foreign_mesh(source: Any) -> bool:
    """Whether `source` is a mesh of meshio, or a dataset of PyVista or VTK."""
    return hasattr(source, "cell_sets") or is_dataset(source)


def read_mesh(source: Any, *, phases: bool = True, key: str = "mesh", array: str | None = None) -> MeshData:
    """The cells of highest dimension in a file, or in a mesh of meshio or PyVista.

    Their groups are the phases; with no groups, or with `phases=False`, all are in phase 0. `array` names
    the cell data, or the sets, that are the groups. Messages start with `key`.
    """
    if is_foreign_mesh(source):
        with blaming(key):
            mesh = assemble(
                (from_dataset if is_dataset(source) else from_meshio)(source, array, phases), phases
            )
    else:
        with reading(key, source) as file:
            mesh = assemble(_read(file, array, phases), phases)
        key = f"{key}: {os.fspath(source)}"
    check_mesh(key, mesh)
    return mesh


def _read(file: Path, array: str | None, phases: bool) -> RawMesh:
    ending = file.suffix.lower()[1:]
    if ending not in (*MESH_ENDINGS, "vtk", "vti", "vtr"):
        refuse_foreign(file)
        raise InputError(
            "the format is not known by its ending; use .msh, .geo, .xdmf, .mesh, .meshb, .vtk, .vtu or .inp,"
            " and give pictures and volumes as `image`"
        )
    check_bytes(file)
    if ending.startswith("vt"):
        return read_vtk_mesh(file, array, phases)
    if ending == "inp":
        return read_abaqus(file, array, phases)
    if ending in ("xdmf", "xmf"):
        return read_xdmf(file, array, phases)
    if array is not None:
        raise InputError("`key` applies only to formats with cell data or sets: XDMF, VTK and Abaqus")
    if ending == "geo":
        return read_geo(file, phases)
    return read_msh(file) if ending.startswith("msh") else read_medit(file)


def assemble(raw: RawMesh, phases: bool = True) -> MeshData:
    """The mesh that the elements of highest dimension make up."""
    dim = max((block.dim for block in raw.blocks if len(block.cells)), default=0)
    if not dim:
        raise InputError("it holds no cells; mesh the geometry before saving")
    blocks = [block for block in raw.blocks if block.dim == dim and len(block.cells)]
    cell_type, order, points, cells, groups = _one_kind(raw, blocks)
    mesh = MeshData(cell_type, order, points, cells, groups if phases else np.zeros_like(groups))
    mesh = mesh.renumbered(cells)
    if not np.isfinite(mesh.points).all():
        bad = mesh.points[~np.isfinite(mesh.points).all(axis=1)][0]
        raise InputError(f"coordinates must be finite, not NaN, but a node is at {point_text(bad)}")
    mesh = replace(mesh, points=_flat(mesh.points, dim))
    names = {group: name for (d, group), name in raw.names.items() if d == dim and phases}
    return _welded(_with_phases(mesh, names), phases)


def _one_kind(raw: RawMesh, blocks: list[Block]) -> tuple[str, int, Array, Array, Array]:
    """The type, order, points, cells and groups, with serendipity cells filled in and mixtures split."""
    types = sorted({block.cell_type for block in blocks})
    if not set(types) <= set(DIMENSIONS) or (len(types) > 1 and blocks[0].dim == 3):
        raise InputError(f"it has cells of type {' and '.join(types)}; use tetrahedra only or hexahedra only")
    orders = {1 + (block.cells.shape[1] > len(shape(block.cell_type, 1).nodes)) for block in blocks}
    if len(orders) > 1:
        raise InputError("it mixes cells of first and second order; use one order throughout")
    order, points, cells, groups = orders.pop(), raw.points, [], []
    for cell_type, count in sorted({(block.cell_type, block.cells.shape[1]) for block in blocks}):
        alike = [b for b in blocks if (b.cell_type, b.cells.shape[1]) == (cell_type, count)]
        block = Block(
            cell_type, *(np.concatenate(x) for x in zip(*((b.cells, b.groups) for b in alike), strict=True))
        )
        if block.cells.min() < 0 or block.cells.max() >= len(raw.points):
            raise InputError(f"a cell uses a node that is not among the file's {len(raw.points)}")
        part, tags = raw.ordered(block), block.groups
        if count < len(shape(cell_type, order).nodes):
            points, part = _completed(cell_type, points, part)
        if len(types) > 1 and cell_type == "quadrilateral":
            part, tags = part[:, _HALVES[:, : 3 * order]].reshape(-1, 3 * order), np.repeat(tags, 2)
        cells.append(part)
        groups.append(tags)
    return types[-1], order, points, np.concatenate(cells), np.concatenate(groups)


def _completed(cell_type: str, points: Array, cells: Array) -> tuple[Array, Array]:
    """Serendipity cells with nodes added on their faces and inside, where their own map puts them."""
    full, count = shape(cell_type, 2), cells.shape[1]
    table = monomials(full.nodes, full.powers[(full.powers == 2).sum(axis=1) <= 1])
    added = table[count:] @ np.linalg.inv(table[:count]) @ points[cells]
    numbers = number_entities(cells, full.entities[count:])
    first = np.unique(numbers, return_index=True)[1]
    return np.vstack([points, added.reshape(numbers.size, -1)[first]]), np.hstack(
        [cells, numbers + len(points)]
    )


def _flat(points: Array, dim: int) -> Array:
    """The points without the coordinates that a mesh of dimension `dim` does not use."""
    widths = np.ptp(points, axis=0)
    if len(widths) < dim:
        raise InputError(f"its cells are {dim}D, but its nodes have {len(widths)} coordinates")
    if (widths[dim:] > 1e-6 * widths.max()).any():
        place, group = ("on a line along x", "Surface") if dim == 1 else ("in a plane z = constant", "Volume")
        raise InputError(
            f"its cells are {dim}D but do not lie {place}; if they bound a body, note that gmsh saves"
            f" only the physical groups once there are any: add a Physical {group}"
        )
    return np.ascontiguousarray(points[:, :dim])


def _with_phases(mesh: MeshData, names: dict[int, str]) -> MeshData:
    """The mesh with each cell listed once, in exactly one phase."""
    numbers, first = number_rows(np.sort(mesh.corners, axis=1))
    groups, others = mesh.phases, mesh.phases[first][numbers]
    if (twice := groups != others).any():
        i = int(twice.argmax())
        both = (
            f"{g} ({names[g]!r})" if g in names else "none" if g == NO_GROUP else str(g)
            for g in (others[i], groups[i])
        )
        raise InputError(
            f"the cell at {cell_text(mesh, i)} is in two phases, the physical groups {' and '.join(both)};"
            " put each cell in exactly one"
        )
    none = groups == NO_GROUP
    if none.all():
        if len(names) > 1:
            raise InputError(
                f"it names the groups {', '.join(map(repr, names.values()))}, but no cell is in any; MSH 2.2"
                " loses them under Mesh.SaveAll, so save without that option, or as MSH 4.1"
            )
        groups, names = np.zeros_like(groups), dict(enumerate(names.values()))
    elif none.any():
        raise InputError(
            f"{none.sum()} cells, such as the one at {cell_text(mesh, int(none.argmax()))}, are in no phase"
            " while others have one; put each cell in exactly one physical group or set"
        )
    used = set(np.unique(groups).tolist())
    present = {name: group for group, name in sorted(names.items()) if group in used}
    for group, name in names.items():
        if present.get(name, group) != group and group in used:
            raise InputError(f"the physical groups {group} and {present[name]} are both named {name!r}")
    keep = np.sort(first)
    return replace(mesh, phases=groups[keep], names=present).renumbered(mesh.cells[keep])


def _welded(mesh: MeshData, allowed: bool) -> MeshData:
    """The mesh with doubled nodes merged. In a domain they may be a slit, so there they are refused."""
    cell, local = mesh.boundary()
    if not len(cell):
        return mesh
    same = coincident(mesh.points, mesh.facet_nodes(cell, local), spacing(mesh.points[mesh.corners[cell]]))
    doubled = same != np.arange(len(same))
    if not doubled.any():
        return mesh
    welded = mesh.renumbered(same[mesh.cells])
    if not allowed and len(welded.boundary()[0]) < len(cell):
        place = point_text(mesh.points[doubled.argmax()])
        raise InputError(f"the mesh is not conforming, or is slit: two nodes lie at {place}; {CONFORM}")
    return welded
