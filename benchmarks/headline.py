"""fehomog at its default tolerance against finite differences, on one random problem in 2D.

Finite differences are refined until they are as accurate as fehomog says that it is. They get the answer for
free: only the first grid is timed whose true error, like the next one's, is that small. The same is done for
the tolerance itself, which is a looser goal. Laminates are left out: both methods are exact on a few points.
"""

from functools import cache
from typing import Any

import numpy as np

import fehomog as fh
from benchmarks.baseline import Array, bellman, howard, pucci
from benchmarks.workloads import Figures, timed

TOL = 1e-4
FINEST = 1e-6  # no more is asked of finite differences, however small the estimate
PATTERNS = ("checkerboard", "random tiles", "disc", "smooth")
GRIDS = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)  # all fit the tiles


def draw(seed: int) -> tuple[str, fh.Operator, Any, Array]:
    """Its name, the operator for fehomog and for `howard`, and Q. Patterns and kinds take turns."""
    rng, pattern = np.random.default_rng(seed), PATTERNS[seed % len(PATTERNS)]
    radius, shift, k = rng.uniform(0.15, 0.4), rng.uniform(0, 6), rng.integers(1, 3)
    tiles = rng.permutation(16).reshape(4, 4) % 2
    cell = {
        "checkerboard": fh.Checkerboard,
        "random tiles": lambda: fh.ImageCell(tiles),
        "disc": lambda: fh.Inclusion(radius),
        "smooth": lambda: None,
    }[pattern]()
    wave = f"(1 + sin(2*pi*{k}*y1 + {shift})*cos(2*pi*(y1 + y2)))/2"

    def share(y1: Array, y2: Array) -> Array:
        """Of phase 1."""
        return {
            "checkerboard": (y1 > 0.5) != (y2 > 0.5),
            "random tiles": tiles[(4 * y1).astype(int), (4 * y2).astype(int)],
            "disc": np.hypot(y1 - 0.5, y2 - 0.5) < radius,
            "smooth": (1 + np.sin(2 * np.pi * k * y1 + shift) * np.cos(2 * np.pi * (y1 + y2))) / 2,
        }[pattern]

    def coefficient(pair: Array) -> Any:
        if cell:
            return dict(enumerate(pair.tolist()))
        return np.vectorize(lambda first, second: f"{first} + ({second - first})*{wave}")(*pair).tolist()

    def at(pair: Array, y: tuple[Array, Array]) -> Array:
        return pair[0][..., None] + np.multiply.outer(pair[1] - pair[0], share(*y))

    def matrix() -> Array:
        R = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        A = R * [1, rng.uniform(1, 4)] @ R.T * np.exp(rng.uniform(-0.7, 0.7))
        return (A + A.T) / 2

    half = rng.normal(size=(2, 2))
    if seed // len(PATTERNS) % 2:
        controls = [
            (np.array([matrix(), matrix()]), rng.uniform(-1, 0, 2)) for _ in range(rng.integers(2, 4))
        ]
        F = fh.Bellman([(coefficient(A), coefficient(h)) for A, h in controls], cell=cell)
        return (
            f"Bellman, {pattern}",
            F,
            lambda *y: bellman([(at(A, y), at(h, y)) for A, h in controls]),
            half + half.T,
        )
    a, b = rng.uniform(0.5, 2, 2), rng.uniform(0, 4, 2)
    Q = half + half.T
    Q *= np.sign(np.linalg.eigvalsh(Q)[1])  # with no positive eigenvalue the operator would be linear
    return (
        f"Pucci, {pattern}",
        fh.Pucci(coefficient(a), coefficient(b), cell=cell),
        lambda *y: pucci(at(a, y), at(b, y)),
        Q,
    )


def compare(seed: int, largest: int = GRIDS[-1]) -> Figures:
    """The times and the true errors of both. If no grid is fine enough, the largest is timed."""
    name, _, operator, Q = draw(seed)

    def solve(**options: Any) -> Figures:
        cell = fh.solve_cell(draw(seed)[1], Q, **options)  # a new operator, so that no mesh is reused
        scale = np.linalg.norm(cell.gradient) * np.linalg.norm(Q) + abs(cell.h_bar)
        return {"value": cell.value, "scale": scale, "estimate": cell.error_estimate / scale}

    ours = timed(lambda: solve(tol=TOL), lambda: solve(n=4, check=False), 1.0)
    goal = max(ours["estimate"], FINEST)
    exact = solve(tol=goal / 10, max_dofs=largest**2 * 4 + 50_000, check=False)["value"]

    @cache
    def grid(n: int) -> Figures:
        run = timed(lambda: {"value": howard(n, Q, operator)}, lambda: None, 0.1)
        return {"n": n, "seconds": run["seconds"], "error": abs(run["value"] - exact) / ours["scale"]}

    def first(goal: float) -> Figures:
        sizes = [n for n in GRIDS if n <= largest]
        fine = (n for i, n in enumerate(sizes) if all(grid(m)["error"] <= goal for m in sizes[i : i + 2]))
        found = grid(next(fine, largest))
        return found | {"reached": bool(found["error"] <= goal)}

    error = abs(ours["value"] - exact) / ours["scale"]
    return ours | {"problem": name, "error": error, "its estimate": first(goal), "the tolerance": first(TOL)}
