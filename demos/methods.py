"""Three methods for one cell problem, and two lower bounds.

Finite elements are the default. Finite differences and the linear programme over invariant measures
share no discretisation with them, so they are a second opinion.
"""

from mpi4py import MPI

import fehomog as fh

F = fh.Pucci(a=1, b=fh.checkerboard(0, 2))
Q = [[1, 0.5], [0.5, -1]]

results = {
    "finite elements": fh.solve_cell(F, Q, tol=1e-4),
    "finite differences": fh.solve_cell(F, Q, method="fd", tol=1e-3),
    # With n, one grid is solved as it is, whatever its error.
    "finite differences, 16²": fh.solve_cell(F, Q, method="fd", n=16),
    "linear programme, 16²": fh.solve_cell(F, Q, method="lp", n=16),
}

# Any policy gives a linear operator whose effective value lies below F̄. Two simple ones are the
# linearization about Q, and the best constant control.
bounds = fh.lower_bounds(F, Q, tol=1e-4)

if MPI.COMM_WORLD.rank == 0:
    rows = results | {"bound: linearization": bounds.linearization, "bound: constant": bounds.constant}
    for name, result in rows.items():
        error = "no estimate" if result.error_estimate is None else f"± {result.error_estimate:.1e}"
        print(f"{name:25} {result.value:.6f} {error}")

elements, differences, grid, programme = results.values()
assert abs(elements.value - differences.value) < elements.error_estimate + differences.error_estimate
assert abs(grid.value - programme.value) < 1e-8  # on one grid, each is the dual of the other
assert bounds.linearization.value < bounds.constant.value < elements.value
