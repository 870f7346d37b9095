"""From DOLFINx Functions to their values on each cell, and back."""

from collections.abc import Mapping
from typing import Any

from fehomog.fem.spaces.fields import Function  # first, since it checks that DOLFINx is installed

# isort: split
import basix
import basix.ufl
import dolfinx
import numpy as np

from fehomog.fem.spaces.mesh import Mesh
from fehomog.geometry.piecewise import Cells, Piecewise
from fehomog.support.checks import Array
from fehomog.support.fenics import coordinate_element, from_cells
from fehomog.support.parallel import largest


def _piecewise(element: Any, values: Array) -> Piecewise:
    return Piecewise(
        element.cell_type.name,
        element.degree,
        element.lagrange_variant.name,
        element.discontinuous,
        np.array(element.points, dtype=float),
        np.asarray(values, dtype=float),
    )


def to_cells(functions: Mapping[str, Function]) -> Cells:
    """The cells that this rank owns, with the Functions, which share one mesh."""
    mesh = Mesh(next(iter(functions.values())).function_space.mesh)
    topology = mesh.native.topology
    corners = len(basix.geometry(basix.CellType[mesh.cell]))
    local = topology.connectivity(mesh.dim, 0).array[: mesh.count * corners]
    vertices = topology.index_map(0).local_to_global(local).reshape(mesh.count, corners)
    fields = {}
    for name, function in functions.items():
        V = function.function_space
        values = function.x.array.reshape(-1, *V.value_shape)[V.dofmap.list[: mesh.count]]
        fields[name] = _piecewise(V.element.basix_element, values)
    return Cells(vertices, _piecewise(mesh.geometry, mesh.nodes()), fields)


def _at_nodes(field: Piecewise, element: Any) -> Array:
    """The values at the element's nodes, wherever this version of Basix puts them."""
    if np.array_equal(element.points, field.nodes):
        return field.values
    return field.on_cells(field.weights(element.points))


def to_mesh(cells: Cells, comm: Any) -> tuple[dolfinx.mesh.Mesh, Array]:
    """The mesh of all ranks' cells, and where each of its local cells is in `cells`. Collective."""
    geometry = cells.geometry
    x = _at_nodes(
        geometry, coordinate_element(geometry.cell_type, geometry.degree, cells.dim)[0].basix_element
    )
    count = int(largest(comm, cells.vertices)) + 1
    return from_cells(comm, geometry.cell_type, geometry.degree, cells.vertices, count, x)


def to_function(field: Piecewise, mesh: dolfinx.mesh.Mesh, position: Array) -> Function:
    """The Function on a mesh from `to_mesh`. Collective."""
    shape, variant = field.values.shape[2:], basix.LagrangeVariant[field.variant]
    scalar = basix.ufl.element(
        "Lagrange", field.cell_type, field.degree, variant, discontinuous=field.discontinuous
    )
    V = dolfinx.fem.functionspace(mesh, basix.ufl.blocked_element(scalar, shape=shape) if shape else scalar)
    function = dolfinx.fem.Function(V)
    function.x.array.reshape(-1, *shape)[V.dofmap.list] = _at_nodes(field, scalar.basix_element)[position]
    function.x.scatter_forward()
    return function
