"""Linear solves with the Jacobian of one policy."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from fehomog.fem.linear.gmres import subtract
from fehomog.fem.linear.krylov import Action, Krylov
from fehomog.fem.linear.petsc import constrain
from fehomog.fem.linear.preconditioner import Laplacian
from fehomog.fem.scheme.assembled import Inverse
from fehomog.fem.scheme.lower import Lower
from fehomog.fem.spaces.kernel import Symmetric
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.options import Options
from fehomog.support.parallel import total

_RESCUE_LIMIT = {1: np.inf, 2: 70_000, 3: 15_000}  # unknowns, up to which LU takes over from GMRES
_DRIFT_LIMIT = {1: np.inf, 2: 600_000, 3: 70_000}  # the same against a drift: the factors fill about 2 GB
_DOMINANT = {1: 8, 2: 8, 3: 150}  # Péclet number, from which LU is faster than GMRES with the Laplacian
_MOVED = 4.0  # Péclet number of a change of the drift, past which the factors are of little use
_GAIN = 0.2  # on the residual in one full run of GMRES, so that about fifteen runs are the most
_STALE = 20  # GMRES steps with an earlier policy's factors, which cost about as much as new ones
_SHIFT = 1e-4  # against the Laplacian's least eigenvalue, 39; it picks the solution of mean zero


class JacobianSolver:
    """Solves with J, the matrix of (B:Dw + β·w, div z) + (rot w, rot z).

    By default J is never formed. It is assembled from the UFL form if the user chooses a
    preconditioner for it, and for LU if the drift dominates or GMRES fails on a small problem.
    """

    def __init__(self, space: Space, laplacian: Laplacian, free: Array | None, options: Options) -> None:
        self._space, self._free, self._options = space, free, options
        self._assemble = any(key.startswith("pc_") for key in options) or options.get("ksp_type") == "preonly"
        self._krylov = Krylov(space, laplacian, {} if self._assemble else options)
        self._laplacian = laplacian
        self._assemblers: dict[Any, Any] = {}
        self._kept: tuple[Inverse, Array | float] | None = None  # with the drift that it is for

    @property
    def iterations(self) -> int:
        """GMRES steps so far."""
        return self._krylov.iterations

    @property
    def known_residual(self) -> float | None:
        """The last solve's residual in the dual norm of H¹, if that is the norm that GMRES worked in."""
        return None if self._assemble else self._krylov.residual

    def solve(
        self,
        B: Symmetric,
        rhs: Array,
        left: Array,
        rtol: float,
        border: Array | None = None,
        transpose: bool = False,
        lower: Lower | None = None,
        extra: Action | None = None,
    ) -> tuple[Array, str | None]:
        """Solve J x - border ∫(B:Dx + β·x) + extra(x) = rhs, or Jᵀx = rhs.

        `left` is the Laplacian's `left(rhs)`. With `lower` on a torus, x is yet to be centred.
        """
        space = self._space

        def action(x: Array, plain: Callable[[Array], tuple[Array, float]] | None = None) -> Array:
            if lower and not transpose:
                result, part = lower.apply(x, B)
            else:
                result, part = plain(x) if plain else space.apply(x, B, None, transpose)
            if lower and transpose:
                result = lower.tested(result + lower.transposed(x))
            if border is not None:
                subtract(result, total(space.comm, part), border)
            return result + extra(x) if extra else result

        small = not self._options and space.dofs <= (_DRIFT_LIMIT if lower else _RESCUE_LIMIT)[space.dim]
        self._assemble = self._assemble or bool(small and lower and lower.peclet() > _DOMINANT[space.dim])
        if not self._assemble:
            with space.jacobian(B, transpose) as plain:
                x, failure = self._krylov.solve(lambda x: action(x, plain), left, rtol)
            if failure and lower and not self._options and (space.dim == 3 or not small):
                x, failure = self._persisted(action, rhs, x, rtol * self._laplacian.length(left), failure)
            if not failure or not small:
                return x, failure
            self._assemble = True
        if lower or extra:
            return self._preconditioned(action, B, left, rtol, transpose, lower)
        with closing(Inverse(space, self._matrix(B, None, transpose), self._free, self._options)) as inverse:
            x, spread = inverse.solve(rhs), None if border is None else inverse.solve(border)
        if spread is not None and not inverse.failure:  # Sherman and Morrison
            of_x, of_border = (total(space.comm, space.apply(v, B, None)[1]) for v in (x, spread))
            x += spread * of_x / (1 - of_border)
        return x, inverse.failure

    def _persisted(
        self, action: Action, rhs: Array, x: Array, target: float, failure: str | None
    ) -> tuple[Array, str | None]:
        """Against a drift GMRES is slow but steady. Where LU is dear, it goes on for as long as it gains."""
        laplacian = self._laplacian
        last = laplacian.length(laplacian.left(rhs))
        while failure:
            left = laplacian.left(rhs - action(x))
            if not 0 < (length := laplacian.length(left)) < _GAIN * last:
                break
            step, failure = self._krylov.solve(action, left, min(target / length, 0.5))
            x, last = x + step, length
        return x, failure

    def _preconditioned(
        self, action: Action, B: Symmetric, left: Array, rtol: float, transpose: bool, lower: Lower | None
    ) -> tuple[Array, str | None]:
        """GMRES on J K⁻¹L, which is close to the Laplacian L, for an assembled K that is close to J."""
        space, before = self._space, self.iterations
        if self._kept and lower and lower.peclet(self._kept[1]) > _MOVED:
            self._forget()
        fresh = self._kept is None
        options = self._options and {"ksp_type": "preonly", **self._options}
        self._kept = self._kept or (
            Inverse(space, self._matrix(B, lower, False), self._free, options),
            lower.drift.copy() if lower else 0.0,
        )
        inverse = self._kept[0]

        def lifted(y: Array) -> Array:
            x = inverse.solve(space.apply(y, None, space.divergence(y))[0], transpose)
            return lower.centred(x) if lower else x

        y, failure = self._krylov.solve(lambda y: action(lifted(y)), left, rtol)
        x, failure = lifted(y), inverse.failure or failure
        if failure or (self.iterations - before > _STALE and not fresh):
            self._forget()
        if failure and not fresh:
            return self._preconditioned(action, B, left, rtol, transpose, lower)
        return x, failure

    def _matrix(self, B: Symmetric, lower: Lower | None, transpose: bool) -> PETSc.Mat:
        """J, made regular."""
        from fehomog.fem import forms
        from fehomog.fem.spaces import assembly

        form = forms.transport if lower else forms.jacobian
        if form not in self._assemblers:
            self._assemblers[form] = assembly.Assembler(self._space, form)
        if lower and lower.torus:
            return self._assemblers[form].assemble(B, lower.drift, np.full(len(B), _SHIFT / lower.length**2))
        matrix = self._assemblers[form].assemble(B, *((lower.drift, lower.discount) if lower else ()))
        return constrain(matrix.transpose() if transpose else matrix, self._space, self._free)

    def _forget(self) -> None:
        if self._kept:
            self._kept[0].close()
        self._kept = None

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self._forget()
        self._krylov.close()
