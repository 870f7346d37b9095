"""Krylov methods on an operator that is given as a function: our GMRES, or the one that the user chose."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from fehomog.fem.linear.gmres import gmres
from fehomog.fem.linear.petsc import configured
from fehomog.fem.linear.preconditioner import Laplacian
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import checkpoint

MAX_ITERATIONS = 400
_RESTART = (20, 100)  # steps in a cycle: strong anisotropy gains up to the most
_BASIS = 500e6  # bytes, which set the steps between these

type Action = Callable[[Array], Array]


class Krylov:
    """Solves between the factors of `laplacian`. With `options`, PETSc does.

    Attributes:
        residual: Of the last solve, in the norm of `laplacian`, if it is known.
    """

    def __init__(self, space: Space, laplacian: Laplacian, options: Options) -> None:
        self._space, self._laplacian, self._options = space, laplacian, options
        self._basis: Array | None = None
        self.iterations = 0
        self.residual: float | None = None

    def solve(self, action: Action, left: Array, rtol: float) -> tuple[Array, str | None]:
        """Solve action(x) = r, given `left(r)`. Returns x, and why it failed if it did."""
        laplacian = self._laplacian
        if self._options or not laplacian.symmetric:
            return self._by_petsc(action, left, rtol)
        noise, length = laplacian.fastest().noise, laplacian.length(left)
        x, failure = self._by_gmres(action, left, length, rtol)
        # Single precision gives a few digits at a time. The residual that it starts from is in double.
        target, before = rtol * length, np.inf
        while not failure and rtol < noise and length < before / 2:
            rest = left - laplacian.left(action(x))
            before, length = length, laplacian.length(rest)
            self.residual = length
            if length <= target:
                break
            change, failure = self._by_gmres(action, rest, length, rtol := target / length)
            x += change
        return x, failure

    def _by_gmres(self, action: Action, left: Array, length: float, rtol: float) -> tuple[Array, str | None]:
        laplacian, fast = self._laplacian, self._laplacian.fastest()
        self.residual = length
        if not 0 < length < np.inf:
            return laplacian.right(np.zeros(len(left))), "the residual is not finite" if length else None
        if self._basis is None:
            vector = self._space.dofs * np.dtype(fast.dtype).itemsize * laplacian.copies
            self._basis = np.empty((int(np.clip(_BASIS / vector, *_RESTART)) + 1, len(left)), fast.dtype)
        np.divide(left, length, out=self._basis[0])
        rtol = max(rtol, fast.noise)
        y, residual, steps = gmres(
            self._space.comm, fast.between(action), self._basis, laplacian.size, rtol, MAX_ITERATIONS
        )
        self.iterations += steps
        self.residual = length * float(np.hypot(residual, fast.noise))
        y *= length
        why = "DIVERGED_MAX_IT" if steps >= MAX_ITERATIONS else "DIVERGED_BREAKDOWN"
        return laplacian.right(y), None if residual <= rtol else _stopped(why, steps)

    def _by_petsc(self, action: Action, left: Array, rtol: float) -> tuple[Array, str | None]:
        comm, laplacian = self._space.comm, self._laplacian

        def product(y: Array) -> Array:
            checkpoint(comm)
            return laplacian.left(action(laplacian.right(y)))[: laplacian.size]

        shell, size = _Shell(product), (laplacian.size, PETSc.DECIDE)
        with ExitStack() as stack:
            matrix, ksp = PETSc.Mat().createPython((size, size), shell, comm=comm), PETSc.KSP().create(comm)
            x, b = matrix.createVecs()
            for part in (matrix, x, b, ksp):
                stack.callback(part.destroy)
            ksp.setOperators(matrix)
            ksp.getPC().setType("none")
            ksp.setType("gmres")
            ksp.setTolerances(rtol=rtol, atol=0.0, max_it=MAX_ITERATIONS)
            b.array_w[:] = left[: laplacian.size]
            with configured(ksp, self._options):
                ksp.solve(b, x)
                if shell.error:
                    raise shell.error
            self.iterations += ksp.getIterationNumber()
            self.residual = None
            return laplacian.right(x.array_r), failure_of(ksp)

    def close(self) -> None:
        """Free the basis."""
        self._basis = None


class _Shell:
    """An exception would come out of PETSc as its error 101. So it is kept, and NaNs stop the solver."""

    def __init__(self, product: Action) -> None:
        self._product = product
        self.error: BaseException | None = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array_w[:] = np.nan if self.error else self._product(x.array_r)
        except BaseException as error:
            self.error, y.array_w[:] = error, np.nan


def _stopped(why: object, steps: int) -> str:
    return f"the linear solver stopped with {why} after {steps} iterations"


def failure_of(ksp: PETSc.KSP) -> str | None:
    """Why the last solve failed, if it did."""
    code = ksp.getConvergedReason()
    if code > 0:
        return None
    name = next((name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code), code)
    return _stopped(name, ksp.getIterationNumber())
