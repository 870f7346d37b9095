"""GMRES on an operator that is never assembled."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fehomog.fem.linear.laplacian import Laplacian
from fehomog.fem.linear.petsc import configured
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.options import Options

MAX_ITERATIONS = 400


class _Shell:
    def __init__(self) -> None:
        self.action: Callable[[Array], Array] | None = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.action
        y.array_w[:] = self.action(x.array_r)


class Krylov:
    """PETSc's GMRES on an operator that is given as a function, between the factors of `laplacian`."""

    def __init__(self, space: Space, laplacian: Laplacian, options: Options) -> None:
        self._laplacian, self._options, self._shell = laplacian, options, _Shell()
        size = (laplacian.size, PETSc.DECIDE)
        self._matrix = PETSc.Mat().createPython((size, size), self._shell, comm=space.comm)
        self._x, self._b = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.getPC().setType("none")
        self._ksp.setType("gmres")
        self.iterations = 0
        self.residual = np.inf  # as the last solve saw it

    def solve(self, action: Callable[[Array], Array], left: Array, rtol: float) -> tuple[Array, str | None]:
        """Solve action(x) = r, given `left(r)`. Returns x, and why it failed if it did."""
        laplacian = self._laplacian
        self._shell.action = lambda y: laplacian.left(action(laplacian.right(y)))
        self._b.array_w[:] = left
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=MAX_ITERATIONS)
        try:
            with configured(self._ksp, self._options):
                self._ksp.solve(self._b, self._x)
        finally:
            self._shell.action = None
        self.iterations += self._ksp.getIterationNumber()
        self.residual = self._ksp.getResidualNorm()
        return laplacian.right(self._x.array_r), failure_of(self._ksp)

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        for part in (self._ksp, self._matrix, self._x, self._b):
            part.destroy()


def failure_of(ksp: PETSc.KSP) -> str | None:
    """Why the last solve failed, if it did."""
    code = ksp.getConvergedReason()
    if code > 0:
        return None
    name = next((name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code), code)
    return f"the linear solver stopped with {name} after {ksp.getIterationNumber()} iterations"
