"""Linear solves with the Jacobian of one policy."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fehomog.fem.linear.diagonal import DiagonalLaplacian
from fehomog.fem.linear.krylov import MAX_ITERATIONS, Krylov, failure_of
from fehomog.fem.linear.laplacian import Laplacian
from fehomog.fem.linear.petsc import configured, constrain, direct, project
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import total

_RESCUE_LIMIT = {1: np.inf, 2: 70_000, 3: 15_000}  # unknowns, up to which LU takes over from GMRES


class JacobianSolver:
    """Solves with J, the matrix of (B:Dw, div z) + (rot w, rot z).

    By default J is never formed. It is assembled from the UFL form if the user chooses a
    preconditioner for it, or if GMRES fails on a problem that is small enough for LU.
    """

    def __init__(self, space: Space, laplacian: Laplacian, free: Array | None, options: Options) -> None:
        self._space, self._free, self._options = space, free, options
        self._krylov = Krylov(space, laplacian, options)
        self._assemble = any(key.startswith("pc_") for key in options) or options.get("ksp_type") == "preonly"
        self._assembler: Any = None
        self._energy = isinstance(laplacian, DiagonalLaplacian)

    @property
    def iterations(self) -> int:
        """GMRES steps so far."""
        return self._krylov.iterations

    @property
    def known_residual(self) -> float | None:
        """The last solve's residual in the dual norm of H¹, if that is the norm that GMRES worked in."""
        trusted = self._energy and not self._assemble and not self._options
        return self._krylov.residual if trusted else None

    def solve(
        self,
        B: Array,
        rhs: Array,
        left: Array,
        rtol: float,
        border: Array | None = None,
        transpose: bool = False,
    ) -> tuple[Array, str | None]:
        """Solve J x - border ∫B:Dx = rhs, or Jᵀx = rhs. `left` is the Laplacian's `left(rhs)`."""
        space = self._space

        def action(x: Array) -> Array:
            result, part = space.apply(x, B, None, transpose)
            if border is not None:
                result -= total(space.comm, part) * border
            return result

        if not self._assemble:
            x, failure = self._krylov.solve(action, left, rtol)
            if not failure or self._options or space.dofs > _RESCUE_LIMIT[space.dim]:
                return x, failure
            self._assemble = True
        (x, *rest), failure = self._assembled(B, [rhs] if border is None else [rhs, border], transpose)
        if rest and not failure:  # Sherman and Morrison
            of_x, of_border = (total(space.comm, space.apply(v, B, None)[1]) for v in (x, rest[0]))
            x += rest[0] * of_x / (1 - of_border)
        return x, failure

    def _assembled(self, B: Array, sides: list[Array], transpose: bool) -> tuple[list[Array], str | None]:
        from fehomog.fem import forms
        from fehomog.fem.spaces import assembly

        space = self._space
        self._assembler = self._assembler or assembly.Assembler(space, forms.jacobian)
        matrix = self._assembler.assemble(B)
        matrix = constrain(matrix.transpose() if transpose else matrix, space, self._free)
        x, b = matrix.createVecs()
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol=1e-10, atol=0.0, max_it=MAX_ITERATIONS)
        default = {} if "pc_type" in self._options else {"ksp_type": "preonly", **direct(space, "lu")}
        solutions, failure = [], None
        try:
            with configured(ksp, {**default, **self._options}):
                for side in sides:
                    b.array_w[:] = project(self._free, side).ravel()
                    ksp.solve(b, x)
                    failure = failure or failure_of(ksp)
                    solution = np.nan_to_num(x.array_r, posinf=0.0, neginf=0.0).reshape(side.shape)
                    solutions.append(project(self._free, solution))
        finally:
            for part in (ksp, matrix, x, b):
                part.destroy()
        return solutions, failure

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self._krylov.close()
