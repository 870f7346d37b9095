"""Ctrl-C, sys.exit, other processes and threads, and options that PETSc does not know."""

import json
import signal

import pytest
from references import BENCHMARK, SHEARED

import fehomog as fh
from fehomog.fem.spaces.kernel import Kernel


@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres"}, {"laplacian_pc_type": "gamg"}])
@pytest.mark.parametrize("swallowed", [False, True])
def test_ctrl_c_in_the_krylov_method(options, swallowed, monkeypatch):
    apply, calls = Kernel.apply, []

    def interrupted(self, *arguments):
        calls.append(len(arguments) == 5)  # as a Krylov method calls it
        if calls[-1] and sum(calls) == 3:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if not swallowed:  # as by a library, or in a finaliser
                    raise
        return apply(self, *arguments)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    monkeypatch.setattr(Kernel, "apply", interrupted)
    try:
        with pytest.raises(KeyboardInterrupt):
            fh.solve_cell(BENCHMARK, SHEARED, n=8, estimate=False, petsc_options=options)
        assert sum(calls) == 3 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert fh.solve_cell(BENCHMARK, SHEARED, n=8, estimate=False, petsc_options=options).converged


RANKS = """
import itertools, signal, sys
import numpy as np
import fehomog as fh
from fehomog.fem.spaces.kernel import Kernel
from fehomog.support.parallel import require_all
from mpi4py import MPI
from threadpoolctl import threadpool_info

world, apply = MPI.COMM_WORLD, Kernel.apply
signal.signal(signal.SIGINT, signal.default_int_handler)
F, fixed = fh.Pucci(1, fh.checkerboard(0, 2)), dict(n=4, estimate=False)

def interrupt(call, **options):
    count = itertools.count()
    def counted(self, *arguments):
        if next(count) == call and world.rank == 1:
            signal.raise_signal(signal.SIGINT)
        return apply(self, *arguments)
    Kernel.apply = counted
    fh.solve_cell(F, np.eye(2), **fixed, **options)

class Leaving(fh.Operator):
    def evaluate(self, M, p):
        if world.rank == 1:
            sys.exit(7)
        return np.trace(M, axis1=1, axis2=2), np.eye(2), 0, 0

seen = []
for job in (
    lambda: interrupt(0),
    lambda: interrupt(3),
    lambda: interrupt(3, petsc_options={"ksp_type": "bcgs"}),
    lambda: fh.solve_cell(Leaving(), np.eye(2), **fixed),
):
    try:
        job()
    except (KeyboardInterrupt, SystemExit) as error:
        seen.append(repr(error))

if (apart := world.Dup()).rank == 0:
    try:
        require_all(apart, "this", patience=0.01)
    except fh.FehomogError as error:
        seen.append(str(error))

import scipy.linalg, json
threads = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
report = world.gather([seen, threads])
if world.rank == 0:
    print(json.dumps(report), flush=True)
interrupt(3)
"""


def test_all_ranks_leave_together_and_have_one_thread(python):
    unset = "import os\nfor name in ('OMP', 'OPENBLAS', 'MKL'): os.environ.pop(name + '_NUM_THREADS')\n"
    done = python("-c", unset + RANKS, ranks=2, status=130, timeout=120)
    reports = json.loads(done.stdout.splitlines()[0])
    assert "this is collective" in reports[0][0].pop()
    for seen, threads in reports:
        assert seen == ["KeyboardInterrupt()"] * 3 + ["SystemExit(7)"]
        assert len(threads) >= 2 and set(threads) == {1}


def test_a_pool_ends_its_workers_quietly(python, tmp_path):
    (script := tmp_path / "pool.py").write_text("""
import multiprocessing, signal, time
import fehomog as fh

def solve(b):
    return fh.solve_cell(fh.Linear(fh.stripes(1, b)), 1).value

if __name__ == "__main__":
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map(solve, [1, 3]))
        (worker,) = multiprocessing.active_children()
        pool.apply_async(time.sleep, [60])  # so that it is still there to be terminated
        time.sleep(0.2)
    assert worker.exitcode == -signal.SIGTERM
""")
    done = python(script)
    assert [*map(float, done.stdout.split())] == pytest.approx([1, 1.5]) and not done.stderr


@pytest.mark.parametrize("key", ["ksp_tpye", "-pc_tpye", "laplacian_pc_tpye", "laplacian_ksp_gmres_restart"])
def test_an_option_that_petsc_ignores_is_named(key):
    with pytest.warns(UserWarning, match=f"ignored {key};") as caught:
        fh.solve_cell(BENCHMARK, SHEARED, n=8, petsc_options={key: "lu", "ksp_type": "gmres"})
    assert [warning.filename for warning in caught] == [__file__]
