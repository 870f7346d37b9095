"""Reading a mesh file of any known format into one checked `MeshData`."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.numbering import coincident, number_entities, number_rows, spacing
from fehomog.geometry.shapes import DIMENSIONS, monomials, shape
from fehomog.geometry.soundness import CONFORM, cell_text, check_mesh
from fehomog.readers.meshes.rawmesh import MAX_BYTES, NO_GROUP, Block, RawMesh
from fehomog.readers.text import reading
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError

# The two halves of a quadrilateral, in the nodes of a triangle.
_HALVES = np.array([[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]])


def read_mesh(path: str | os.PathLike[str], *, phases: bool = True, key: str = "mesh") -> MeshData:
    """The cells of highest dimension in a .msh, .geo, .xdmf, .mesh or .meshb file.

    Their groups are the phases; with no groups, or with `phases=False`, all are in phase 0.
    Messages start with `key`.
    """
    with reading(key, path) as file:
        mesh = assemble(_read(file, phases), phases)
    check_mesh(f"{key}: {os.fspath(path)}", mesh)
    return mesh


def _read(file: Path, phases: bool) -> RawMesh:
    if (size := file.stat().st_size) > MAX_BYTES:
        raise InputError(f"its {size / 2**20:,.0f} MiB are past the limit of {MAX_BYTES // 2**20} MiB")
    match file.suffix.lower():
        case ".msh" | ".msh2" | ".msh22" | ".msh4" | ".msh41":
            from fehomog.readers.meshes.msh import read_msh

            return read_msh(file)
        case ".geo":
            from fehomog.readers.meshes.geo import read_geo

            return read_geo(file, phases)
        case ".xdmf" | ".xmf":
            from fehomog.readers.meshes.xdmf import read_xdmf

            return read_xdmf(file, phases)
        case ".mesh" | ".meshb":
            from fehomog.readers.meshes.medit import read_medit

            return read_medit(file)
    raise InputError("the format is not known by its ending; use .msh, .geo, .xdmf, .mesh or .meshb")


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
            " while others have one; put each cell in exactly one physical group"
        )
    present = {name: group for group, name in sorted(names.items()) if (groups == group).any()}
    for group, name in names.items():
        if present.get(name, group) != group and (groups == group).any():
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
