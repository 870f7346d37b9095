"""The Laplacian: the preconditioner for every policy, every Q and the adjoint."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from fehomog.fem.compiled.library import library
from fehomog.fem.linear.cholesky import CholeskyLaplacian
from fehomog.fem.linear.diagonal import DiagonalLaplacian, diagonalisable
from fehomog.fem.linear.multigrid import MultigridLaplacian, coarse_free
from fehomog.fem.linear.petsc import configured, constrain, direct, for_each_component, project
from fehomog.fem.linear.preconditioner import Laplacian
from fehomog.fem.linear.voxels import VoxelLaplacian, is_image
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.options import LAPLACIAN, Options
from fehomog.support.parallel import total
from fehomog.support.running import by_ufl

_FACTOR_LIMIT = {1: np.inf, 2: 700_000, 3: 10_000}  # nodes for each degree, up to which Cholesky is best
_THIN = 5  # times that on layers of thin tetrahedra, which cause little fill, and slow multigrid down
_SHARED_LIMIT = 6000  # unknowns between the ranks, whose dense matrix each of them factors
_DIRECT_LIMIT = {1: np.inf, 2: 50_000, 3: 8_000}  # unknowns, up to which PETSc's beats GAMG
_STRETCHED = 20  # times that on graded grids, whose thin cells multigrid copes with badly


def make_laplacian(space: Space, free: Array | None, options: Options, scalar: bool = False) -> Laplacian:
    """The best solver for the space. `free` is as in `petsc.constrain`."""
    comm = space.comm
    if options or by_ufl():
        return _Assembled(space, free, options, scalar)
    if is_image(space) and (code := library(comm, "recurrence", REAL=8)):
        return VoxelLaplacian(space, scalar, code)
    if diagonalisable(space):
        return DiagonalLaplacian(space, scalar)
    if code := library(comm, "cholesky"):
        coupled = 1 if free is None else free.shape[1]
        limit = _FACTOR_LIMIT[space.dim] * max(space.degree, 5 if space.mesh.stretched else 2)
        limit *= _THIN if space.mesh.refinement and space.mesh.refinement.layered else 1
        small = space.ghosts.total * coupled**0.5 <= limit
        if small and total(comm, len(np.unique(space.ghosts.lent))) * coupled <= _SHARED_LIMIT:
            with suppress(np.linalg.LinAlgError):
                return CholeskyLaplacian(space, free, scalar, code)
        elif space.degree > 1 and not (space.mesh.stretched and space.dofs <= _direct_limit(space, free)):
            linear = Space(space.mesh, 1, space.measure)
            coarse = make_laplacian(linear, coarse_free(space, linear, free), {}, scalar)
            return MultigridLaplacian(space, free, scalar, linear, coarse)
    return _Assembled(space, free, options, scalar)


def _direct_limit(space: Space, free: Array | None) -> float:
    made, coupled = space.mesh.refinement, free is not None and free.shape[1] == 3
    # Cells that were only bisected are small but not thin, and three coupled components fill the factors.
    bisected = coupled and made is not None and not made.layered
    return _DIRECT_LIMIT[space.dim] * (_STRETCHED if space.mesh.stretched and not bisected else 1)


class _Assembled(Laplacian):
    """The matrix of the UFL form in PETSc: Cholesky, or one cycle of algebraic multigrid."""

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
        self.exact = self.reproducible = space.dofs <= _direct_limit(space, free) and "pc_type" not in options
        default = direct(space, "cholesky") if self.exact else {"pc_type": "gamg", "pc_gamg_threshold": 0.0}
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOperators(self._matrix)
        try:
            with configured(self._ksp, {"ksp_type": "preonly", **default, **options}, LAPLACIAN):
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
