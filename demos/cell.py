"""The cell problem and its invariant measure.

For a matrix Q, the effective value F̄(Q) is the one constant for which

    F(Q + D²u, y) = F̄(Q)

has a periodic solution u. It is also an average of the optimal coefficients against their invariant
measure ρ. Run this as `python cell.py`, or `mpirun -n 2 python cell.py`.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fehomog as fh

# F(M, y) = tr M + b(y) λmax(M)⁺, where b is 0 or 2 on the tiles of a checkerboard.
F = fh.Pucci(a=1, b=fh.checkerboard(0, 2))
Q = np.array([[1, 0.5], [0.5, -1]])

# The mesh is refined until the error meets tol. If it cannot, this raises fh.ConvergenceError.
cell = fh.solve_cell(F, Q, tol=1e-5)


def integral(integrand: ufl.core.expr.Expr) -> float:
    """Over the cell. Each rank holds a part of it."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))


# The fields are DOLFINx Functions. ρ is a probability density, which gathers where diffusion is slow.
mass = integral(cell.measure)
share = integral(cell.measure * cell.fields["phases"])

if MPI.COMM_WORLD.rank == 0:
    print(f"F̄(Q) = {cell.value:.7f} ± {cell.error_estimate:.1e}, from {cell.dofs} unknowns")
    print(f"from the measure, Ā:Q + h̄ = {cell.dual_value:.7f}, with Ā =\n{cell.gradient}")
    print(f"ρ has mass {mass:.6f}, of which {share:.4f} lies where b = 2")

# The reference value comes from graded meshes at degrees 3 to 5, and is good to 1e-7.
assert abs(cell.value - 0.8009553) < cell.error_estimate + 1e-7
assert abs(mass - 1) < 1e-10
# Here tr A is 2 where b = 0 and 4 where b = 2, and Ā is the average of A against ρ.
assert abs(np.trace(cell.gradient) - (2 + 2 * share)) < 1e-6
