"""Problems without a known answer, judged by a much finer solve."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import fehomog as fh
from benchmarks.honesty.draws import Draw, Random, cell, hessian, pick, tensor

_DOFS = 80_000  # of the finer solve


def _draw(rng: Random, pattern: Any) -> Draw:
    def by_phase(draw: Callable[[], Any]) -> Any:
        return {0: draw(), 1: draw()}

    def scalar(low: float, high: float) -> Any:
        if pattern:
            return by_phase(lambda: rng.uniform(low, high))
        (k, m), phase = rng.integers(1, 3, 2), rng.uniform(0, 6)
        return f"{low} + {high - low}*(1 + sin(2*pi*{k}*y1 + {phase})*cos(2*pi*({m}*y2 + y1)))/2"

    def matrix(anisotropy: float) -> Any:
        if pattern:
            return by_phase(lambda: tensor(rng, anisotropy))
        return [[scalar(1, anisotropy / 2), 0.4], [0.4, scalar(1, 3)]]

    operators: list[Callable[[], fh.Operator]] = [
        lambda: fh.Pucci(scalar(0.5, 2), scalar(0, 8)),
        lambda: fh.Linear(matrix(15), scalar(-1, 1)),
        lambda: fh.Bellman([{"A": matrix(6), "h": scalar(-1, 1)} for _ in range(3)]),
        lambda: fh.PucciMax(scalar(0.5, 1), scalar(1, 5)),
    ]
    F, Q = pick(rng, *operators)().on(pattern), hessian(rng)
    fine = fh.solve_cell(F, Q, tol=1e-9, max_dofs=_DOFS, comm=MPI.COMM_SELF, check=False)
    doubt = (fine.error_estimate or float("inf"), fine.gradient_error or float("inf"))
    return cell(F, Q, fine.value, fine.gradient, 1e-4)._replace(doubt=doubt)


def checkerboard(rng: Random) -> Draw:
    return _draw(rng, fh.Checkerboard())


def tiles(rng: Random) -> Draw:
    return _draw(rng, fh.RandomTiles(3, 0.5, int(rng.integers(1000))))


def inclusion(rng: Random) -> Draw:
    return _draw(rng, fh.Inclusion(rng.uniform(0.15, 0.45)))


def smooth(rng: Random) -> Draw:
    return _draw(rng, None)
