"""The Laplacian: the preconditioner for every policy, every Q and the adjoint."""

import numpy as np
from petsc4py import PETSc

from fehomog.fem.linear.diagonal import DiagonalLaplacian, diagonalisable
from fehomog.fem.linear.petsc import configured, constrain, direct, for_each_component, project
from fehomog.fem.linear.preconditioner import Laplacian
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import total
from fehomog.support.running import by_ufl

_DIRECT_LIMIT = {1: np.inf, 2: 50_000, 3: 8_000}  # unknowns, up to which Cholesky beats multigrid
_STRETCHED = 20  # times that on graded grids, whose thin cells multigrid copes with badly


def make_laplacian(space: Space, free: Array | None, options: Options, scalar: bool = False) -> Laplacian:
    """The best solver for the space. `free` is as in `petsc.constrain`."""
    if diagonalisable(space) and not options and not by_ufl():
        return DiagonalLaplacian(space, scalar)
    return _Assembled(space, free, options, scalar)


class _Assembled(Laplacian):
    """Cholesky, or one cycle of algebraic multigrid, on any mesh."""

    copies = 2

    def __init__(self, space: Space, free: Array | None, options: Options, scalar: bool) -> None:
        from fehomog.fem import forms  # grids never need FFCx's compiler, which is slow to import
        from fehomog.fem.spaces import assembly

        self.comm, self._free, self.symmetric = space.comm, free, not options
        self._components = 1 if scalar else space.dim
        self.size = space.owned * self._components
        # Only a boundary condition couples the components. Without one they share the scalar matrix.
        matrix = assembly.Assembler(space, forms.laplacian, scalar=True).assemble()
        # Scaled by the diagonal, the Euclidean norm gives small cells their due.
        diagonal = matrix.getDiagonal()
        self._scale = np.sqrt(diagonal.array_r[:, None])
        diagonal.destroy()
        if free is not None and not scalar:
            matrix = for_each_component(matrix, space)
        self._matrix = constrain(matrix, space, free)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._x, self._b = self._matrix.createVecs()
        limit = _DIRECT_LIMIT[space.dim] * (_STRETCHED if space.mesh.stretched else 1)
        self.exact = self.reproducible = space.dofs <= limit and "pc_type" not in options
        default = direct(space, "cholesky") if self.exact else {"pc_type": "gamg", "pc_gamg_threshold": 0.0}
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(self._matrix)
        try:
            with configured(self._ksp, {"ksp_type": "preonly", **default, **options}):
                self._ksp.setUp()
                self._solve(np.zeros(self._b.getLocalSize()))  # inner solvers read their options on first use
        except Exception:
            self.close()
            raise

    def _solve(self, values: Array) -> Array:
        self._b.array[:] = values
        self._ksp.solve(self._b, self._x)
        return self._x.array.copy()

    def left(self, residual: Array) -> Array:
        if self._free is None:
            x = np.stack([self._solve(values) for values in residual.T], axis=1)
            squares = self._scale[:, 0] ** 2
            sums = total(self.comm, np.append(squares @ x, squares.sum()))
            x -= sums[:-1] / sums[-1]
        else:
            x = self._solve(project(self._free, residual).ravel()).reshape(residual.shape)
        return np.append(project(self._free, x) * self._scale, project(self._free, residual) / self._scale)

    def right(self, y: Array) -> Array:
        return y[: self.size].reshape(-1, self._components) / self._scale

    def close(self) -> None:
        for part in (self._ksp, self._matrix, self._x, self._b):
            part.destroy()
