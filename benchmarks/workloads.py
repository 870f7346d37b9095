"""The workloads. `python benchmarks/workloads.py NAME [FILE]` times one, and prints its figures as JSON.

It uses only public names and no other file here, so with PYTHONPATH it can time any commit. A workload
that reads a file makes one of that kind, unless it is given one. `--small` only checks that it runs.
"""

import argparse
import gc
import gzip
import json
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fehomog as fh

type Figures = dict[str, Any]

Q2 = np.array([[1, 0.5], [0.5, -1]])
Q3 = np.array([[1, 0.5, 0], [0.5, -1, 0.25], [0, 0.25, 0.5]])
BOARD, BY_PHASE = fh.Pucci(1, fh.checkerboard(0, 2)), fh.Pucci(1, {0: 0, 1: 2})


def timed(run: Callable[[], Figures], warm_up: Callable[[], object], seconds: float = 4.0) -> Figures:
    """The median time of up to 25 runs that take about `seconds` together, and of at least one.

    `warm_up` is a small problem that triggers the same imports and compilation.
    """
    from mpi4py import MPI  # not sooner: a process that has started MPI cannot run mpirun

    world = MPI.COMM_WORLD
    warm_up()
    times: list[float] = []
    while not times or (sum(times) < seconds and len(times) < 25):
        gc.collect()  # so that no mesh is reused
        world.Barrier()
        start = time.perf_counter()
        figures = run()
        times.append(world.allreduce(time.perf_counter() - start, MPI.MAX))
    peak = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024.0)
    return figures | {"seconds": statistics.median(times), "peak": peak, "rank": world.rank}


def show(figures: Figures) -> None:
    if not figures.pop("rank", 0):
        print(json.dumps(figures))


def noise(n: int, dim: int, grain: float) -> np.ndarray:
    """Each pixel's rank, from 0 to 1, in periodic noise that is smoothed over about `grain` pixels."""
    waves = np.meshgrid(*[np.fft.fftfreq(n)] * (dim - 1), np.fft.rfftfreq(n), indexing="ij", sparse=True)
    white = np.fft.rfftn(np.random.default_rng(0).normal(size=(n,) * dim))
    smooth = np.fft.irfftn(white * np.exp(-sum((grain * k) ** 2 for k in waves)), (n,) * dim, range(dim))
    return (smooth.ravel().argsort().argsort() / smooth.size).reshape(smooth.shape)


def write_osteon(path: Path, small: bool) -> None:
    """A Medit file of 2,200 triangles: rings in a square, cut into 49 phases that meet in threes."""
    rings, around = (3, 24) if small else (12, 96)
    angles, t = 2 * np.pi * np.arange(around) / around, np.arange(1, rings + 1)[:, None, None] / rings
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    square = (circle / np.abs(circle).max(axis=1, keepdims=True)).round(14)
    points = np.vstack([[0, 0], (t * (circle + t**4 * (square - circle)) / 2).reshape(-1, 2)]) + 0.5
    cells = [(1, 2 + j, 2 + (j + 1) % around, 49) for j in range(around)]
    for i, j in np.ndindex(rings - 1, around):
        a, b, band = 2 + i * around + j, 2 + i * around + (j + 1) % around, i // 3
        phase = 1 + 12 * band + (j + band * around // 24) % around * 12 // around
        cells += [(a, a + around, b + around, phase), (a, b + around, b, phase)]
    lines = ["MeshVersionFormatted 2", "Dimension 2", "Vertices", len(points)]
    lines += [f"{x:.17g} {y:.17g} 0" for x, y in points]
    lines += ["Triangles", len(cells), *(" ".join(map(str, cell)) for cell in cells), "End"]
    path.write_text("\n".join(map(str, lines)) + "\n")


def write_micrograph(path: Path, small: bool) -> None:
    """801² booleans, a sixth of them true."""
    np.savez_compressed(path, bw=noise(21 if small else 801, 2, 19) > 5 / 6)


def write_rock(path: Path, small: bool) -> None:
    """128³ bytes, 77% of them above 127."""
    grey = np.interp(noise(8 if small else 128, 3, 4), [0, 0.23, 1], [0, 128, 255]).astype(np.uint8)
    path.write_bytes(gzip.compress(grey.tobytes(), 1))


def read_rock(path: Path) -> np.ndarray:
    grey = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8)
    return grey.reshape((round(len(grey) ** (1 / 3)),) * 3) > 127


def cell(F: fh.Operator, Q: np.ndarray, small: bool, **options: Any) -> Figures:
    if small and "image" not in options:
        options = {"tol": 5e-2} if len(Q) == 2 and F.kind else {"n": 4, "estimate": False, "check": False}
    result = fh.solve_cell(F, Q, **options)
    return {"value": result.value, "estimate": result.error_estimate, "dofs": result.dofs}


def osteon(small: bool, path: Path) -> Figures:
    mesh = fh.MeshCell(path)
    return cell(fh.Pucci(1, {phase: phase % 3 for phase in mesh.phases(2)}, cell=mesh), Q2, small, tol=1e-4)


def controls(small: bool, _: Any) -> Figures:
    def A(y: np.ndarray, alpha: np.ndarray, b: np.ndarray) -> np.ndarray:
        v = np.array([np.cos(alpha[0]), np.sin(alpha[0])])
        return np.eye(2)[:, :, None] + b * alpha[1] * v[:, None] * v

    F = fh.ContinuousBellman(
        A, bounds=[(0, np.pi), (0, 1)], samples=3 if small else 17, b=fh.checkerboard(0, 2)
    )
    return cell(F, Q2, small, tol=1e-3)


def sweep(small: bool, _: Any) -> Figures:
    F = fh.Bellman([{"A": 1}, {"A": fh.checkerboard([[3, 0], [0, 1]], [[2, 1], [1, 2]]), "h": -1}])
    axis = np.linspace(-2, 2, 2 if small else 21)
    result = fh.sweep(F, fh.eigenvalue_grid(axis, axis, angle=0.3))
    return {"value": result.values.mean(), "estimate": np.mean([p.error_estimate for p in result.points])}


def centre(F: fh.Operator, **options: Any) -> Figures:
    u = fh.solve_dirichlet(F, f=1, probes=[[0.5, 0.5]], **options)
    return {"value": u.probes[0], "estimate": u.error_estimate, "dofs": u.dofs}


WORKLOADS: dict[str, Callable[[bool, Any], Figures]] = {
    "board": lambda small, _: cell(fh.Pucci(1, fh.checkerboard(0, 3)), Q2, small, tol=1e-6),
    "anisotropy": lambda small, _: cell(fh.Pucci(1, fh.checkerboard(0, 20)), Q2, small),
    "tiles": lambda small, _: cell(fh.Pucci(1, fh.random_tiles(0, 2, tiles=4 if small else 32)), Q2, small),
    "osteon": osteon,
    "board3d": lambda small, _: cell(BOARD, Q3, small),
    "ball": lambda small, _: cell(fh.Pucci(1, fh.inclusion(0, 2, radius=0.3)), Q3, small),
    "micrograph": lambda small, path: cell(BY_PHASE, Q2, small, image=path, max_dofs=6_000_000),
    "rock64": lambda small, path: cell(
        BY_PHASE, Q3, small, image=read_rock(path)[:64, :64, :64], max_dofs=7_000_000
    ),
    "rock": lambda small, path: cell(BY_PHASE, Q3, small, image=read_rock(path), estimate=False),
    "controls": controls,
    "sweep": sweep,
    "homogenized": lambda small, _: centre(
        fh.homogenize(BOARD, tol=1e-2) if small else fh.homogenize(BOARD), **({"n": 2} if small else {})
    ),
    "fine": lambda small, _: centre(BOARD, eps=1 / 2 if small else 1 / 32, tol=1e-2),
}
FURTHER: dict[str, Callable[[bool, Any], Figures]] = {
    "b200": lambda small, _: cell(fh.Pucci(1, fh.checkerboard(0, 200)), Q2, small, tol=5e-3),
    "rock_estimated": lambda small, path: cell(BY_PHASE, Q3, small, image=read_rock(path)),
    "rock256": lambda small, path: cell(BY_PHASE, Q3, small, image=np.tile(read_rock(path), (2, 2, 2))),
}
FILES = {
    "osteon": (".mesh", write_osteon),
    "micrograph": (".npz", write_micrograph),
    "rock": (".raw.gz", write_rock),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*WORKLOADS, *FURTHER])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--small", action="store_true")
    arguments = parser.parse_args()
    run, small = (WORKLOADS | FURTHER)[arguments.name], arguments.small
    with tempfile.TemporaryDirectory() as folder:
        tiny = path = arguments.file
        for kind in filter(arguments.name.startswith, FILES):
            suffix, write = FILES[kind]
            write(tiny := Path(folder, f"small{suffix}"), True)
            if path is None:
                write(path := Path(folder, f"made{suffix}"), small)
        figures = timed(lambda: run(small, path), lambda: small or run(True, tiny), 0 if small else 4)
    show(figures)


if __name__ == "__main__":
    main()
