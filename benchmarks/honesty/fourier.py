"""Effective Hamiltonians and diffusivities, against Fourier series."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs, splu

import fehomog as fh
from benchmarks.honesty.draws import Draw, Random, against

_MODES = 28  # on each side of 0, along each axis: enough for 1e-12 at these viscosities and Péclet numbers
_K = 2 * np.pi * (np.indices((2 * _MODES + 1,) * 2).reshape(2, -1) - _MODES)
_WAVES = ((1, 0), (0, 1), (1, 1), (1, -1))


def _series(amplitudes: Any, phases: Any) -> tuple[str, Any]:
    """A sum of cosines as a formula, and the matrix that multiplies Fourier series by it."""
    terms, matrix = [], 0
    for (k, m), a, phase in zip(_WAVES, amplitudes, phases, strict=True):
        terms.append(f"{a}*cos(2*pi*({k}*y1 + {m}*y2) + {phase})")
        shift = sparse.kron(*(sparse.eye(2 * _MODES + 1, k=-n) for n in (k, m)))
        matrix = matrix + a / 2 * (np.exp(1j * phase) * shift + np.exp(-1j * phase) * shift.T)
    return " + ".join(terms), matrix


def hamiltonian(rng: Random) -> Draw:
    """By Hopf and Cole, H̄(P) of νΔv + |P + ∇v|² + V is the principal eigenvalue of (ν∇ + P)² + V."""
    nu, P, amplitudes = 10 ** rng.uniform(-1.2, 0), rng.normal(size=2), rng.uniform(0, 1, 4)
    V, product = _series(amplitudes, rng.uniform(0, 6, 4))
    symbol = 1j * nu * _K + P[:, None]
    L, above = (sparse.diags((symbol**2).sum(axis=0)) + product).tocsc(), P @ P + amplitudes.sum() + 0.01
    (value, right), (_, left) = (eigs(M, 1, sigma=above, v0=np.ones(L.shape[0])) for M in (L, L.T))
    weights = (left * right).ravel()
    solve = partial(fh.effective_hamiltonian, fh.HamiltonJacobi(A=nu, kinetic=1, h=V), P)
    return Draw(
        solve, against(value[0].real, 2 * (symbol @ weights / weights.sum()).real), (1e-11, 1e-9), 1e-7
    )


def diffusivity(rng: Random) -> Draw:
    """For a flow b without divergence, D = I + mean(∇χᵢ·∇χⱼ), where Δχᵢ + b·∇χᵢ = -bᵢ."""
    stream, phases = rng.uniform(0, 1, 4) * 10 ** rng.uniform(0, 1.6), rng.uniform(0, 6, 4)
    k, m = np.transpose(_WAVES)
    (b1, B1), (b2, B2) = _series(-m * stream, phases), _series(k * stream, phases)
    constant = (_K == 0).all(axis=0).astype(float)
    L = (
        sparse.diags(constant - (_K**2).sum(axis=0))
        + B1 @ sparse.diags(1j * _K[0])
        + B2 @ sparse.diags(1j * _K[1])
    )
    chi = splu(L.tocsc()).solve(-np.column_stack([B1 @ constant, B2 @ constant]))
    D = np.eye(2) + (chi.conj().T * (_K**2).sum(axis=0) @ chi).real
    solve = partial(fh.effective_diffusivity, fh.Linear(A=1, drift=[b1, b2]))
    return Draw(solve, lambda result: (float(np.linalg.norm(result.diffusivity - D)), None), (1e-11, 0))
