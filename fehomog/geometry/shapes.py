"""Reference cells: their nodes in Basix's order, shape functions, facets and children."""

from functools import cache
from itertools import combinations, product

import numpy as np

from fehomog.support.checks import Array

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


class Shape:
    """A reference cell with the nodes of a first- or second-order geometry.

    `entities[i]` lists the vertices of the vertex, edge, face or cell whose centre is node i of the
    second order. The first order has the leading nodes only.
    """

    def __init__(self, cell_type: str, order: int) -> None:
        import basix

        self._cell = basix.CellType[cell_type]
        self.dim = DIMENSIONS[cell_type]
        self.vertices: Array = basix.geometry(self._cell)
        self.simplex = len(self.vertices) == self.dim + 1
        topology = basix.topology(self._cell)
        self.entities = [e for k, row in enumerate(topology) for e in row if k < 2 or not self.simplex]
        entities = self.entities if order == 2 else topology[0]
        self.nodes = np.array([self.vertices[entity].mean(axis=0) for entity in entities])
        self.centre = self.vertices.mean(axis=0)
        self.facets = np.array(topology[self.dim - 1])
        self.facet_centres = self.vertices[self.facets].mean(axis=1)
        self.facet_nodes = np.array(
            [[i for i, entity in enumerate(entities) if set(entity) <= set(f)] for f in topology[-2]]
        )
        self.normals: Array = basix.cell.facet_outward_normals(self._cell)
        self.powers = np.rint(order * self.nodes).astype(int)
        self.to_monomials = np.linalg.inv(monomials(self.nodes, self.powers))

    def values(self, X: Array) -> Array:
        """The shape functions at the reference points `X`, as (points, nodes)."""
        return monomials(X, self.powers) @ self.to_monomials

    def gradients(self, X: Array) -> Array:
        """Their derivatives, as (points, dim, nodes)."""
        return np.stack([monomials(X, self.powers, k) @ self.to_monomials for k in range(self.dim)], axis=1)

    def depth(self, X: Array) -> Array:
        """How far inside the cell the reference points lie: negative outside."""
        return depth(X, self.simplex)

    def grid(self, n: int) -> Array:
        """The points of the cell whose coordinates are multiples of 1/n."""
        X = np.array(list(product(range(n + 1), repeat=self.dim))) / n
        return X[self.depth(X) > -1e-12]

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        import basix

        return basix.make_quadrature(self._cell, degree)

    def children(self) -> Array:
        """The vertices of the children among the second-order nodes, as (splits, children, vertices).

        A tetrahedron has three splits: the k-th cuts along the line from node 4 + k to node 9 - k.
        """
        node = {tuple(entity): i for i, entity in enumerate(self.entities)}
        corners = range(len(self.vertices))
        if not self.simplex:
            place = {tuple(self.vertices[e].mean(axis=0)): i for i, e in enumerate(self.entities)}
            return np.array([[[place[tuple((a + b) / 2)] for b in self.vertices] for a in self.vertices]])
        outer = [[node[tuple(sorted({a, b}))] for b in corners] for a in corners]
        if self.dim < 3:
            return np.array([outer + [[3, 4, 5]] * (self.dim - 1)])
        splits = []
        for ends in ([4, 9], [5, 8], [6, 7]):
            ring = combinations(sorted(set(range(4, 10)) - set(ends)), 2)
            splits.append(outer + [[*ends, a, b] for a, b in ring if a + b != 13])
        return np.array(splits)


@cache
def shape(cell_type: str, order: int) -> Shape:
    return Shape(cell_type, order)


def depth(X: Array, simplex: bool) -> Array:
    """How far inside the reference simplex or cube the points lie: negative outside."""
    return np.minimum(X.min(axis=1), 1 - (X.sum(axis=1) if simplex else X.max(axis=1)))


def monomials(X: Array, powers: Array, derivative: int | None = None) -> Array:
    """The monomials with exponents `powers`, of 2 at most, or one derivative, as (points, monomials)."""
    result = np.ones((len(powers), len(X)))
    for k, x in enumerate(X.T):
        one = np.ones_like(x)
        result *= np.array([0 * one, one, 2 * x] if k == derivative else [one, x, x * x])[powers[:, k]]
    return result.T
