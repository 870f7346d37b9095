"""Lagrange elements with their quadrature, on the reference cell."""

from functools import cache, cached_property
from itertools import product

import basix
import basix.ufl
import numpy as np

from fehomog.support.checks import Array

TENSOR_CELLS = ("interval", "quadrilateral", "hexahedron")
SIMPLICES = ("interval", "triangle", "tetrahedron")


class Element:
    """Continuous Lagrange of one degree, and the quadrature rule that the scheme uses with it."""

    def __init__(self, cell: str, degree: int, curved: bool) -> None:
        self.cell, self.degree = cell, degree
        self.cell_type = basix.CellType[cell]
        self.ufl = basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.gll_warped)
        self.nodes: Array = self.ufl.basix_element.points
        least = max(
            2 * degree, 4 * (curved and cell in ("tetrahedron", "hexahedron"))
        )  # enough for a curved cell's volume
        # Norms and measures need positive weights, which some of the rules for tetrahedra lack.
        rules = (basix.make_quadrature(self.cell_type, order) for order in range(least, least + 4))
        self.points, self.weights = next(rule for rule in rules if rule[1].min() > 0)
        self.values, self.gradients = tabulate(self.ufl.basix_element, self.points)

    @cached_property
    def line(self) -> Array:
        """The nodes along one edge, ascending."""
        return np.sort(element("interval", self.degree).nodes[:, 0])

    @cached_property
    def offsets(self) -> Array:
        """For a tensor cell, each node's place in `line` along each axis."""
        return np.abs(self.nodes[:, :, None] - self.line).argmin(axis=2)

    @cached_property
    def broken(self) -> basix.ufl._ElementBase:
        """The discontinuous element for fields that are known at the quadrature points.

        On tensor cells its nodes are those very points.
        """
        variant = basix.LagrangeVariant["gl_warped" if self.cell in TENSOR_CELLS else "gl_centroid"]
        return basix.ufl.element("Lagrange", self.cell, self.degree, variant, discontinuous=True)

    @cached_property
    def projection(self) -> Array:
        """The L² projection from quadrature points to `broken`, as a matrix (nodes, points)."""
        values = tabulate(self.broken.basix_element, self.points)[0]
        weighted = values.T * self.weights
        return np.linalg.solve(weighted @ values, weighted)

    @cached_property
    def nearest(self) -> Array:
        """Like `projection`, but each node copies its nearest point, so no new values arise."""
        distance = np.linalg.norm(self.broken.basix_element.points[:, None] - self.points, axis=2)
        return np.eye(len(self.points))[distance.argmin(axis=1)]


@cache
def element(cell: str, degree: int, curved: bool = False) -> Element:
    """The one `Element` of this cell type and degree."""
    return Element(cell, degree, curved)


def tabulate(basis: basix.finite_element.FiniteElement, points: Array) -> tuple[Array, Array]:
    """Values (point, node) and gradients (point, node, dim) of a scalar element."""
    if len(points) == 0:
        return np.empty((0, basis.dim)), np.empty((0, basis.dim, points.shape[1]))
    table = basis.tabulate(1, np.ascontiguousarray(points))[..., 0]
    return table[0], np.ascontiguousarray(table[1:].transpose(1, 2, 0))


def corners(dim: int) -> Array:
    """The vertices of the unit cube, in Basix's order."""
    return np.array(list(product((0, 1), repeat=dim)))[:, ::-1]
