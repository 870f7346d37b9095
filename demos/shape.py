"""From a formula to a picture: `python shape.py shape.png`.

A condition on y defines the phases. The mesh is fitted to its boundary, with curved cells, and refined where
the error is. Without an argument this only prints.
"""

import sys

import numpy as np

import fehomog as fh

# A flower with five petals, of radius 0.3 + 0.08 cos 5θ.
flower = fh.FormulaCell("hypot(y1 - 0.5, y2 - 0.5) < 0.3 + 0.08*cos(5*atan2(y2 - 0.5, y1 - 0.5))")
Q = [[1, 0.5], [0.5, -1]]
cell = fh.solve_cell(fh.Pucci(a=1, b={0: 0, 1: 2}, cell=flower), Q, tol=1e-4)

if cell.comm.rank == 0:
    print(cell)
for path in sys.argv[1:]:
    cell.plot(path, fields=["mesh", "corrector", "measure"], tiles=1)

# A scalar coefficient homogenizes to its harmonic mean, so it tests the fit against the flower's exact area.
area = np.pi * (0.3**2 + 0.08**2 / 2)
check = fh.solve_cell(fh.Linear(A={0: 1, 1: 10}, cell=flower), np.eye(2), tol=1e-5)
assert abs(check.value - 2 / (1 - area + area / 10)) <= check.error_estimate
