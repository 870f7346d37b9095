"""The linear programme over invariant measures, solved by HiGHS.

Maximise Σ m(y, α) (A:Q + h) over m ≥ 0 with Σ m = 1 and Σ_α L_αᵀ m(·, α) = 0. Its dual is to
minimise c subject to L_α u + A:Q + h ≤ c, so the multipliers are the corrector.
"""

from dataclasses import fields, replace

import numpy as np

from fehomog.differences import ergodic
from fehomog.differences.grid import Stencil
from fehomog.differences.iterations import Solution
from fehomog.differences.schemes import Sampled, Scheme
from fehomog.support.checks import Array

MAX_ROUNDS = 12
# Presolve finds nothing to remove here, and its search for dependent rows is slow.
_OPTIONS = {"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _highs(scheme: Scheme, policies: list[Stencil], offered: Array) -> tuple[Array, Array, float, int]:
    """The masses (K, N), u, the value and the iterations, over the `offered` (K, N) columns."""
    from scipy import sparse
    from scipy.optimize import linprog

    grid, columns = scheme.grid, np.flatnonzero(offered)
    L = sparse.vstack([policy.matrix(grid) for policy in policies], format="csr")[columns]
    load = np.concatenate([policy.load(scheme.Q) for policy in policies])[columns]
    rate = np.concatenate([policy.weights.sum(axis=1) for policy in policies])[columns]
    # HiGHS's tolerances are absolute. The unknown is the flux m·rate, which varies far less than m,
    # and it and the costs are scaled to order one. One balance follows from the rest: leave it out.
    unit = rate.min() / rate
    shift = np.median(load)
    gain = (load - shift) * unit
    size = np.abs(gain).max() or 1.0
    balance = (sparse.diags_array(1 / rate) @ L).T.tocsr()[1:]
    right = np.zeros(grid.size)
    right[0] = grid.size
    rows = sparse.vstack([sparse.csr_array(unit[None]), balance])
    method = "highs-ipm" if len(columns) > 8 * grid.size else "highs-ds"
    found = linprog(-gain / size, A_eq=rows, b_eq=right, method=method, options=_OPTIONS)
    if found.status:
        raise RuntimeError(found.message)
    mass = np.zeros(offered.size)
    mass[columns] = np.maximum(found.x, 0.0) * unit
    mass /= mass.sum()
    u = np.append(0.0, found.eqlin.marginals[1:]) * size / rate.min()
    return mass.reshape(offered.shape), u - u.mean(), float(mass[columns] @ load), int(found.nit)


def _polished(scheme: Scheme, policies: list[Stencil], joint: Array) -> tuple[Array, Array, float] | None:
    """The masses, u and the value of HiGHS's basis to round-off, if it has one control at each point.

    HiGHS drops small entries of the matrix, which leaves errors of about 1e-10.
    """
    if not ((joint > 0).sum(axis=0) == 1).all():
        return None
    entry = joint.argmax(axis=0), np.arange(scheme.grid.size)
    basis = Stencil(*(np.array([getattr(p, part.name) for p in policies])[entry] for part in fields(Stencil)))
    try:
        solver, load = ergodic.Direct(scheme.grid, basis), basis.load(scheme.Q)
    except RuntimeError:
        return None
    mass, u = solver.mass(), solver.solve(load)
    return ((joint > 0) * mass, u - u.mean(), float(mass @ load)) if mass.min() > 0 else None


def solve(scheme: Scheme, start: Solution, whole: bool) -> Solution:
    """The optimal measure: over every control of a sampled scheme if `whole`, else by column generation.

    Columns are then generated from the policies of `start` and of u = 0, by adding the best control
    for the multipliers wherever it breaks a dual constraint. `start` is also what is returned, with
    the cause, if the programme has no solution.
    """
    grid = scheme.grid
    if whole and isinstance(scheme, Sampled):
        policies = [scheme.stencil(np.full(grid.size, k)) for k in range(len(scheme.controls))]
        offered = np.ones((len(policies), grid.size), dtype=bool)
    else:
        policies = [scheme(u)[1] for u in (start.u, np.zeros(grid.size))]
        offered = np.array([np.ones(grid.size, dtype=bool), _differ(*policies)])
    iterations, failure = 0, ""
    for remaining in reversed(range(MAX_ROUNDS)):
        try:
            joint, u, value, count = _highs(scheme, policies, offered)
        except RuntimeError as error:
            return replace(start, failure=f"HiGHS found no invariant measure ({error})")
        joint, u, value = _polished(scheme, policies, joint) or (joint, u, value)
        iterations += count
        values, best = scheme(u)
        size = best.gross(scheme.Q) + np.abs(best.h)
        broken = values - value > 1e-8 * size.max()
        if whole or not broken.any():
            break
        if remaining:
            policies, offered = [*policies, best], np.vstack([offered, broken])
        else:
            failure = f"column generation did not settle in {MAX_ROUNDS} rounds"

    # Where a point mixes controls, A and h are their averages and the policy is the heaviest.
    mass = joint.sum(axis=0)
    share = np.divide(joint, mass, out=np.full_like(joint, 1 / len(joint)), where=mass > 0)
    controls = np.stack([policy.control for policy in policies], axis=1)
    mean = replace(
        best,
        A=np.einsum("kn,knij->nij", share, [policy.A for policy in policies]),
        h=np.einsum("kn,kn->n", share, [policy.h for policy in policies]),
        control=controls[np.arange(grid.size), joint.argmax(axis=0)],
    )
    noise = float(mass @ (np.abs(values - value) + 1e-14 * size))
    return Solution(scheme, u, mean, mass, value, noise, iterations, failure, joint.T, controls)


def _differ(one: Stencil, other: Stencil) -> Array:
    """The points at which two policies are not the same linear operator, up to a tolerance."""
    distance = np.abs(one.A - other.A).max(axis=(1, 2))
    return (distance > 1e-4 * np.abs(one.A).max(axis=(1, 2))) | ((distance == 0) & (one.h != other.h))
