"""Runs every case, and writes the table and the work–precision plot: `python -m benchmarks [DIR]`."""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.report import Row, work_precision, write_report

ROOT = Path(__file__).parent.parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def _run(*command: Any) -> str:
    return subprocess.run(
        command, cwd=ROOT, env=ENVIRONMENT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@cache
def case(name: str, *arguments: Any, ranks: int = 1) -> dict[str, Any]:
    """The figures of one case of cases.py."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    figures = json.loads(
        _run(*launcher, sys.executable, "-m", "benchmarks.cases", name, *map(json.dumps, arguments))
    )
    print(f"{name}{list(arguments)} on {ranks}: {json.dumps(figures)}", file=sys.stderr, flush=True)
    return figures


def _start_up() -> tuple[dict[str, float], dict[str, float]]:
    """The whole command at the default tolerance, and a bare import, in turns."""
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "benchmark.toml")
        problem.write_text(
            re.sub(r"(?m)^tol.*$", "", (ROOT / "demos" / "benchmark.toml").read_text("utf-8")), "utf-8"
        )
        commands = (
            ("-m", "fehomog", "cell", problem),
            ("-c", "from mpi4py import MPI; import dolfinx, petsc4py.PETSc"),
        )
        runs: list[list[tuple[float, float]]] = [[], []]
        for _ in range(11):
            for command, found in zip(commands, runs, strict=True):
                start = time.perf_counter()
                child = subprocess.Popen(
                    [sys.executable, *command], env=ENVIRONMENT, stdout=subprocess.DEVNULL
                )
                _, status, usage = os.wait4(child.pid, 0)
                child.returncode = os.waitstatus_to_exitcode(status)
                if child.returncode:
                    raise subprocess.CalledProcessError(child.returncode, child.args)
                found.append((time.perf_counter() - start, usage.ru_maxrss * 1024.0))
    ours, bare = ({"seconds": statistics.median(t for t, _ in found), "peak": found[-1][1]} for found in runs)
    return ours, bare


def rows() -> Iterator[Row]:
    """The table. The two sides of each ratio are measured one straight after the other."""
    for tol, sizes, against, target in (
        (2e-4, (256,), "finite differences, n = 256", 100),
        (3e-6, (64, 128, 256), "the same, extrapolated from n = 64, 128, 256", 15),
    ):
        other, ours = case("baseline", *sizes), case("fem", tol)
        ratio = other["seconds"] / ours["seconds"]
        yield Row(f"Standard benchmark, tol {tol:.0e}", ours, against, other, ratio, "faster", target)
    for name, title in (("pucci", "the benchmark"), ("bellman", "an operator that is not homogeneous")):
        found = case("sweep", name)
        point, single = ({"seconds": found[key], "peak": found["peak"]} for key in ("point", "single"))
        yield Row(
            f"A point of a 21 × 21 sweep of {title}",
            point,
            "a single solve",
            single,
            found["single"] / found["point"],
            "faster",
            5,
        )
    other, ours = case("poisson", 256), case("image", 256, 2, True)
    ratio = ours["seconds"] / other["seconds"]
    yield Row(
        "Pucci on a 256² image, with its estimate",
        ours,
        "Poisson by CG and GAMG",
        other,
        ratio,
        "the time",
        8,
    )
    for dim, small, large, power in ((2, 256, 1024, "²"), (3, 32, 64, "³")):
        other, ours = case("image", small, dim, False), case("image", large, dim, False)
        ratio = ours["seconds"] / ours["dofs"] / (other["seconds"] / other["dofs"])
        yield Row(
            f"{large}{power} image, no estimate",
            ours,
            f"{small}{power}, likewise",
            other,
            ratio,
            "the time per unknown",
            1.5,
        )
        yield Row(
            "The same, memory", ours, "", None, ours["peak"] / ours["dofs"] / 1000, "kB per unknown", 1.5
        )
    for title, arguments in (
        ("1024² image with its fields", ("fields", 1024)),
        ("Dirichlet, ε = 1/64, n = 8", ("dirichlet", 64)),
    ):
        one, two = case(*arguments), case(*arguments, ranks=2)
        yield Row(f"{title}, 2 ranks", two, "1 rank", one, one["seconds"] / two["seconds"], "faster", 1.7)
    ours, bare = _start_up()
    yield Row(
        "`fehomog cell`, whole process",
        ours,
        "importing DOLFINx",
        bare,
        ours["seconds"] / bare["seconds"],
        "the time",
        2,
    )


def curves() -> dict[str, list[dict[str, Any]]]:
    """Time against error on the standard benchmark, for each method."""
    return {
        "fehomog": [case("fem", tol) for tol in (2e-4, 1e-4, 2e-5, 3e-6, 5e-7)],
        "Finite differences, Howard and SuperLU": [case("baseline", n) for n in (16, 32, 64, 128, 256)],
        "The same, extrapolated": [case("baseline", n // 4, n // 2, n) for n in (64, 128, 256)],
        "Explicit Euler steps": [case("paper", "euler", n) for n in (8, 16, 32, 64)],
        "Linear programme": [case("paper", "lp", n) for n in (8, 16, 32)],
    }


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else ROOT / "results" / "bench")
    out.mkdir(parents=True, exist_ok=True)
    table, lines = list(rows()), curves()
    work_precision(lines, out / "work-precision.png")
    print(write_report(table, lines, out / "report.md"))
