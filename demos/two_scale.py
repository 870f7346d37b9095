"""The ε-problem against the homogenized one.

As ε → 0, the solution of F(D²u, x/ε) = f tends to the solution ū of F̄(D²ū) = f. Its Hessian does not:
that keeps oscillating. The two-scale reconstruction ū + ε² u^Q(x/ε), at Q = D²ū, puts the
oscillation back without solving on a fine mesh.
"""

from mpi4py import MPI

import numpy as np

import fehomog as fh

F = fh.Pucci(a=1, b=fh.stripes(0, 2))
eps = 1 / 8


def g(x: np.ndarray) -> np.ndarray:
    """The boundary values. F̄(I) = 3 on these stripes, so for f = 3 this is ū itself."""
    return (x[0] ** 2 + x[1] ** 2) / 2


u_eps = fh.solve_dirichlet(F, domain="box", f=3, g=g, eps=eps, n=8)
# homogenize gives an operator that solves cell problems as they are needed.
u_bar = fh.solve_dirichlet(fh.homogenize(F), domain="box", f=3, g=g)
rebuilt = u_bar.two_scale(eps)

# Solutions are callable, with the same points on every rank. These cross two periods, away from
# the boundary layer that the reconstruction lacks.
points = np.column_stack([0.375 + (np.arange(12) + 0.5) * eps / 6, np.full(12, 0.51)])
u, hessian = u_eps(points), u_eps.hessian(points)
errors = {
    name: (np.abs(v(points) - u).max(), np.abs(v.hessian(points) - hessian).max())
    for name, v in {"homogenized": u_bar, "two-scale": rebuilt}.items()
}

if MPI.COMM_WORLD.rank == 0:
    for name, (in_u, in_hessian) in errors.items():
        print(f"{name:12} differs from u^ε by {in_u:.1e}, and in the Hessian by {in_hessian:.1e}")

assert np.abs(u_bar(points) - g(points.T)).max() < 1e-6
# The corrector's second derivative is ±1 across the stripes, so its height is 1/32.
assert abs(errors["homogenized"][1] - 1) < 0.02
assert errors["two-scale"][0] < eps**2 / 32 / 5
assert errors["two-scale"][1] < 0.02
