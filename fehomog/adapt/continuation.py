"""Cell problems at neighbouring Q, each started from those before."""

from collections import deque

import numpy as np

from fehomog.adapt.cell import CellSolver
from fehomog.adapt.cell_error import CellAnswer
from fehomog.fem.scheme.policy import State
from fehomog.fem.scheme.solution import Solution
from fehomog.fem.spaces.transfer import transfer
from fehomog.support.checks import Array

_MEMORY = 3
_SEARCH = 4096  # points that are put in order together


def short_path(Q: Array) -> list[int]:
    """An order of the matrices in which each is followed by a near one."""
    path: list[int] = []
    for start in range(0, len(Q), _SEARCH):
        x = Q[start : start + _SEARCH].reshape(-1, Q[0].size)
        visited, here = np.zeros(len(x)), 0
        x = x / (np.abs(x).max() or 1.0)
        for _ in x:
            path.append(start + here)
            visited[here] = np.inf
            here = int((((x - x[here]) ** 2).sum(axis=1).round(12) + visited).argmin())
    return path


class Continuation:
    """Guesses each mesh's solution by extrapolating the last few in Q."""

    def __init__(self, solver: CellSolver) -> None:
        self._solver = solver
        self._recent: dict[int, deque[Solution]] = {}
        self._guessed: tuple[State, Array] | None = None

    def solve(self, Q: Array) -> CellAnswer:
        """F̄(Q), without the polish that fields need."""
        answer = self._solver.solve(Q, lambda index, coarse: self._corrected(index, Q, coarse), polish=False)
        if any(solution.failure for solution in answer.history) and self._recent:
            answer = self._solver.solve(Q, polish=False)
        for index, solution in enumerate(answer.history):
            if solution.sound:
                self._recent.setdefault(index, deque(maxlen=_MEMORY)).append(solution)
        return answer

    def _corrected(self, index: int, Q: Array, coarse: Solution | None) -> tuple[State, Array] | None:
        """The extrapolation, corrected by how far it was off on the mesh before."""
        before, guess = self._guessed, self._guess(index, Q)
        self._guessed = guess
        if guess is None or before is None or coarse is None or not coarse.sound:
            return guess
        missed = np.hstack([coarse.state.w - before[0].w, coarse.measure.zeta - before[1]])
        if (moved := transfer(coarse.space, self._solver.problem(index).space, missed)) is None:
            return guess
        w, zeta = np.hsplit(moved, 2)
        return State(guess[0].w + w, guess[0].level + coarse.value - before[0].level), guess[1] + zeta

    def _guess(self, index: int, Q: Array) -> tuple[State, Array] | None:
        if index not in self._recent:
            return None
        *older, last = self._recent[index]
        if np.linalg.norm(Q - last.Q) > 0.5 * np.linalg.norm(Q):
            return None
        steps = np.array([(solution.Q - last.Q).ravel() for solution in older]).reshape(len(older), Q.size)
        weights = np.linalg.lstsq(steps.T, (Q - last.Q).ravel(), rcond=1e-3)[0] if older else np.empty(0)
        if np.abs(weights).sum() > 5:
            weights[:] = 0
        w, zeta = last.state.w, last.measure.zeta
        for weight, solution in zip(weights, older, strict=True):
            w = w + weight * (solution.state.w - last.state.w)
            zeta = zeta + weight * (solution.measure.zeta - last.measure.zeta)
        level = last.value + float(np.vdot(last.measure.A, Q - last.Q))
        return State(w, level), zeta
