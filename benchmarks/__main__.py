"""Runs the benchmarks, and writes their tables and the work–precision plot: `python -m benchmarks --help`."""

import argparse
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

from benchmarks.report import answer, cost, hardware, spread, table, work_precision
from benchmarks.workloads import FILES, FURTHER, WORKLOADS

ROOT = Path(__file__).parent.parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
# Time against error on the standard benchmark: the cases of each method.
CURVES = {
    "fehomog": [("fem", tol) for tol in (2e-4, 1e-4, 2e-5, 3e-6, 5e-7)],
    "Finite differences, Howard and SuperLU": [("baseline", n) for n in (16, 32, 64, 128, 256)],
    "The same, extrapolated": [("baseline", n // 4, n // 2, n) for n in (64, 128, 256)],
    "Explicit Euler steps": [("paper", "euler", n) for n in (8, 16, 32, 64)],
    "Linear programme": [("paper", "lp", n) for n in (8, 16, 32)],
}


def _run(*arguments: Any, ranks: int = 1, checkout: Path = ROOT) -> dict[str, Any]:
    """The figures that Python prints, in a process of its own that imports the fehomog in `checkout`."""
    command = [*([MPIRUN, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]
    environment = ENVIRONMENT | {"PYTHONPATH": str(checkout)}
    text = subprocess.run(
        command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    print(*arguments, f"on {ranks}:", text, end="", file=sys.stderr, flush=True)
    return json.loads(text)


@cache
def case(name: str, *arguments: Any) -> dict[str, Any]:
    """The figures of one case of cases.py."""
    return _run("-m", "benchmarks.cases", name, *map(json.dumps, arguments))


def workload(name: str, options: argparse.Namespace, **how: Any) -> dict[str, Any]:
    """The figures of one of the workloads."""
    files = [
        path.absolute()
        for kind, path in vars(options).items()
        if path and kind in FILES and name.startswith(kind)
    ]
    return _run(ROOT / "benchmarks" / "workloads.py", name, *files, *["--small"] * options.small, **how)


def _start_up(repeats: int) -> tuple[dict[str, float], dict[str, float]]:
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
        # An installed package has its bytecode, whatever the environment says.
        environment = ENVIRONMENT | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        runs: list[list[tuple[float, float]]] = [[], []]
        for _ in range(repeats):
            for command, found in zip(commands, runs, strict=True):
                start = time.perf_counter()
                child = subprocess.Popen(
                    [sys.executable, *command], env=environment, stdout=subprocess.DEVNULL
                )
                _, status, usage = os.wait4(child.pid, 0)
                child.returncode = os.waitstatus_to_exitcode(status)
                if child.returncode:
                    raise subprocess.CalledProcessError(child.returncode, child.args)
                found.append((time.perf_counter() - start, usage.ru_maxrss * 1024.0))
    ours, bare = ({"seconds": statistics.median(t for t, _ in found), "peak": found[-1][1]} for found in runs)
    return ours, bare


def workloads(options: argparse.Namespace) -> Iterator[str]:
    """With another checkout, the two run each workload in turn."""
    rows, ratios = (
        [
            ["Workload", "Cost", "Value"]
            + ["Before", "Value before", "Faster", "Agree"] * bool(options.against)
        ],
        [],
    )
    for name in options.workloads or WORKLOADS:
        ours = workload(name, options)
        rows.append([name, cost(ours), answer(ours)])
        if options.against:
            other = workload(name, options, checkout=options.against.absolute())
            ratios.append(other["seconds"] / ours["seconds"])
            # Without estimates both solve the same discrete problem, to the solvers' tolerance.
            allowed = (ours["estimate"] or 0) + (other["estimate"] or 0) or 1e-5 * abs(ours["value"])
            agree = abs(ours["value"] - other["value"]) <= allowed
            rows[-1] += [cost(other), answer(other), f"{ratios[-1]:.3g}×", "yes" if agree else "**no**"]
    yield table(*rows)
    if ratios:
        yield f"Faster by {spread(ratios)}."


def headline(options: argparse.Namespace) -> Iterator[str]:
    """Random problems, against finite differences."""
    runs = [case("headline", seed, *[16] * options.small) for seed in range(options.problems)]
    goals = ("its estimate", "the tolerance")
    rows = [["Problem", "fehomog", "Estimate", "Error", *(f"Differences, to {goal}" for goal in goals)]]
    for run in runs:
        rows.append(
            [run["problem"], f"{run['seconds']:.3g} s", f"{run['estimate']:.0e}", f"{run['error']:.0e}"]
        )
        rows[-1] += [
            f"{run[goal]['n']}², {'> ' * (not run[goal]['reached'])}{run[goal]['seconds']:.3g} s"
            for goal in goals
        ]
    yield table(*rows)
    for goal in goals:
        ratios = [run[goal]["seconds"] / run["seconds"] for run in runs]
        short = sum(not run[goal]["reached"] for run in runs)
        yield f"To {goal}: {spread(ratios)}. For {short} of {len(runs)} no grid was fine enough."


def scaling(options: argparse.Namespace) -> Iterator[str]:
    """Two ranks against one, the volume in transforms of its own grid, and the start-up."""
    rows = [["Case", "Cost", "Against", "Ratio"]]
    for name in ("anisotropy", "b200", "rock"):
        one, two = workload(name, options), workload(name, options, ranks=2)
        rows.append(
            [
                f"{name}, 2 ranks",
                cost(two),
                f"1 rank: {cost(one)}",
                f"{one['seconds'] / two['seconds']:.3g}× faster",
            ]
        )
    for name, ours, against, other in (
        ("rock", one, "one real FFT of its grid", case("fft", 8 if options.small else 128)),
        ("rock with its estimate", workload("rock_estimated", options), "without", one),
        (
            "`fehomog cell`, whole process",
            (start := _start_up(1 if options.small else 11))[0],
            "importing DOLFINx",
            start[1],
        ),
    ):
        rows.append(
            [
                name,
                cost(ours),
                f"{against}: {cost(other)}",
                f"{ours['seconds'] / other['seconds']:,.2f}× the time",
            ]
        )
    yield table(*rows)


def precision(options: argparse.Namespace) -> Iterator[str]:
    """Draws the plot."""
    lines = {
        name: [case(*run) for run in runs[: 1 if options.small else None]] for name, runs in CURVES.items()
    }
    work_precision(lines, options.out / "work-precision.png")
    yield table(["Method", "Its finest run"], *([name, cost(runs[-1])] for name, runs in lines.items()))


def main() -> None:
    parts = {part.__name__: part for part in (workloads, headline, scaling, precision)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default=ROOT / "results" / "bench", help="a directory")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="run only these")
    parser.add_argument("--workloads", nargs="+", choices=[*WORKLOADS, *FURTHER], help="run only these")
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="time another commit's workloads too"
    )
    parser.add_argument("--problems", type=int, default=24, help="how many the headline draws")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that it all runs")
    for kind, (suffix, _) in FILES.items():
        parser.add_argument(f"--{kind}", type=Path, metavar=f"FILE{suffix}", help="use this file")
    options, blocks = parser.parse_args(), [hardware()]
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        blocks += parts[name](options)
        (options.out / "report.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    print(*blocks, sep="\n\n")


if __name__ == "__main__":
    main()
