"""F̄ over a grid of eigenvalues.

A sweep reuses meshes and neighbouring solutions, and spreads its points over the ranks. Given
`out="some/directory"`, it writes each point as it goes, and resumes if it was killed.
"""

from mpi4py import MPI

import numpy as np

import fehomog as fh
from fehomog.reference import pucci_stripes

F = fh.Pucci(a=1, b=fh.stripes(0, 2))

# The matrices Rᵀ diag(λ1, λ2) R, for a rotation R by the angle. A list of matrices works too.
eigenvalues = np.linspace(-2, 2, 9)
grid = fh.eigenvalue_grid(eigenvalues, eigenvalues, angle=np.pi / 6)
result = fh.sweep(F, grid, tol=1e-8)

# On stripes there is a closed form to compare with.
exact = np.reshape([pucci_stripes(Q, b=2).value for Q in grid.matrices()], grid.shape)
error = np.abs(result.values - exact).max()

if MPI.COMM_WORLD.rank == 0:
    print(
        f"F̄, with λ1 down and λ2 across:\n{np.array2string(result.values, precision=3, suppress_small=True)}"
    )
    # This operator is positively homogeneous, so one solve serves a whole ray of Q.
    print(f"{len(result.points)} points from {result.solves} solves; the largest error is {error:.1e}")
    print(f"Ā at the first point:\n{result.points[0].gradient.round(6) + 0.0}")

assert error < 1e-10
