"""A solver's vectors and fields as the piecewise polynomials that results hold."""

import secrets
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import basix.ufl
import numpy as np

from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.space import Space
from fehomog.geometry.piecewise import Cells, Piecewise
from fehomog.results.fields import Fields, Function, Maker
from fehomog.results.functions import Host
from fehomog.support.checks import Array
from fehomog.support.sharing import lasting, reuse, same_ranks

_LIVE = 32  # meshes that results keep alive. With its spaces each holds some 20 of 2048 communicators.
_users: WeakKeyDictionary[Mesh, WeakValueDictionary[str, Fields]] = WeakKeyDictionary()


def fields_on(mesh: Mesh, makers: Mapping[str, Maker]) -> Fields:
    """A result's fields. If too many meshes are held in this way, the oldest results let go. Collective."""
    comm = lasting(mesh.comm)
    fields = lazy_fields(comm, lambda: mesh, makers)
    _users[mesh] = _users.pop(mesh, WeakValueDictionary())
    _users[mesh][comm.bcast(secrets.token_hex(8))] = fields
    held = [(users, dict(users)) for other, users in _users.items() if users and same_ranks(other.comm, comm)]
    old = {key: (users, one) for users, alive in held[:-_LIVE] for key, one in alive.items()}
    # Ranks drop their references at different times, and must all do the same.
    for key in sorted(set.intersection(*comm.allgather(set(old)))):
        old[key][0].pop(key).settle()
    return fields


def lazy_fields(comm: Any, mesh: Callable[[], Mesh], makers: Mapping[str, Maker]) -> Fields:
    """Fields on a mesh that need not have been made yet. Their Functions live on that very mesh."""

    def host() -> Host:
        return reuse(comm, ("host", id(mesh())), lambda: Host(mesh().native, owner=mesh()))

    return Fields(comm, lambda: _cells(mesh()), makers, host)


def _cells(mesh: Mesh) -> Cells:
    topology, corners = mesh.native.topology, len(basix.geometry(basix.CellType[mesh.cell]))
    local = topology.connectivity(mesh.dim, 0).array[: mesh.count * corners]
    vertices = topology.index_map(0).local_to_global(local).reshape(mesh.count, corners)
    return Cells(vertices, piecewise(mesh.geometry, mesh.nodes()), {})


def piecewise(element: Any, values: Array) -> Piecewise:
    """The field with `values`, of shape (cells, nodes, …), at the nodes of a Basix element."""
    kind = element.cell_type.name, element.degree, element.lagrange_variant.name, element.discontinuous
    return Piecewise(*kind, np.array(element.points, dtype=float), np.asarray(values, dtype=float))


def continuous(space: Space, vector: Array) -> Piecewise:
    """The field of a vector: scalar, if that has one component. Collective."""
    values = space.with_ghosts(vector)[space.dofmap]
    return piecewise(space.element.ufl.basix_element, values[..., 0] if vector.shape[1] == 1 else values)


def by_cells(mesh: Mesh, values: Array) -> Piecewise:
    """The field that has one of `values` on each cell."""
    return piecewise(basix.ufl.element("DG", mesh.cell, 0).basix_element, values[:, None])


def broken(space: Space, field: Array, exact_values: bool = False) -> Piecewise:
    """From values at the quadrature points: their L² projection, or with `exact_values` the nearest ones."""
    matrix = space.element.nearest if exact_values else space.element.projection
    values = np.moveaxis(np.tensordot(matrix, space.by_cell(field), axes=(1, 1)), 0, 1)
    return piecewise(space.element.broken.basix_element, values)


def nearest_values(function: Function, space: Space) -> Array:
    """The field, of shape (N, components), that copies a Function's nearest node in each cell."""
    V = function.function_space
    distance = np.linalg.norm(space.element.points[:, None] - V.element.interpolation_points, axis=2)
    values = function.x.array.reshape(-1, V.dofmap.bs)
    return space.to_field(values[V.dofmap.list[: space.mesh.count, distance.argmin(axis=1)]])
