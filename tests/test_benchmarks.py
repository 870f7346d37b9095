"""The benchmarks run, and both sides of the headline solve the same problem."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("seed", [1, 6])
def test_the_baseline_agrees(python, seed):
    figures = json.loads(python("-m", "benchmarks.cases", "headline", seed, 32, cwd=ROOT).stdout)
    assert figures["the tolerance"]["error"] < 2e-3


def test_a_workload_makes_its_file(python):
    figures = json.loads(python(ROOT / "benchmarks" / "workloads.py", "osteon", "--small").stdout)
    assert 0 < figures["estimate"] < 0.1 * figures["value"]
