import json
import re
import signal

import numpy as np
import pytest
from commandline import STRIPES, call, contents, solve, write

import fehomog as fh

KEYS = {
    "cell": "value error_estimate gradient dual_value negative_mass converged dofs newton_iterations"
    " seconds warnings",
    "sweep": "points seconds",
    "dirichlet": "probes converged dofs newton_iterations seconds",
    "rates": "rates confidence_intervals eps errors",
}
LINE = """\
[cell]
pattern = "stripes"
dim = 1
[operator]
kind = "linear"
A = { 0 = 1, 1 = 3 }
[solve]
Q = 2
[sweep]
Q = [-1, 0, 2]
[dirichlet]
f = 3
g = "x1"
eps = "homogenized"
probes = [[0.5]]
[rates]
eps = ["1/4", "1/8", "1/16"]
"""
RANDOM = LINE.replace('"stripes"', '"random"\ntiles = 8')
HARD = """\
[cell]
pattern = "checkerboard"
[operator]
kind = "pucci"
a = 1
b = { 0 = 0, 1 = 2 }
[solve]
Q = [[1, 0], [0, 1]]
tol = 1e-9
max_dofs = 2000
[sweep]
Q = [[[1, 0], [0, 1]], [[-1, 0], [0, -1]]]
[dirichlet]
f = 1
eps = 0.5
probes = [[0.5, 0.5]]
"""
# While the Hessian keeps one sign, each operator is a multiple of the trace in each stripe.
# The slopes of the effective operator for positive and for negative Q are then harmonic means.
KINDS = {
    "linear": ("A = { 0 = 1, 1 = 3 }", 1.5, 1.5),
    "bellman": ("controls = [{ A = { 0 = 1, 1 = 3 } }, { a = 4, h = 0 }]", 4, 1.5),
    "max_linear": ("a0 = { 0 = 1, 1 = 3 }\na1 = { 0 = 2, 1 = 3 }", 4, 1.5),
    "Pucci": ("a = { 0 = 1, 1 = 3 }\nb = { 0 = 2, 1 = 3 }", 4, 1.5),
    "pucci_max": ("lower = { 0 = 1, 1 = 3 }\nupper = { 0 = 3, 1 = 6 }", 4, 1.5),
    "quadratic": ("a = { 0 = 1, 1 = 3 }\nb = 0\nc = 0", 1.5, 1.5),
}


def problem(kind, dim, sign):
    Q = np.diag([1, 0.1, 0.1][:dim])
    return (
        f'[cell]\npattern = "stripes"\ndim = {dim}\n[solve]\nQ = {Q.tolist()}\n'
        f'[operator]\nkind = "{kind}"\nsign = {sign}\n{KINDS[kind][0]}'
    )


@pytest.mark.parametrize("method", ["fem", "fd", "lp"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_sign_and_method(tmp_path, kind, method):
    for sign, expected in ((1, KINDS[kind][1]), (-1, -KINDS[kind][2])):
        result = solve(tmp_path, problem(kind, 1, sign), "--method", method, "--n", 4)
        assert (result["method"], result["value"]) == (method, pytest.approx(expected, rel=1e-8))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", list(KINDS)[:-1])
def test_every_dimension(tmp_path, kind, dim):
    result = solve(tmp_path, problem(kind, dim, -1))
    assert result["value"] == pytest.approx(-1.5 * np.trace(result["Q"]), rel=1e-9)
    np.testing.assert_allclose(result["gradient"], -1.5 * np.eye(dim), atol=1e-8)


@pytest.mark.parametrize("command", KEYS)
def test_json_keys_text_and_record(tmp_path, command):
    result = solve(tmp_path, LINE, "--out", tmp_path / "out", command=command)
    assert result.keys() >= set(KEYS[command].split())
    assert (tmp_path / "out" / "result.json").exists()
    if command == "cell":
        assert result["value"] == pytest.approx(3)
    elif command == "sweep":
        assert [point["value"] for point in result["points"]] == pytest.approx([-1.5, 0, 3])
        assert result["points"][0].keys() >= {"Q", "value", "error_estimate", "gradient", "converged"}
    elif command == "dirichlet":
        assert result["probes"] == pytest.approx([0.25])  # u = x²
    else:
        # The period's mean of u'' is right and the ends are whole periods apart, so the error is ε² u₁(x/ε).
        assert result["rates"] == pytest.approx({"sup": 2, "l2": 2, "l1": 2}, abs=1e-3)
    run = call(command, tmp_path / "problem.toml", "--quiet")
    assert (run.status, run.err) == (0, "")
    assert re.search(r"Status +converged", run.out)


@pytest.mark.parametrize("command", ["cell", "sweep", "dirichlet"])
def test_not_converged(tmp_path, command):
    result = solve(tmp_path, HARD, command=command, status=3)
    assert result.keys() >= set(KEYS[command].split())
    assert result["converged"] is False
    run = call(command, tmp_path / "problem.toml")
    assert run.status == 3
    assert "NOT CONVERGED" in run.out and "not converged: " in run.err


def test_keys_without_any_result(tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise fh.ConvergenceError("not converged: stalled")

    monkeypatch.setitem(vars(fh), "solve_cell", fail)
    result = solve(tmp_path, STRIPES, status=3)
    assert result.keys() >= set(KEYS["cell"].split())
    assert (result["value"], result["converged"]) == (None, False)


def test_flags_override_the_file(tmp_path):
    assert solve(tmp_path, HARD, "--tol", 0.05, "--max-dofs", "1e5")["converged"]
    assert solve(tmp_path, HARD, "--n", 4, "--degree", 2)["history"][0]["degree"] == 2
    assert solve(tmp_path, STRIPES, "--Q", "[[2, 0], [0, 4]]")["value"] == pytest.approx(9)
    assert solve(tmp_path, LINE, "--Q", "1/3")["value"] == pytest.approx(0.5)
    euler = LINE.replace("Q = 2", 'Q = 2\nmethod = "fd"\niteration = "euler"')
    for method in ("fem", "lp"):
        assert solve(tmp_path, euler, "--method", method)["method"] == method
    assert solve(tmp_path, LINE, "--eps", "1/4", command="dirichlet")["eps"] == 0.25


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("cell", ["--tol", "nan"], "tol: must be finite"),
        ("cell", ["--Q", "[[1, 0"], "--Q: expected a matrix"),
        ("cell", ["--method", "fme"], "did you mean 'fem'"),
        ("cell", ["--max-dofs", "inf"], "whole number"),
        ("cell", ["--out", ""], "empty"),
        ("cell", ["--seed", "1"], "random pattern"),
        ("rates", ["--samples", "5"], "random pattern"),
        ("dirichlet", ["--eps", "0"], "eps: must be positive"),
    ],
)
def test_bad_flags(tmp_path, command, flags, message):
    run = call(command, write(tmp_path, LINE), *flags)
    assert run.status == 2
    assert message in run.err


def test_bounds_and_ensemble(tmp_path):
    result = solve(tmp_path, RANDOM, "--bounds", "--samples", 3)
    assert [bound["value"] for bound in result["bounds"].values()] == pytest.approx([result["value"]] * 2)
    assert result["ensemble"]["mean"] == pytest.approx(np.mean(result["ensemble"]["values"]))
    assert len(result["ensemble"]["values"]) == 3


def test_a_failed_ensemble_is_not_converged(tmp_path, monkeypatch):
    failed = fh.Ensemble(np.eye(1), 1.0, (0.0, 2.0), None, np.ones(2), False)
    monkeypatch.setitem(vars(fh), "ensemble_mean", lambda *args, **kwargs: failed)
    assert "ensemble" in solve(tmp_path, RANDOM, "--samples", 2, status=3)["reason"]


def test_rates_and_dirichlet_read_the_same_problem(tmp_path):
    # With f = 0 and a linear g, u does not depend on eps.
    result = solve(tmp_path, LINE.replace("f = 3\n", ""), command="rates", status=3)
    assert max(result["errors"]["sup"]) < 1e-10
    assert result.keys() >= set(KEYS["rates"].split())


@pytest.mark.parametrize("command", KEYS)
def test_unwritable_out_is_reported_before_the_solve(tmp_path, monkeypatch, command):
    for name in ("solve_cell", "sweep", "solve_dirichlet", "convergence_rates"):
        monkeypatch.setitem(vars(fh), name, None)
    out = write(tmp_path, "", "file") / "out"
    assert "out: cannot write" in solve(tmp_path, LINE, "--out", out, command=command, status=2)["error"]


def test_a_failed_run_keeps_the_earlier_result(tmp_path):
    out = tmp_path / "out"
    solve(tmp_path, STRIPES, "--out", out)
    before = contents(out)
    solve(tmp_path, HARD, "--out", out, status=3)
    solve(tmp_path, HARD, "--out", out, command="sweep", status=2)
    assert before.items() <= contents(out).items()
    assert (out / "not-converged" / "result.json").exists()


def test_help_is_light(python):
    heavy = "{'dolfinx', 'vtkmodules', 'numpy', 'mpi4py'} & sys.modules.keys()"
    done = python("-c", f"import sys, fehomog.cli; fehomog.cli.main(['--help']); print({heavy})")
    assert done.stdout.endswith("set()\n")


def test_a_closed_pipe_and_a_kill_are_not_reported_as_crashes(tmp_path, python):
    script = (
        "import os, signal, sys, fehomog.cli;"
        " reader, writer = os.pipe(); os.dup2(writer, 1); os.close(reader);"
        " assert fehomog.cli.main(sys.argv[1:]) == 0; os.kill(os.getpid(), signal.SIGTERM)"
    )
    done = python("-c", script, "cell", write(tmp_path, STRIPES), "--quiet", status=-signal.SIGTERM)
    assert done.stderr == ""


def test_petsc_monitors_stay_out_of_the_json(tmp_path, python):
    path = write(tmp_path, STRIPES + 'n = 4\npetsc_options = { ksp_type = "gmres", ksp_monitor = "" }')
    done = python("-m", "fehomog", "cell", path, "--json")
    assert json.loads(done.stdout)["value"] == pytest.approx(3)
    assert "KSP" in done.stderr


@pytest.mark.parametrize(
    ("command", "key", "ranks"), [("cell", "value", 3), ("dirichlet", "probes", 2), ("rates", "rates", 2)]
)
def test_mpirun_prints_the_same_once(tmp_path, python, command, key, ranks):
    serial = solve(tmp_path, LINE, command=command)
    done = python("-m", "fehomog", command, tmp_path / "problem.toml", "--json", ranks=ranks)
    assert json.loads(done.stdout)[key] == pytest.approx(serial[key], rel=1e-7)


def test_mpirun_reports_once(tmp_path, python):
    assert python("-m", "fehomog", "--help", ranks=3).stdout.count("usage:") == 1
    assert python("-m", "fehomog", "cell", ranks=3, status=2).stderr.count("usage:") == 1
    bad = write(tmp_path, STRIPES.replace("3.0", '"0.9 - y2"'))
    done = python("-m", "fehomog", "cell", bad, ranks=2, status=2)
    assert (done.stdout, done.stderr.count("\n"), done.stderr.count("elliptic")) == ("", 1, 1)
    done = python("-m", "fehomog", "cell", write(tmp_path, HARD), "--json", ranks=2, status=3)
    assert json.loads(done.stdout)["converged"] is False
    assert done.stderr.count("not converged") == 1
