"""What release 1 promised. Commit 5b316fa wrote data/release-1, which is never regenerated."""

import csv
import json
import shutil
from pathlib import Path

import interface
import numpy as np
import pytest
from commandline import call
from interface import keys

import fehomog as fh

RELEASE = Path(__file__).parent / "data" / "release-1"
PROMISED = json.loads((RELEASE / "interface.json").read_text())
RUNS = {
    "cell": ("cell", "problem.toml"),
    "differences": ("cell", "problem.toml", "--method", "fd", "--n", 8),
    "sweep": ("sweep", "problem.toml"),
    "dirichlet": ("dirichlet", "problem.toml"),
    "rates": ("rates", "rates.toml"),
}


def assert_still_takes(old, new):
    """Old parameters keep their place, kind and default, and new ones are optional."""
    assert [parameter for parameter in old if parameter not in new] == []
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert all(p[2] is not None or p[1].startswith("VAR") for p in new if p not in old)


def test_names_and_signatures():
    today = interface.names()
    for name, old in PROMISED["names"].items():
        assert_still_takes(old.get("parameters", []), today[name].get("parameters", []))
        for member, parameters in old.get("members", {}).items():
            assert member in today[name]["members"], name
            if parameters:
                assert_still_takes(parameters, today[name]["members"][member])


def test_flags():
    today = interface.flags()
    for command, flags in PROMISED["flags"].items():
        assert set(flags) <= set(today[command])


@pytest.mark.parametrize("name", RUNS)
def test_problem_files_give_the_same_keys_and_columns(name, tmp_path):
    command, file, *flags = RUNS[name]
    run = call(command, RELEASE / file, "--json", "--out", tmp_path, *flags)
    old = json.loads((RELEASE / name / "result.json").read_text())
    assert run.status == 0 and keys(old["result"]) <= keys(run.json)
    assert keys(old["problem"]) <= keys(json.loads((tmp_path / "result.json").read_text())["problem"])
    for table in (RELEASE / name).glob("*.csv"):
        before, now = (next(csv.reader(p.read_text().splitlines())) for p in (table, tmp_path / table.name))
        assert now[: len(before)] == before


@pytest.mark.parametrize("name", RUNS)
def test_saved_results_open_whole(name):
    record, result = json.loads((RELEASE / name / "result.json").read_text()), fh.load(RELEASE / name)
    assert result.summary() == record["result"] and result.problem == record["problem"]
    assert result.job == record["job"] and result.versions == record["versions"]
    assert all(hasattr(result, key) for key in record["result"])
    assert set(result.fields) == set(record.get("fields", {}).get("elements", ())) - {"geometry"}
    assert all(np.isfinite(function.x.array).all() for function in result.fields.values())


def test_a_sweep_resumes(tmp_path):
    out = shutil.copytree(RELEASE / "sweep", tmp_path / "sweep")
    run = call("sweep", RELEASE / "problem.toml", "--json", "--out", out)
    assert (run.json["resumed"], run.json["solves"]) == (4, 0)


def test_an_effective_operator_opens():
    F = fh.load_effective(RELEASE / "effective.json")
    assert F([[1, 0.7], [0.7, -0.3]]) == pytest.approx(1.4363961030679, abs=1e-12)
