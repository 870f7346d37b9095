"""A user's DOLFINx mesh of a periodic cell, collected on every rank so that its faces can be matched."""

from dataclasses import replace
from typing import Any

import basix
import dolfinx
import numpy as np

from fehomog.fem.spaces.mesh import Mesh
from fehomog.geometry.meshdata import MeshData, merged
from fehomog.media.base import Microstructure
from fehomog.support.checks import Array, point_text
from fehomog.support.errors import InputError


def is_dolfinx(source: Any) -> bool:
    """Whether `source` is a DOLFINx mesh, or a tuple that starts with one, as `read_from_msh` returns."""
    return isinstance(source[0] if isinstance(source, tuple) and source else source, dolfinx.mesh.Mesh)


def wrap(key: str, native: dolfinx.mesh.Mesh) -> Mesh:
    """The user's mesh itself, once checked."""
    dim, x = native.topology.dim, native.geometry.x
    if x.dtype != np.float64:
        raise InputError(f"{key}: the mesh has {x.dtype} coordinates; make it with dtype=np.float64")
    if native.topology.cell_name() in ("prism", "pyramid"):
        raise InputError(f"{key}: prisms and pyramids are not supported")
    if native.geometry.dim != dim:
        raise InputError(f"{key}: a {dim}D mesh must have {dim} coordinates; read it with gdim={dim}")
    return Mesh(native)


def wrap_torus(key: str, native: dolfinx.mesh.Mesh) -> Mesh:
    """Like `wrap`, for a mesh that must be periodic in its topology."""
    mesh = wrap(key, native)
    native.topology.create_connectivity(mesh.dim - 1, mesh.dim)
    if mesh.comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(native.topology))):
        raise InputError(f"{key}: must live on a periodic mesh, such as that of a result's corrector")
    return mesh


def gather(source: Any, pattern: Microstructure) -> MeshData:
    """The mesh as arrays. Its phases are its cell tags, or else those of `pattern`, which it must fit."""
    native, tags = (*source, None)[:2] if isinstance(source, tuple) else (source, None)
    return collect(wrap("mesh", native), tags, pattern, getattr(source, "physical_groups", {}))


def collect(
    mesh: Mesh, tags: Any = None, pattern: Microstructure | None = None, groups: Any = None
) -> MeshData:
    """A distributed mesh as arrays on every rank."""
    if mesh.order > 2:
        raise InputError(f"mesh: its geometry has order {mesh.order}; a cell may have order 1 or 2")
    if tags is not None and getattr(tags, "dim", None) != mesh.dim:
        raise InputError("mesh: the second of the pair must be the MeshTags of the cells")
    family, shape = basix.ElementFamily.P, basix.CellType[mesh.cell]
    nodes = mesh.push(
        basix.create_element(family, shape, mesh.order, basix.LagrangeVariant.equispaced).points
    )
    marks = np.full(mesh.count, np.nan)
    if tags is not None:
        owned = tags.indices < mesh.count
        marks[tags.indices[owned]] = tags.values[owned]
    nodes, marks = (np.concatenate(mesh.comm.allgather(part)) for part in (nodes, marks))
    centres = nodes.mean(axis=1)
    if tags is None:
        marks = _fitted_phases(pattern, nodes, centres)
    elif np.isnan(marks).any():
        raise InputError(f"mesh: the cell at {point_text(centres[np.isnan(marks)][0])} has no tag")
    order = np.lexsort(centres.T)  # the same whatever the partition was
    data = merged(mesh.cell, mesh.order, nodes[order], marks[order].astype(int))
    return replace(
        data, names={name: group.tag for name, group in (groups or {}).items() if group.dim == mesh.dim}
    )


def _fitted_phases(pattern: Microstructure | None, nodes: Array, centres: Array) -> Array:
    if pattern is None or not pattern.describe():
        return np.zeros(len(nodes))
    periods = np.diag(pattern.lattice(nodes.shape[2]))
    if not np.allclose(np.ptp(nodes, axis=(0, 1)), periods, rtol=1e-8, atol=0):
        raise InputError(f"mesh: must span one period of the pattern, {point_text(periods)}")
    phases = pattern.phase_at(centres)
    inner = centres[:, None] + (1 - 1e-6) * (nodes - centres[:, None])
    cut = (pattern.phase_at(inner.reshape(-1, len(periods))).reshape(len(nodes), -1) != phases[:, None]).any(
        axis=1
    )
    if cut.any():
        raise InputError(
            f"mesh: the cell at {point_text(centres[cut][0])} lies in two phases of the pattern;"
            " fit the mesh to it, or pass (mesh, cell_tags)"
        )
    return phases
