"""Points that lie close together: how they are grouped and ordered, and what they predict of one another."""

from typing import Any, NamedTuple

import numpy as np

from fehomog.fem.scheme.policy import State
from fehomog.support.checks import Array

_USED = 8  # neighbours in a prediction; on a plane grid they give its curvature too
_STORED = 10_000_000  # numbers that are kept of the solutions on one mesh, but three solutions at least
_MOST = 512  # solutions that are kept on one mesh
_SMOOTHING = 1e-2  # keeps the weights small, since the solutions have kinks and are not exact


def runs(points: Array, length: int) -> list[list[int]]:
    """The points in compact groups of at most `length`, in which each is followed by a near one."""
    x = points.reshape(len(points), -1) / (np.abs(points).max() or 1.0)

    def split(group: Array) -> list[list[int]]:
        if (count := -(-len(group) // length)) == 1:
            return [group[_short_path(x[group])].tolist()]
        axis = np.ptp(x[group], axis=0).round(12).argmax()
        group = group[x[group, axis].round(12).argsort(kind="stable")]
        half = len(group) * (count // 2) // count
        return split(group[:half]) + split(group[half:])

    return split(np.arange(len(x)))


def _short_path(x: Array) -> list[int]:
    path, visited = [0], np.zeros(len(x))
    while len(path) < len(x):
        visited[path[-1]] = np.inf
        path.append(int((((x - x[path[-1]]) ** 2).sum(axis=1).round(12) + visited).argmin()))
    return path


class Known(NamedTuple):
    """What is kept of a solution."""

    point: Array
    fields: Array  # w and ζ
    level: float
    slopes: Array
    defect: float
    reach: float  # the distance over which it changes by about its own size
    excess: float  # the error of the mesh that gave the answer at this point, over what is allowed
    doubt: float  # the factor on a lone solution's estimate that several meshes called for, here or nearby


class Neighbours:
    """The latest solutions on one mesh."""

    def __init__(self) -> None:
        self._known: list[Known] = []
        self._points = np.empty(0)

    def add(self, one: Known) -> None:
        """Keep a solution, in place of the oldest if there is no room."""
        room = min(_MOST, max(3, _STORED // one.fields.size))
        self._known = [*self._known[1 - room :], one]
        self._points = np.vstack([self._points.reshape(-1, len(one.point))[1 - room :], one.point])

    def nearest(self, point: Array) -> tuple[float, Known | None]:
        """The distance to the nearest solution, and that; or infinity, if it is too far to tell anything."""
        if self._known:
            squares = ((self._points - point) ** 2).sum(axis=1)
            distance, one = float(np.sqrt(squares.min())), self._known[squares.argmin()]
            if distance <= one.reach:
                return distance, one
        return np.inf, None

    def guess(self, point: Array) -> tuple[State, Array] | None:
        """(w, c) and ζ at the point, by a cubic spline through the nearest solutions."""
        distance, first = self.nearest(point)
        if first is None:
            return None
        offsets = (self._points - point) / (distance or 1.0)
        lengths = np.sqrt((offsets**2).sum(axis=1))
        index = lengths.argsort(kind="stable")[: _USED if distance else 1]
        index = index[lengths[index] < 4]
        x, lengths = offsets[index], lengths[index]
        # In this covariance constants are free, slopes are cheap, and bends cost the cube of the distance.
        apart = np.sqrt(((x[:, None] - x) ** 2).sum(axis=2))
        system = np.ones((len(x) + 1, len(x) + 1))
        system[:-1, :-1], system[-1, -1] = 1e5 * x @ x.T + apart**3 + _SMOOTHING * np.diag(lengths**2), 0
        weights = np.linalg.solve(system, np.append(lengths**3, 1))[:-1]
        if not np.abs(weights).sum() < 8:
            index, weights = index[:1], np.ones(1)
        fields: Any = sum(weight * self._known[i].fields for i, weight in zip(index, weights, strict=True))
        return State(fields[0], float(weights @ [self._known[i].level for i in index])), fields[1]
