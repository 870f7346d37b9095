"""The two-scale reconstruction of a fine-scale solution from the homogenized one."""

from typing import Any

import numpy as np

from fehomog.adapt.cell.error import CellAnswer
from fehomog.fem.scheme.potential import potential, potential_space
from fehomog.fem.spaces.probes import Located
from fehomog.geometry.locate import read_points
from fehomog.results.dirichlet import DirichletResult
from fehomog.support import checks
from fehomog.support.checks import Array
from fehomog.support.parallel import largest


class TwoScale:
    """ū(x) + ε² u^Q(x/ε) with Q = D²ū(x), and its Hessian to leading order, Q + D²u^Q(x/ε).

    It holds in the interior: it has no boundary layer. Points whose Q differ by less than the
    fraction `spacing` share one corrector, which adds about that relative error to the corrections.
    A drift, a discount and slow variables are frozen at ∇ū, ū and x, and must be as close.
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

    def _groups(self, z: Array, x: Array) -> list[Array]:
        """The points that share a corrector. The domain's size puts p, u and x in the units of Q."""
        form, u_bar = self._F.tangents.form, self._u_bar
        nodes = u_bar.fields.mesh.geometry.values.reshape(-1, form.dim).T
        size = max(largest(u_bar.comm, along) + largest(u_bar.comm, -along) for along in nodes)
        powers, groups, left = size ** np.arange(len(form.groups)), [], np.arange(len(z))
        while len(left):
            reach = self.spacing * powers * np.cumsum(form.lengths(z[left[0]]) / powers)
            near = (form.lengths(z[left] - z[left[0]]) <= reach).all(axis=1)
            near &= np.linalg.norm(x[left] - x[left[0]], axis=1) <= self.spacing * size
            groups.append(left[near])
            left = left[~near]
        return groups

    def _correct(self, points: Any, hessian: bool) -> Array:
        u_bar, F, form = self._u_bar, self._F, self._F.tangents.form
        Q = u_bar.hessian(points)
        z = F.sign * form.jets(Q, *(u_bar.gradient(points), u_bar(points)) if form.first_order else ())
        points = read_points("points", points, form.dim)
        x, y = points[:, form.slow], F.medium.cell.wrap(points / self.eps)
        groups = self._groups(z, x)

        def correct(k: int, answer: CellAnswer) -> Array:
            space, w = answer.solution.space, answer.solution.state.w
            located = Located(space.mesh, y[groups[k]], slack=0.5)
            if hessian:
                return F.sign * located.hessians(space, w)
            target = potential_space(space)
            return F.sign * located.values(target, potential(space, w, target))[:, 0]

        means = (np.array([part[group].mean(axis=0) for group in groups]) for part in (z, x))
        result = np.empty(Q.shape if hessian else len(Q))
        for group, values in zip(groups, F.solve_all(*means, correct, u_bar.comm, F.run()), strict=True):
            result[group] = values
        return result
