"""Nodes along one axis of a grid, and the schedules by which they and the degree are refined."""

from collections.abc import Iterator
from functools import cache
from itertools import count, pairwise
from math import log

import numpy as np

from fehomog.support.checks import Array

RATIO = 0.25  # of one layer to the next, toward a corner
_MOST_NODES = 2**16  # along an axis, that narrow features may ask for
_SMALLEST = 1e-11  # cell, relative to the period


def graded_schedule(one_degree: bool, dim: int = 2) -> Iterator[tuple[int, int, int]]:
    """Degree, layers at each corner, and cells in the outermost layer.

    The three rise together: with any one of them held, the values settle on a wrong limit. A step
    multiplies the unknowns by two or three, so in 3D it changes only one of them.
    """
    if one_degree:
        yield from ((2, 1 + step, 2 ** (1 + step)) for step in count())
    yield from ((1, 1, 1), (2, 1, 1))
    if dim == 3:
        yield from ((2, 2, 1), (3, 2, 1), (3, 3, 1), (4, 3, 1), (4, 4, 1), (5, 4, 2))
    else:
        yield from ((3, 2, 1), (4, 3, 1), (4, 4, 2), (5, 5, 2))
    yield 5, 6 - (dim == 3), 3
    for step in count():
        yield 5, 7 + 2 * step, round(5 * 1.5**step)


def smooth_schedule(one_degree: bool) -> Iterator[tuple[int, int]]:
    """Degree, and cells a side. The degree stops rising because kinks of the policy want smaller cells."""
    if one_degree:
        yield from ((2, 4 * 2**step) for step in count())
    yield from ((2, 4), (3, 4), (4, 4), (4, 6), (5, 8))
    for step in count():
        yield 5, 2 * round(6 * 1.5**step)


def even_nodes(breaks: Array, n: int, every: bool = False) -> Array:
    """Nodes on [0, 1] that include `breaks`, 1/n apart or closer. With `every`, short pieces follow n too."""
    edges = np.union1d(breaks, [0.0, 1.0])
    lengths = np.maximum(np.diff(edges), 1 / 4 if every else 0)
    return divided(edges, np.ceil(n * lengths - 1e-6).clip(1).astype(int))


def with_planes(nodes: Array, planes: Array) -> Array:
    """Nodes on [0, 1] that include `planes`. Each replaces any node that is within round-off of it."""
    planes = np.union1d(planes, [0.0, 1.0])
    after = np.searchsorted(planes, nodes).clip(1, len(planes) - 1)
    return np.union1d(nodes[np.minimum(nodes - planes[after - 1], planes[after] - nodes) > 1e-14], planes)


def narrowed_nodes(nodes: Array, low: Array, high: Array, width: Array, parts: float = 1) -> Array:
    """Periodic nodes on [0, 1], halved until they are `width` apart from each `low` to its `high`.

    Away from there the cells widen about fourfold from one to the next. All are `parts` times narrower.
    """
    while len(nodes) < _MOST_NODES:
        lengths, middles = np.diff(nodes), (nodes[:-1] + nodes[1:]) / 2
        apart = np.abs((middles[:, None] - (low + high) / 2 + 0.5) % 1 - 0.5)
        gaps = (apart - (lengths[:, None] + high - low) / 2).clip(0)
        wide = (
            lengths
            > 1.001 * (np.maximum(width, parts * _SMALLEST) + 3 * gaps).min(axis=1, initial=np.inf) / parts
        )
        if not wide.any():
            break
        nodes = np.union1d(nodes, middles[wide])
    return nodes


def divided(edges: Array, parts: Array | int) -> Array:
    """Each interval between `edges`, cut into its number of equal `parts`."""
    ends = np.append(0, np.cumsum(np.broadcast_to(parts, len(edges) - 1)))
    return np.interp(np.arange(ends[-1] + 1), ends, edges)


def graded_nodes(breaks: Array, layers: int, parts: int) -> Array:
    """Nodes on [0, 1] that close in geometrically on each of the `breaks`, from both sides."""
    ends = np.append(breaks, breaks[0] + 1)
    shortest = max(np.diff(ends).min(), 1 / 64 / len(breaks))
    nodes = []
    for start, stop in pairwise(ends):
        half = (stop - start) / 2
        depth = layers + max(0, round(log(2 * half / shortest, 1 / RATIO)))
        depth = max(0, min(depth, int(log(_SMALLEST / half, RATIO))))
        offsets = half * _layers(depth, parts)
        nodes += [start + offsets[:-1], stop - offsets[1:]]
    x = np.sort(np.concatenate(nodes) % 1)
    # The cell's own face is a node, and takes the place of any that is close to it.
    close = 1e-3 * (x[0] + 1 - x[-1])
    return np.concatenate([[0.0], x[(x > close) & (x < 1 - close)], [1.0]])


@cache
def _layers(depth: int, parts: int) -> Array:
    """Nodes on [0, 1] that close in on 0. Inner layers matter less, and are cut into fewer cells."""
    powers = np.arange(depth, -1, -1)
    return divided(np.append(0, RATIO**powers), np.round(parts * 0.6**powers).clip(1).astype(int))
