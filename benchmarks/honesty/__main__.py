"""Solve random problems at two tolerances each, and compare the estimates with the true errors.

The kinds take turns. One draw is repeated by `1 SEED --kind KIND`. Under mpirun the draws are spread over
the ranks. The status is 1 if a draw fails: by an estimate below the error, or by not converging in time.
"""

import argparse
import signal
import sys
import time
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from benchmarks.honesty import domains, effective, finer, fourier, laminates, means
from fehomog.support.parallel import spread

KINDS = {
    kind.__name__: kind
    for kind in (
        *(finer.checkerboard, finer.tiles, finer.inclusion, finer.smooth),
        *(means.features, means.functions, means.curved, means.polygons, means.voronoi, means.images),
        *(laminates.oblique, laminates.games, laminates.drifts, laminates.controls),
        *(fourier.hamiltonian, fourier.diffusivity, domains.dirichlet, domains.sources, domains.corners),
        *(domains.polyhedra, domains.fine, domains.transport, effective.sweeps, effective.homogenized),
    )
}
MAX_DOFS = 400_000
_CLEAR = 2  # times the doubt in the true answer: a smaller error gives no ratio


@dataclass
class Outcome:
    """Of one draw. The ratios are estimates over true errors, of the value and of the gradient."""

    kind: str
    seed: int
    results: int = 0
    unconverged: int = 0
    ratios: tuple[list[float], list[float]] = field(default_factory=lambda: ([], []))
    failures: list[str] = field(default_factory=list)
    seconds: float = 0.0


def _solve(outcome: Outcome) -> None:
    rng = np.random.default_rng([outcome.seed, *outcome.kind.encode()])
    draw, sizes = KINDS[outcome.kind](rng), set()
    for tol in 1e-2 * (draw.tightest / 1e-2) ** ((np.arange(2) + rng.random(2)) / 2):
        result = draw.solve(tol=tol, max_dofs=MAX_DOFS, comm=MPI.COMM_SELF, check=False)
        if not result.converged:
            outcome.unconverged += 1
            outcome.failures.append(f"not converged at tol = {tol:.1e}, on {result.dofs:,} unknowns")
            return
        if result.dofs in sizes:
            continue
        sizes.add(result.dofs)
        outcome.results += 1
        estimates = result.error_estimate, getattr(result, "gradient_error", None)
        parts = zip(
            ("value", "gradient"), estimates, draw.errors(result), draw.doubt, outcome.ratios, strict=True
        )
        for name, estimate, error, doubt, ratios in parts:
            if error is not None and error > _CLEAR * doubt:
                ratios.append((estimate or 0.0) / error)
            if error is not None and not error <= (estimate or 0.0) + doubt:
                outcome.failures.append(
                    f"{name} off by {error:.2g}, not {estimate or 0:.2g}, tol = {tol:.1e}"
                )


def run(kind: str, seed: int, seconds: float) -> Outcome:
    """One draw, which may take this much processor time."""

    def stop(*_: Any) -> None:
        raise TimeoutError(f"over {seconds:g} s")

    outcome, start, before = Outcome(kind, seed), time.process_time(), signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        _solve(outcome)
    except Exception as error:
        outcome.unconverged += 1
        outcome.failures.append(f"{type(error).__name__}: {error}")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    outcome.seconds = time.process_time() - start
    ratios = (" ".join(f"{ratio:.3g}" for ratio in part) for part in outcome.ratios)
    print(kind, seed, f"{outcome.seconds:.1f} s:", " / ".join(ratios), *outcome.failures, file=sys.stderr)
    return outcome


def report(outcomes: list[Outcome]) -> str:
    """A table by kind, and the failures."""
    lines = [
        "| Kind | Results | Not converged | Least | Median | Above 100 | Gradient: least | Its median |",
        "|---" * 8 + "|",
    ]
    for kind in (kind for kind in KINDS if any(one.kind == kind for one in outcomes)):
        own = [one for one in outcomes if one.kind == kind]
        value, gradient = (np.array([ratio for one in own for ratio in one.ratios[i]]) for i in (0, 1))
        first, second = (
            [f"{f(r):.3g}" if len(r) else "" for f in (np.min, np.median)] for r in (value, gradient)
        )
        counts = sum(one.results for one in own), sum(one.unconverged for one in own)
        lines.append(
            "| " + " | ".join(map(str, [kind, *counts, *first, (value > 100).sum(), *second])) + " |"
        )
    failed = [one for one in outcomes if one.failures]
    lines += [
        "",
        f"{len(outcomes)} draws in {sum(one.seconds for one in outcomes):.0f} s; {len(failed)} failed.",
    ]
    return "\n".join(lines + [f"- {one.kind} {one.seed}: {'; '.join(one.failures)}" for one in failed])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.honesty", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300, help="of draws (300)")
    parser.add_argument("first", type=int, nargs="?", default=0, help="seed (0)")
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=list(KINDS), help="(all)")
    parser.add_argument("--seconds", type=float, default=60, help="of processor time for one draw (60)")
    given = parser.parse_args(arguments)
    draws = [
        (given.kind[seed % len(given.kind)], seed) for seed in range(given.first, given.first + given.count)
    ]
    outcomes = spread(MPI.COMM_WORLD, lambda draw: run(draw[0], draw[1], given.seconds), draws)
    if MPI.COMM_WORLD.rank == 0:
        print(report(outcomes))
    return int(any(one.failures for one in outcomes))


if __name__ == "__main__":
    sys.exit(main())
