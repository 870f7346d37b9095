"""A Jacobian as a matrix, with its own solver."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from fehomog.fem.linear.krylov import MAX_ITERATIONS, failure_of
from fehomog.fem.linear.petsc import configured, direct, project
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.options import Options


class Inverse:
    """Of a regular `matrix`, which it takes over: by LU, unless `options` say otherwise."""

    def __init__(self, space: Space, matrix: PETSc.Mat, free: Array | None, options: Options) -> None:
        self._free, self._ksp = free, PETSc.KSP().create(space.comm)
        self._x, self._b = matrix.createVecs()
        self._parts = ExitStack()
        for part in (matrix, self._x, self._b, self._ksp):
            self._parts.callback(part.destroy)
        self._ksp.setOperators(matrix)
        self._ksp.setTolerances(rtol=1e-10, atol=0.0, max_it=MAX_ITERATIONS)
        default = {} if "pc_type" in options else {"ksp_type": "preonly", **direct(space, "lu")}
        self._options = {**default, **options}
        self.failure: str | None = None
        """Of the first solve that failed."""

    def solve(self, side: Array, transpose: bool = False) -> Array:
        """The solution for one right-hand side. After a failure it is zero, so that no more time is lost."""
        if self.failure:
            return np.zeros_like(side)
        self._b.array_w[:] = project(self._free, side).ravel()
        with configured(self._ksp, self._options):
            (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._b, self._x)
        self.failure = failure_of(self._ksp)
        return project(self._free, np.nan_to_num(self._x.array_r, posinf=0.0, neginf=0.0).reshape(side.shape))

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self._parts.close()
