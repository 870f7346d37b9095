"""DOLFINx Functions, made from piecewise polynomials."""

import hashlib
from typing import Any

from fehomog.support import fenics  # first, since it checks that DOLFINx is installed

# isort: split
import basix.ufl
import dolfinx
import numpy as np

from fehomog.geometry.piecewise import Cells, Piecewise
from fehomog.support.checks import Array
from fehomog.support.parallel import largest
from fehomog.support.sharing import alone, reuse


class Host:
    """A DOLFINx mesh with its function spaces. Results share it, since each of those takes communicators.

    `position` says where each of its cells is in the fields' arrays. `owner` is kept alive.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, position: Any = slice(None), owner: Any = None) -> None:
        self.comm, self._mesh, self._position, self._owner = mesh.comm, mesh, position, owner
        self._blanks: dict[Any, dolfinx.fem.Function] = {}

    def function(self, name: str, field: Piecewise) -> dolfinx.fem.Function:
        """The field as a Function. Collective."""
        shape, variant = field.values.shape[2:], basix.LagrangeVariant[field.variant]
        scalar = basix.ufl.element(
            "Lagrange", field.cell_type, field.degree, variant, discontinuous=field.discontinuous
        )
        element = basix.ufl.blocked_element(scalar, shape=shape) if shape else scalar
        if element not in self._blanks:
            self._blanks[element] = dolfinx.fem.Function(dolfinx.fem.functionspace(self._mesh, element))
        V = self._blanks[element].function_space
        function = dolfinx.fem.Function(V, fenics.zero_like(self._blanks[element].x), name)
        values = _at_nodes(field, scalar.basix_element)[self._position]
        function.x.array.reshape(-1, *shape)[V.dofmap.list[: len(values)]] = values
        function.x.scatter_forward()
        function.owner = self  # kept alive, it is shared with later results
        return function


def host_of(cells: Cells, comm: Any) -> Host:
    """The mesh of all ranks' cells. Collective."""
    comm, geometry = comm if comm.size > 1 else alone(), cells.geometry

    def make() -> Host:
        kind = geometry.cell_type, geometry.degree
        x = _at_nodes(geometry, fenics.coordinate_element(*kind, cells.dim)[0].basix_element)
        count = int(largest(comm, cells.vertices)) + 1
        return Host(fenics.from_cells(comm, *kind, cells.vertices, count, x))

    digest = hashlib.sha256(cells.vertices.tobytes() + geometry.values.tobytes()).digest()
    return reuse(comm, (geometry.cell_type, *comm.allgather(digest)), make)


def _at_nodes(field: Piecewise, element: Any) -> Array:
    """The values at the element's nodes, wherever this version of Basix puts them."""
    if np.array_equal(element.points, field.nodes):
        return field.values
    return field.on_cells(field.weights(element.points))
