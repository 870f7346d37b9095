"""How much a solution owes to where the quadrature points happen to fall.

This is what catches what two meshes may agree on: jumps and switches of the policy inside cells,
narrow features, and aliasing.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from math import ceil
from typing import Any

import basix
import numpy as np

from fehomog.fem.spaces.element import Element, tabulate
from fehomog.fem.spaces.space import Space
from fehomog.geometry.piecewise import batches
from fehomog.support.checks import Array
from fehomog.support.parallel import together, total

_FINE_POINTS = {1: 4096, 2: 256, 3: 40}  # across the mesh, at least

type _Rule = tuple[Array, Array, tuple[Array, Array]]  # points, weights for a mean, and the basis there


def cell_means(space: Space, field: Array) -> Array:
    """The mean of a field over each cell."""
    weights = space.by_cell(space.weights)
    return np.einsum("cq,cq...->c...", weights / weights.sum(axis=1, keepdims=True), space.by_cell(field))


def cell_integrals(space: Space, field: Array) -> Array:
    """The integral of a scalar field over each cell."""
    return space.by_cell(space.weights * field).sum(axis=1)


def cell_defects(space: Space, w: Array, G: Array) -> Array:
    """‖G‖² + ‖rot w‖² on each cell."""
    Dw, pairs = space.gradient(w), combinations(range(space.dim), 2)
    return cell_integrals(space, sum(((Dw[:, i, j] - Dw[:, j, i]) ** 2 for i, j in pairs), G**2))


def cell_quadrature_errors(
    space: Space, w: Array, integrand: Callable[..., Array], columns: int = 1, with_values: bool = False
) -> Array:
    """Integrate on each cell by the scheme's rule and by a much finer one.

    `integrand(x, cells, M)` gives values at points that lie in these cells, where sym Dw is M, in
    so many `columns`. Returns the differences, with shape (cells, columns). `with_values`
    hands it w too. If that is several vectors side by side, M has their rows for each point in turn.
    """
    mesh, rule = space.mesh, space.element
    side = total(space.comm, float(mesh.count)) ** (1 / space.dim)
    count = max(2 * space.degree + 3, min(ceil(_FINE_POINTS[space.dim] / side), 200))
    count += (count - space.degree) % 2  # not the parity of the scheme's rule, which has degree + 1 points
    fine = basix.make_quadrature(rule.cell_type, 2 * count - 1, basix.QuadratureType.gauss_jacobi)
    rules = [_rule(rule, *fine), _rule(rule, rule.points, rule.weights, -1)]
    return _integrated(rules, np.arange(mesh.count), space, w, integrand, columns, with_values)


def _rule(basis: Element, points: Array, weights: Array, sign: int = 1) -> _Rule:
    return points, sign * weights / weights.sum(), tabulate(basis.ufl.basix_element, points)


@cache
def _null_rule(rule: Element) -> _Rule:
    """A rule with one point more along each axis, less the scheme's."""
    points, weights = basix.make_quadrature(
        rule.cell_type, 2 * rule.degree + 3, basix.QuadratureType.gauss_jacobi
    )
    points, weights = np.vstack([points, rule.points]), np.append(weights, -rule.weights) / weights.sum()
    return points, weights, tabulate(rule.ufl.basix_element, points)


def cell_switch_errors(chosen: Array, space: Space, *arguments: Any) -> Array:
    """Likewise, but cheaply, on the `chosen` cells: at a jump, any other rule differs by about the error."""
    return _integrated([_null_rule(space.element)], chosen, space, *arguments)


def _integrated(
    rules: list[_Rule],
    chosen: Array,
    space: Space,
    w: Array,
    integrand: Callable[..., Array],
    columns: int,
    with_values: bool,
) -> Array:
    """The sum of the `rules` on the `chosen` cells, and zero on the others."""
    sums, local = np.zeros((space.mesh.count, columns)), space.with_ghosts(w)
    with together(space.comm):
        for points, weights, tables in rules:
            for part in batches(len(chosen), 32 * len(weights)):
                cells = chosen[part]
                M, values = _on_cells(space, local, cells, points, tables)
                x = space.mesh.push(points, cells).reshape(-1, space.dim)
                found = integrand(x, cells.repeat(len(weights)), M, *[values] * with_values)
                sums[cells] += weights @ found.reshape(len(cells), -1, columns)
    return sums * space.cell_volumes()[:, None]


def cell_sliver_errors(
    slivers: tuple[Array, Array, Array, Array],
    space: Space,
    w: Array,
    integrand: Callable[..., Array],
    columns: int = 1,
    with_values: bool = False,
) -> Array:
    """Likewise, what each cell's integral would gain if its `slivers` were in their true regions.

    Those are as `Fit.slivers` gives them, for the whole mesh. `integrand` takes the regions as `phases`.
    """
    mesh, local, centre = space.mesh, space.with_ghosts(w), space.element.points.mean(axis=0, keepdims=True)
    assert mesh.refinement
    place = np.full(len(mesh.refinement.mesh), -1)
    place[mesh.index] = np.arange(mesh.count)
    cells, x, volumes, regions = (part[place[slivers[0]] >= 0] for part in slivers)
    errors, tables = np.zeros((mesh.count, columns)), tabulate(space.element.ufl.basix_element, centre)
    with together(space.comm):
        for part in batches(len(cells), 64):
            mine = place[cells[part]]
            M, values = _on_cells(space, local, mine, centre, tables)
            arguments = (x[part], mine, M, *[values] * with_values)
            gain = integrand(*arguments, phases=regions[part]) - integrand(*arguments)
            np.add.at(errors, mine, volumes[part, None] * gain.reshape(len(mine), columns))
    return errors


def cell_nudges(
    changes: Array,
    space: Space,
    w: Array,
    integrand: Callable[..., Array],
    columns: int = 1,
    with_values: bool = False,
) -> Array:
    """Likewise, what each cell's integral would gain from each of these `changes` of its centre's Hessian."""
    local, centre, cells = (
        space.with_ghosts(w),
        space.element.points.mean(axis=0, keepdims=True),
        np.arange(space.mesh.count),
    )
    gain, count = np.zeros((len(cells), len(changes), columns)), len(changes) + 1
    with together(space.comm):
        if len(cells):
            M, values = _on_cells(
                space, local, cells, centre, tabulate(space.element.ufl.basix_element, centre)
            )
            nudged = (M[:, None] + [0 * changes[0], *changes]).reshape(-1, *M.shape[1:])
            x, index, values = (part.repeat(count, 0) for part in (space.mesh.centres(), cells, values))
            found = integrand(x, index, nudged, *[values] * with_values).reshape(len(cells), count, columns)
            gain[:] = found[:, 1:] - found[:, :1]
    return gain.reshape(len(cells), len(changes) * columns) * space.cell_volumes()[:, None]


def _on_cells(
    space: Space, local: Array, cells: Array, points: Array, tables: tuple[Array, Array]
) -> tuple[Array, Array]:
    """sym Dw and w at the same reference points in each of the cells, given the basis there."""
    nodal, mesh = local[space.dofmap[cells]], space.mesh
    inverse = np.linalg.inv(mesh.jacobians(points[: 1 if mesh.affine else None], cells))
    Dw = (np.tensordot(nodal, tables[1], axes=(1, 1)).swapaxes(1, 2) @ inverse).reshape(
        -1, space.dim, space.dim
    )
    return (Dw + Dw.swapaxes(1, 2)) / 2, (tables[0] @ nodal).reshape(-1, nodal.shape[2])
