"""Results as DOLFINx Functions."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import dolfinx
import numpy as np

from fehomog.fem.spaces.mesh import Mesh
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.fenics import zero_like

type Function = dolfinx.fem.Function

_spaces: WeakKeyDictionary[Mesh, dict[Any, dolfinx.fem.FunctionSpace]] = WeakKeyDictionary()
_blanks: WeakKeyDictionary[Mesh | Space, dict[Any, Any]] = WeakKeyDictionary()


class Fields(Mapping[str, Function]):
    """Functions by name, each made on first use. Under MPI that first use is collective."""

    def __init__(self, makers: Mapping[str, Callable[[], Function]]) -> None:
        self._makers = makers
        self._made: dict[str, Function] = {}

    def __getitem__(self, name: str) -> Function:
        if name not in self._made:
            self._made[name] = self._makers[name]()
            self._made[name].name = name
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def prepare(self, *names: str) -> None:
        """Make these now, so that one rank alone may then read them."""
        for name in names:
            self[name]


def _function(owner: Mesh | Space, V: dolfinx.fem.FunctionSpace) -> Function:
    """A zero Function."""
    blanks = _blanks.setdefault(owner, {})
    if (element := V.ufl_element()) not in blanks:
        blanks[element] = dolfinx.fem.Function(V).x
    return dolfinx.fem.Function(V, zero_like(blanks[element]))


def continuous(space: Space, vector: Array) -> Function:
    """The scalar Function of a vector."""
    function = _function(space, space.native)
    function.owner = space  # kept alive, it is shared with later results
    function.x.array[:] = space.with_ghosts(vector)[:, 0]
    return function


def _discontinuous(mesh: Mesh, scalar: Any, values: Array) -> Function:
    """The Function with `values`, of shape (cells, nodes, …), at the nodes of a discontinuous element."""
    shape = values.shape[2:]
    element = basix.ufl.blocked_element(scalar, shape=shape) if shape else scalar
    known = _spaces.setdefault(mesh, {})
    if element not in known:
        known[element] = dolfinx.fem.functionspace(mesh.native, element)
    function = _function(mesh, known[element])
    function.x.array.reshape(-1, *shape)[known[element].dofmap.list[: mesh.count]] = values
    function.x.scatter_forward()
    return function


def by_cells(mesh: Mesh, values: Array) -> Function:
    """The Function that has one of `values` on each cell."""
    return _discontinuous(mesh, basix.ufl.element("DG", mesh.cell, 0), values[:, None])


def broken(space: Space, field: Array, exact_values: bool = False) -> Function:
    """A field as a discontinuous Function: its L² projection, or with `exact_values` its nearest values."""
    matrix = space.element.nearest if exact_values else space.element.projection
    values = np.moveaxis(np.tensordot(matrix, space.by_cell(field), axes=(1, 1)), 0, 1)
    return _discontinuous(space.mesh, space.element.broken, values)


def nearest_values(function: Function, space: Space) -> Array:
    """The field, of shape (N, components), that copies a Function's nearest node in each cell."""
    V = function.function_space
    distance = np.linalg.norm(space.element.points[:, None] - V.element.interpolation_points, axis=2)
    values = function.x.array.reshape(-1, V.dofmap.bs)
    return space.to_field(values[V.dofmap.list[: space.mesh.count, distance.argmin(axis=1)]])
