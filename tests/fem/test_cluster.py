"""What goes wrong on clusters: homes, shared caches, killed jobs, failing ranks and long runs."""

import json
import os
import shlex
import signal
import sys

import pytest

# A laminate in 1D needs C code, and a compiled form if PETSc inverts the Laplacian. It has the harmonic mean.
SOLVE = """
from mpi4py import MPI
import fehomog as fh

def solve(comm=MPI.COMM_WORLD):
    fixed = dict(n=8, estimate=False, petsc_options={"laplacian_ksp_type": "preonly"})
    value = fh.solve_cell(fh.Linear(A=fh.stripes(1.0, 3.0)), 1.0, comm=comm, **fixed).value
    assert abs(value - 1.5) < 1e-10, value
"""


def kinds(cache):
    return sorted(path.name.split("-")[0] for path in cache.iterdir())


def test_an_unwritable_home(python, tmp_path):
    (tmp_path / "file").touch()
    (scratch := tmp_path / "scratch").mkdir()
    env = {"HOME": f"{tmp_path}/file/home", "XDG_CACHE_HOME": "", "FEHOMOG_CACHE": "", "TMPDIR": str(scratch)}
    python("-c", SOLVE + "solve()", env=env, cwd=tmp_path)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "scratch"]


def test_ranks_race_for_a_cold_cache(python, tmp_path):
    script = SOLVE + "MPI.COMM_WORLD.Barrier(); solve(MPI.COMM_SELF)"
    python("-c", script, ranks=3, env={"FEHOMOG_CACHE": str(tmp_path)})
    assert kinds(tmp_path) == ["form", "kernels"]


def test_runs_killed_while_compiling(python, tmp_path):
    cache, killer = tmp_path / "cache", tmp_path / "killer.py"
    killer.write_text(
        "import os, signal, sys\n"
        "open(sys.argv[sys.argv.index('-o') + 1], 'w').write('half a library')\n"
        "os.kill(os.getppid(), signal.SIGKILL)\n"
    )
    sound = {"FEHOMOG_CACHE": str(cache)}
    fatal = sound | {"CC": shlex.join([sys.executable, str(killer)])}

    python("-c", SOLVE + "solve()", env=fatal, status=-signal.SIGKILL)
    (old,) = cache.iterdir()
    kernels = "library(MPI.COMM_SELF, 'kernels', DIM=1, LINE=0, BOXES=1)"
    python("-c", f"{SOLVE}from fehomog.fem.compiled.library import library; {kernels}", env=sound)
    python("-c", SOLVE + "solve()", env=fatal, status=-signal.SIGKILL)
    assert kinds(cache) == ["kernels", "unfinished", "unfinished"]

    # A recent leftover may be another job at work, and must stay.
    os.utime(old, (0, 0))
    python("-c", SOLVE + "solve()", env=sound)
    assert kinds(cache) == ["form", "kernels", "unfinished"] and not old.exists()


def test_sub_communicators_solve_different_problems_at_once(python):
    script = """
from mpi4py import MPI
import fehomog as fh

def solve(b, comm):
    F = fh.Pucci(a=1.0, b=fh.checkerboard(0.0, b))
    fixed = dict(n=4, estimate=False, comm=comm)
    return [
        fh.solve_cell(F, [[1, 0], [0, 1]], **fixed).value,
        fh.solve_cell(F, [[1, 0], [0, 2]], cell_type="simplex", **fixed).value,
        fh.solve_dirichlet(F, f=1.0, eps=0.5, probes=[[0.4, 0.5]], degree=1, **fixed).probes[0],
    ]

world = MPI.COMM_WORLD
team = world.Split(world.rank // 2)
for _ in range(3 - team.size):  # a stray call on the world would not be matched
    values = solve(float(team.size), team)
both = world.gather([values, solve(float(team.size), MPI.COMM_SELF)])
if world.rank == 0:
    import json; print(json.dumps(both))
"""
    ranks = json.loads(python("-c", script, ranks=3).stdout)
    for values, serial in ranks:
        assert values == pytest.approx(serial, rel=1e-7)
    assert ranks[0][0] == ranks[1][0] != pytest.approx(ranks[2][0], rel=1e-2)


@pytest.mark.parametrize(
    "before", ["", "from mpi4py import MPI", SOLVE + "solve()"], ids=["start", "mpi", "solve"]
)
def test_an_exception_on_one_rank_ends_the_job(python, before):
    script = f"""
import os
import fehomog
{before}
if os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK")) == "1":
    raise KeyError("only on rank one")
{SOLVE}
solve()
"""
    done = python("-c", script, ranks=2, status=None, timeout=90)
    assert done.returncode and "KeyError: 'only on rank one'" in done.stderr
    assert "TIMED OUT" not in done.stdout + done.stderr


def test_an_exception_in_a_coefficient_is_raised_on_all_ranks(python):
    script = """
import itertools
import numpy as np

def failing(calls):
    count = itertools.count()
    def function(y):
        if MPI.COMM_WORLD.rank == 1 and next(count) >= calls:
            raise ZeroDivisionError("only on rank one")
        return 2 + np.sin(2 * np.pi * y[0])
    return function

fixed = dict(n=4, degree=1)
for job in (
    lambda f: fh.solve_cell(fh.Linear(A=f), np.eye(2), **fixed),
    lambda f: fh.solve_dirichlet(fh.Linear(A=f), f=1.0, eps=0.5, **fixed),
    lambda f: fh.solve_dirichlet(fh.Linear(), f=f, **fixed),
    lambda f: fh.solve_dirichlet(fh.Linear(), g=f, **fixed),
):
    for calls in range(50):  # fail at each call in turn, until the solve needs no more
        try:
            job(failing(calls))
            raised = False
        except ZeroDivisionError:
            raised = True
        assert MPI.COMM_WORLD.allgather(raised) == [raised] * 2
        if not raised:
            break
    assert calls > 0 and not raised
solve()
"""
    python("-c", SOLVE + script, ranks=2, timeout=120)


LONG_RUN = """
import gc, json, re, resource, sys
from mpi4py import MPI
import fehomog as fh
from petsc4py import PETSc

PETSc.Log.begin()
world, F = MPI.COMM_WORLD, fh.Pucci(a=1.0, b=fh.checkerboard(0.0, 2.0))

def spare_communicators():
    held = []
    try:
        while len(held) < 4096:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)

def petsc_objects():
    viewer = PETSc.Viewer().createASCII("log.txt")
    PETSc.Log.view(viewer)
    viewer.destroy()
    world.Barrier()
    with open("log.txt") as log:
        rows = re.findall(r"^ *[A-Z][A-Za-z ]+? +(\\d+) +(\\d+) *$", log.read(), re.MULTILINE)
    world.Barrier()
    assert sum(int(made) for made, _ in rows) > 20
    return sum(int(made) - int(freed) for made, freed in rows)

def usage():
    gc.collect()
    with open("/proc/self/statm") as pages:
        memory = int(pages.read().split()[1]) * resource.getpagesize()
    objects = len(gc.get_objects())
    return dict(communicators=-spare_communicators(), petsc=petsc_objects(), memory=memory, objects=objects)

def solves(count):
    for i in range(count // 2):
        fixed = dict(degree=1, estimate=False, cell_type="simplex" if i % 5 == 1 else "tensor")
        if i % 10 == 0:
            fixed["petsc_options"] = {"ksp_type": "gmres", "laplacian_ksp_type": "preonly"}
        yield fh.solve_cell(F, [[1, 0], [0, 1 + i]], n=4, **fixed)
        yield fh.solve_dirichlet(F, f=-1.0 - i, eps=1.0, n=4, **fixed)

def growth(before):
    return {key: value - before[key] for key, value in usage().items()}

assert all(result.converged for result in solves(8))
usage()
start = usage()
assert all(result.converged for result in solves(100))
report = {"dropped": growth(start)}
kept = list(solves(4))
some = usage()
kept += solves(100)
report["kept"] = growth(some)
del kept
report["released"] = growth(start)
if world.rank == 0:
    print(json.dumps(report))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_hundreds_of_solves_leak_nothing(python, tmp_path, ranks):
    growth = json.loads(python("-c", LONG_RUN, ranks=ranks, cwd=tmp_path).stdout)
    for stage in ("dropped", "released", "kept"):
        assert growth[stage]["petsc"] == 0 and growth[stage]["communicators"] == 0, growth
    assert growth["dropped"]["objects"] < 50 and growth["released"]["objects"] < 50, growth
    assert growth["dropped"]["memory"] < 1e6 and growth["kept"]["memory"] < 100 * 100e3, growth
