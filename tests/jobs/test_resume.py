import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from commandline import contents, solve, write

import fehomog as fh
from fehomog.adapt.cell.continuation import Continuation
from fehomog.reference import quadratic

COUNT = 70
# F(M) = M + (M⁺)² - c is not homogeneous, so every point takes a solve.
PROBLEM = f"""\
[cell]
pattern = "stripes"
[operator]
kind = "quadratic"
a = 1
b = {{ 0 = 0.5, 1 = 2 }}
[solve]
tol = 1e-6
[sweep]
lambda1 = {{ from = -1, to = 3, count = {COUNT} }}
"""
SHORT = PROBLEM.replace(f"count = {COUNT}", "count = 5")
# Rank 0 is sent SIGKILL as it starts on its eleventh point.
KILLED = """\
import itertools, os, signal, sys
from mpi4py import MPI
from fehomog.cli import main
from fehomog.adapt.cell.continuation import Continuation

solve, calls = Continuation.solve, itertools.count()

def dying(self, Q):
    if next(calls) == 10 and MPI.COMM_WORLD.rank == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return solve(self, Q)

Continuation.solve = dying
main(sys.argv[1:])
"""


def sweep(folder, text=SHORT, status=0):
    return solve(folder, text, "--out", folder / "out", command="sweep", status=status)


def values(result):
    return [point["value"] for point in result["points"]]


@pytest.mark.parametrize(("before", "after"), [(1, 2), (3, 1)])
def test_a_killed_sweep_resumes(tmp_path, python, before, after):
    arguments = ("sweep", write(tmp_path, PROBLEM), "--json", "--out", tmp_path / "out")
    assert python("-c", KILLED, *arguments, ranks=before, status=None).returncode != 0
    texts = [path.read_text() for path in (tmp_path / "out" / "journal").glob("*.jsonl")]
    kept = [json.loads(line) for text in texts for line in text.split("\n")[:-1]]
    assert 10 <= len(kept) < COUNT

    result = json.loads(python("-m", "fehomog", *arguments, ranks=after).stdout)
    assert (result["resumed"], result["solves"]) == (len(kept), COUNT - len(kept))
    assert [values(result)[entry["index"]] for entry in kept] == [entry["value"] for entry in kept]
    assert values(result) == pytest.approx(values(solve(tmp_path, PROBLEM, command="sweep")), rel=1e-9)
    assert len((tmp_path / "out" / "sweep.csv").read_text().splitlines()) == 1 + COUNT


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:-20],
        lambda text: text[:-20] + "\0" * 100,
        lambda text: text.replace('"value": -1.0', '"value": -7.0').replace('"value": -0.9', '"value": -7.9'),
        lambda text: '{"index": 0, "converged": true}\n[]\n7\n' + text.split("\n", 1)[1],
    ],
    ids=["torn", "zeros", "altered", "foreign"],
)
def test_a_damaged_line_is_solved_again(tmp_path, damage):
    first = sweep(tmp_path)
    journal = tmp_path / "out" / "journal" / "points.jsonl"
    journal.write_text(damage(journal.read_text()))
    second = sweep(tmp_path)
    assert (second["resumed"], second["solves"]) == (4, 1)
    assert values(second) == pytest.approx(values(first), rel=1e-9)


def test_version_1_still_resumes(tmp_path):
    """A sweep that was killed while it wrote its fourth point. Never write this fixture anew."""
    out = shutil.copytree(Path(__file__).parents[1] / "data" / "journal-1", tmp_path / "out")
    result = sweep(tmp_path, (out / "problem.toml").read_text())
    assert (result["resumed"], result["solves"]) == (3, 2)
    assert values(result) == pytest.approx([quadratic(q, b=2).value for q in range(-1, 4)], abs=1e-10)


def test_the_same_problem_in_other_words_resumes(tmp_path):
    sweep(tmp_path)
    again = sweep(tmp_path, "# a comment\n" + SHORT.replace("a = 1", "A = 1.0"))
    assert (again["resumed"], again["solves"]) == (5, 0)


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("0.5", "0.5000001", "operator"),
        ("a = 1", "a = 1\nsign = -1", "operator"),
        ("to = 3", "to = 4", "points Q"),
        ("1e-6", "1e-7", "solve options"),
        ("stripes", "random", "cell"),
    ],
)
def test_another_problem_is_refused(tmp_path, old, new, part):
    sweep(tmp_path)
    before = contents(tmp_path / "out")
    assert f"differs in the {part})" in sweep(tmp_path, SHORT.replace(old, new), status=2)["error"]
    assert contents(tmp_path / "out") == before


def test_a_changed_image_is_refused(tmp_path):
    text = SHORT.replace('pattern = "stripes"', 'image = "layers.npy"')
    np.save(tmp_path / "layers.npy", [0, 1, 1, 1])
    sweep(tmp_path, text)
    np.save(tmp_path / "layers.npy", [0, 0, 1, 1])
    assert "differs in the cell" in sweep(tmp_path, text, status=2)["error"]


def test_a_changed_function_is_refused(tmp_path):
    def run(mean):
        return fh.sweep(fh.Linear(lambda y: mean + np.sin(2 * np.pi * y[0]), dim=1), [1, 2], out=tmp_path)

    run(2)
    assert run(2).resumed == 2
    with pytest.raises(fh.InputError, match="differs in the operator"):
        run(2.001)


def test_a_refused_run_does_not_claim_the_directory(tmp_path):
    sweep(tmp_path, SHORT.replace("tol = 1e-6", "n = 1000000000000"), status=2)
    assert sweep(tmp_path)["solves"] == 5


def test_a_failing_point_loses_no_others(tmp_path, monkeypatch):
    original = Continuation.solve

    def failing(self, Q):
        if Q[0, 0] == 1:
            raise FloatingPointError("broke down")
        return original(self, Q)

    with monkeypatch.context() as patch:
        patch.setattr(Continuation, "solve", failing)
        first = sweep(tmp_path, status=3)
    assert [point["converged"] for point in first["points"]] == [True, True, False, True, True]
    assert values(first)[2] is None and "broke down" in first["reason"]
    second = sweep(tmp_path)
    assert (second["resumed"], second["solves"]) == (4, 1)
