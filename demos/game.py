"""A game between two players who choose the diffusion: `python game.py game.png`.

One player picks a row, to make A:M small. The other then picks an entry of that row, to make it large.
The operator is not convex. Without an argument this only prints.
"""

import sys

import fehomog as fh

rows = [
    [{"A": fh.checkerboard(1, 2)}, {"A": fh.checkerboard([[3, 0], [0, 1]], [[2, -1], [-1, 2]])}],
    [{"A": fh.checkerboard([[1, 0], [0, 3]], [[4, 0], [0, 1]])}, {"A": fh.checkerboard([[2, 1], [1, 2]], 1)}],
]
Q = [[1, 0.5], [0.5, -1]]
game = fh.solve_cell(fh.Isaacs(rows), Q)
# A first player who keeps to one row everywhere leaves a control problem, and does worse.
fixed = [fh.solve_cell(fh.Bellman(row), Q, tol=1e-3).value for row in rows]

if game.comm.rank == 0:
    print(f"The game's value is {game.value:.6f} ± {game.error_estimate:.0e}.")
    print(f"Keeping to one row gives {fixed[0]:.3f} or {fixed[1]:.3f}.")
for path in sys.argv[1:]:
    game.plot(
        path, fields=["corrector", "measure", "policy"], tiles=1
    )  # the policy counts entries, row by row

# The reference value is from a separate code, on locally refined triangles.
assert abs(game.value - 0.524364) <= game.error_estimate + 1e-6
assert game.value < min(fixed)
