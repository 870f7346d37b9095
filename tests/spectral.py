"""Problems with a drift, by Fourier collocation: a check that shares nothing with the solvers."""

from functools import reduce

import numpy as np
from scipy.linalg import lu_factor, lu_solve


class Torus:
    """`n` points a side, which must be odd."""

    def __init__(self, dim, n):
        wave = 2j * np.pi * np.fft.fftfreq(n, 1 / n)
        line = np.fft.ifft(wave[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real
        self.y = np.indices((n,) * dim).reshape(dim, -1) / n
        self.D = [reduce(np.kron, [line if i == j else np.eye(n) for j in range(dim)]) for i in range(dim)]
        self.D2 = [[one @ other for one in self.D] for other in self.D]

    def factors(self, A, b):
        """Of (v, c) ↦ A:D²v + b·∇v - c, with the mean of v. Also the stationary masses."""
        axes, count = range(len(self.D)), self.y.shape[1]
        matrix = np.pad(sum(A[i, j][:, None] * self.D2[i][j] for i in axes for j in axes), (0, 1))
        matrix[:-1, :-1] += sum(b[i][:, None] * self.D[i] for i in axes)
        matrix[:-1, -1], matrix[-1, :-1] = -1, 1 / count
        lu = lu_factor(matrix)
        return lu, lu_solve(lu, -np.eye(count + 1)[-1], trans=1)[:-1]

    def diffusivity(self, A, b):
        """D and the mean drift, for fields of shapes (d, d, N) and (d, N)."""
        lu, mass = self.factors(A, b)
        chi = lu_solve(lu, np.pad(-b, [(0, 0), (0, 1)]).T)[:-1]
        tilted = np.array([D @ chi for D in self.D]) + np.eye(len(b))[:, None]
        return np.einsum("n,kni,kln,lnj->ij", mass, tilted, A, tilted, optimize=True), b @ mass

    def hamiltonian(self, A, kinetic, b, h, P):
        """H̄(P) and its gradient, for A:M + kinetic·|p|² + b·p + h."""
        p = np.outer(P, np.ones(len(h)))
        for _ in range(40):
            drift, last = b + 2 * kinetic * p, p
            lu, mass = self.factors(A, drift)
            *v, c = lu_solve(lu, np.append(kinetic * (p**2).sum(axis=0) - h - P @ drift, 0))
            p = np.array([D @ v + along for D, along in zip(self.D, P, strict=True)])
            if np.abs(p - last).max() < 1e-9:
                return c, drift @ mass
        raise AssertionError("Howard's iteration did not converge")
