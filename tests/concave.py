"""A user's operator that is not convex, and does not say so."""

import numpy as np

import fehomog as fh


class Concave(fh.Operator):
    """a min(tr M, 3 tr M)."""

    def evaluate(self, M, p):
        trace = np.trace(M, axis1=1, axis2=2)
        slope = p["a"] * np.where(trace < 0, 3, 1)
        return slope * trace, slope[:, None, None] * np.eye(M.shape[-1]), 0, 0
