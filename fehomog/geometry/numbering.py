"""Numbering what cells share: equal rows, edges and faces, coincident points."""

from itertools import combinations

import numpy as np

from fehomog.support.checks import Array


def number_rows(rows: Array) -> tuple[Array, Array]:
    """A number from 0 for each row, the same for equal rows, and the first row with each number."""
    order = np.lexsort(rows.T[::-1])
    ranked = rows[order]
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (ranked[1:] != ranked[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]


def number_entities(corners: Array, entities: list[list[int]]) -> Array:
    """Number the `entities`, lists of local vertices, of all cells. Vertices come first, in order."""
    numbers = np.empty((len(corners), len(entities)), dtype=np.int64)
    start = 0
    for size in sorted({len(entity) for entity in entities}):
        columns = [i for i, entity in enumerate(entities) if len(entity) == size]
        rows = np.sort(corners[:, [entities[i] for i in columns]], axis=2)
        found, first = number_rows(rows.reshape(-1, size))
        numbers[:, columns] = start + found.reshape(len(corners), -1)
        start += len(first)
    return numbers


def lowest_linked(count: int, a: Array, b: Array) -> Array:
    """For each of `count` items, the lowest one that the links from `a[i]` to `b[i]` join it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(coo_array((np.ones(len(a)), (a, b)), shape=(count, count)), directed=False)[
        1
    ]
    return np.unique(labels, return_index=True)[1][labels]


def spacing(groups: Array) -> Array:
    """The least distance within each group of points, given as (groups, points, dim)."""
    least = np.full(len(groups), np.inf)
    for i, j in combinations(range(groups.shape[1]), 2):
        least = np.minimum(least, np.linalg.norm(groups[:, i] - groups[:, j], axis=1))
    return least


def coincident(points: Array, groups: Array, sizes: Array) -> Array:
    """For each point, the lowest one at the same place.

    Only points listed in `groups` are compared. The tolerance is local, so that graded meshes keep
    their smallest cells: 1e-5 of the least of the `sizes` of the groups that a point is in.
    """
    from scipy.spatial import KDTree

    reach = np.full(len(points), np.inf)
    np.minimum.at(reach, groups.ravel(), np.repeat(1e-5 * sizes, groups.shape[1]))
    used = np.flatnonzero(np.isfinite(reach))
    tree = KDTree(points[used])
    close = used[tree.query(points[used], k=2)[0][:, 1] <= reach[used]]
    if not len(close):
        return np.arange(len(points))
    others = tree.query_ball_point(points[close], reach[close])
    a, b = np.repeat(close, [len(row) for row in others]), used[np.concatenate(list(others))]
    mutual = np.linalg.norm(points[a] - points[b], axis=1) <= reach[b]
    return lowest_linked(len(points), a[mutual], b[mutual])


def ragged(counts: Array) -> tuple[Array, Array]:
    """Each pair (i, j) with j < counts[i]."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def binned(first: Array, spans: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Each pair of a box and a bin that it meets, in a grid of `shape` bins that are numbered in C order.

    Along axis k, box i meets `spans[k, i]` bins from `first[k, i]` on.
    """
    boxes, rest = ragged(spans.prod(axis=0))
    bins = np.zeros_like(boxes)
    for size, start, span in zip(shape, first, spans, strict=True):
        rest, step = np.divmod(rest, span[boxes])
        bins = bins * size + start[boxes] + step
    return boxes, bins
