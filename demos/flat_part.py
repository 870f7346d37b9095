"""An effective Hamiltonian grows a flat part as the viscosity falls: `python flat_part.py flat.png`.

H̄(P) is the constant in ν v'' + (P + v')² + cos 2πy = H̄(P). Without viscosity a slow particle is trapped at
the top of the potential, so H̄ = 1 for all |P| ≤ 2√2/π. Without an argument this only prints.
"""

import sys

import numpy as np

import fehomog as fh

P = np.linspace(0, 1.5, 16)  # H̄ is even
curves = {
    nu: fh.sweep_hamiltonian(fh.HamiltonJacobi(A=nu, kinetic=1, h="cos(2*pi*y1)"), P, tol=1e-6)
    for nu in (0.5, 0.1, 0.02)
}

if curves[0.5].comm.rank == 0:
    for nu, curve in curves.items():
        print(f"ν = {nu}: H̄(0) = {curve.values[0]:.6f}, H̄(0.8) = {curve.values[8]:.6f}")
    for path in sys.argv[1:]:
        from matplotlib.figure import Figure

        axes = Figure(figsize=(4.5, 3.4), layout="constrained").subplots()
        for nu, curve in curves.items():
            axes.plot([*-P[::-1], *P], [*curve.values[::-1], *curve.values], label=rf"$\nu$ = {nu}")
        axes.hlines(1, -(8**0.5) / np.pi, 8**0.5 / np.pi, "black", "dashed", label=r"flat at $\nu$ = 0")
        axes.set(xlabel="$P$", ylabel=r"$\overline{H}(P)$")
        axes.legend()
        axes.figure.savefig(path, dpi=150)

# By Hopf and Cole, H̄(P) is the principal eigenvalue of (ν d/dy + P)² + cos 2πy: here in Fourier modes.
k = np.arange(-30, 31)
cosine = (np.abs(k - k[:, None]) == 1) / 2
exact = [np.linalg.eigvals(np.diag((2j * np.pi * nu * k + P[-1]) ** 2) + cosine).real.max() for nu in curves]
assert np.allclose([curve.values[-1] for curve in curves.values()], exact, rtol=0, atol=1e-5)
