"""The two-scale reconstruction of a fine-scale solution from the homogenized one."""

from typing import Any

import numpy as np

from fehomog.fem.scheme.potential import potential, potential_space
from fehomog.fem.spaces.probes import Located
from fehomog.geometry.locate import read_points
from fehomog.results.dirichlet import DirichletResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.errors import ConvergenceError
from fehomog.support.parallel import spread


class TwoScale:
    """ū(x) + ε² u^Q(x/ε) with Q = D²ū(x), and its Hessian to leading order, Q + D²u^Q(x/ε).

    It holds in the interior: it has no boundary layer. Points whose Q differ by less than the
    fraction `spacing` share one corrector, which adds about that relative error to the corrections.
    Its methods are collective, with the same points on every rank.
    """

    def __init__(self, u_bar: DirichletResult, F: Any, eps: float, spacing: float) -> None:
        self._u_bar, self._F = u_bar, F
        self.eps, self.spacing = checks.positive("eps", eps), checks.positive("spacing", spacing)

    def __call__(self, points: Any) -> Array:
        """The reconstruction at points of shape (N, d)."""
        return self._u_bar(points) + self.eps**2 * self._correct(points, hessian=False)

    def hessian(self, points: Any) -> Array:
        """The fine-scale Hessian at points, with shape (N, d, d)."""
        return self._u_bar.hessian(points) + self._correct(points, hessian=True)

    def _correct(self, points: Any, hessian: bool) -> Array:
        Q, solver, sign = self._u_bar.hessian(points), self._F.solver, self._F.sign
        y = solver.medium.cell.wrap(read_points("points", points, solver.medium.dim) / self.eps)
        groups, left = [], np.arange(len(Q))
        while len(left):
            near = np.linalg.norm(Q[left] - Q[left[0]], axis=(1, 2)) <= self.spacing * np.linalg.norm(
                Q[left[0]]
            )
            groups.append(left[near])
            left = left[~near]

        def correct(group: Array) -> Array:
            answer = solver.solve(sign * Q[group].mean(axis=0), polish=False)
            if answer.reason:
                raise ConvergenceError(
                    f"a cell problem of the reconstruction is not converged: {answer.reason}"
                )
            space, w = answer.solution.space, answer.solution.state.w
            located = Located(space.mesh, y[group], slack=0.5)
            if hessian:
                return sign * located.hessians(space, w)
            target = potential_space(space)
            return sign * located.values(target, potential(space, w, target))[:, 0]

        result = np.empty(Q.shape if hessian else len(Q))
        for group, values in zip(groups, spread(self._u_bar.comm, correct, groups), strict=True):
            result[group] = values
        return result
