"""Stirring speeds up diffusion, as the square root of the Péclet number: `python peclet.py peclet.png`.

In a flow of closed cells a particle changes cell only through layers of width 1/√Pe along their edges.
Without an argument this only prints.
"""

import sys

import numpy as np

import fehomog as fh

peclet = np.array([1, 3, 10, 30, 100, 300])
results = [
    fh.effective_diffusivity(
        fh.Linear(A=1, drift=[f"-{Pe}*sin(2*pi*y1)*cos(2*pi*y2)", f"{Pe}*cos(2*pi*y1)*sin(2*pi*y2)"]),
        tol=1e-3,
    )
    for Pe in peclet
]
D = np.array([result.diffusivity[0, 0] for result in results])  # it is a multiple of the identity

if results[0].comm.rank == 0:
    for Pe, value, result in zip(peclet, D, results, strict=True):
        print(f"Pe = {Pe:3}: D = {value:.4f} ± {result.error_estimate:.0e}, D/√Pe = {value / Pe**0.5:.3f}")
    for path in sys.argv[1:]:
        from matplotlib.figure import Figure

        axes = Figure(figsize=(4.5, 3.4), layout="constrained").subplots()
        axes.loglog(peclet, D, "o-", label="$D$")
        axes.loglog(peclet[1:], D[-1] * np.sqrt(peclet[1:] / peclet[-1]), "k--", label=r"$\propto \sqrt{Pe}$")
        axes.set(xlabel="Péclet number", ylabel="Effective diffusivity")
        axes.legend()
        axes.figure.savefig(path, dpi=150)

# Fourier series give 4.29673024 at Pe = 100.
assert abs(D[4] - 4.29673024) <= results[4].error_estimate + 1e-8
assert abs(np.log(D[5] / D[4]) / np.log(3) - 1 / 2) < 0.02
