"""A cell problem in three dimensions.

Nothing changes but the size of Q. The operator is max(a0 A:M, (a0 + a1) A:M) on the eight cubes of
a checkerboard. Its corrector varies in all three directions, yet F̄ has a closed form.
"""

from mpi4py import MPI

import fehomog as fh
from fehomog.reference import max_linear

a0, a1 = (1, 0.5), (1.5, 2.5)
A = [[2, 0.5, 0], [0.5, 2, 0], [0, 0, 1.5]]
F = fh.MaxLinear(fh.checkerboard(*a0), fh.checkerboard(*a1), A)
Q = [[1, 0.3, 0], [0.3, -0.5, 0.2], [0, 0.2, 1]]

cell = fh.solve_cell(F, Q, tol=1e-4)
exact = max_linear(Q, a0, a1, A)

if MPI.COMM_WORLD.rank == 0:
    print(f"F̄(Q) = {cell.value:.8f} ± {cell.error_estimate:.1e}; exactly {exact.value:.8f}")
    print(f"Ā, from {cell.dofs} unknowns:\n{cell.gradient.round(6) + 0.0}")
    # In 3D the scheme is proved stable only if A is not too anisotropic. A warning says when it is.
    print(f"the Cordes margin, which should be positive, is {cell.cordes_margin:.3f}")

assert abs(cell.value - exact.value) < cell.error_estimate + 1e-12
assert abs(cell.gradient - exact.gradient).max() < 1e-6
