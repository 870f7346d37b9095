"""Every script and problem file in demos/ runs, and gives the right number."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from fehomog.reference import pucci_stripes

DEMOS = Path(__file__).parent.parent / "demos"
SCRIPTS, PROBLEMS = (sorted(path.name for path in DEMOS.glob(pattern)) for pattern in ("*.py", "*.toml"))


def harmonic(fraction, inside):
    """Twice the harmonic mean of a coefficient that is `inside` on this fraction of the cell, else 1."""
    return 2 / (1 - fraction + fraction / inside)


def cell(exact, uncertainty, command="cell"):
    def check(result):
        assert abs(result["value"] - exact) <= result["error_estimate"] + uncertainty
        assert result["error_estimate"] < 1e-4

    return command, check


def image(result):
    with Image.open(DEMOS / "grains.png") as picture:
        light = np.mean(np.asarray(picture) > 128)
    assert 0.2 < light < 0.8
    assert result["value"] == pytest.approx(harmonic(light, 5), abs=1e-9)


def sweep(result):
    exact = [pucci_stripes(point["Q"], 2).value for point in result["points"]]
    assert len(exact) == 121
    assert [point["value"] for point in result["points"]] == pytest.approx(exact, abs=1e-9)


def disc(result):
    assert result["probes"] == pytest.approx(np.array([-1, -0.75]) / (2 * 2.952787), abs=3e-5)


def rates(result):
    assert result["rates"] == pytest.approx({"sup": 0.5, "l2": 0.5, "l1": 0.5}, abs=0.15)


def taylor(result):
    np.testing.assert_allclose(result["diffusivity"], np.diag([1, 1 + 100 / (8 * np.pi**2)]), atol=3e-6)


CHECKS = {
    "hamiltonian.toml": cell(2.0266631294, 1e-10, "hamiltonian"),
    "diffusivity.toml": ("diffusivity", taylor),
    "benchmark.toml": cell(2.952787, 1e-6),
    "expressions.toml": cell(3.8919589069, 1e-10),
    # The stripes have the curvatures ±s, where 2(2 + s) = 3(1 - s) + 1 - 1/2.
    "bellman.toml": cell(3.8, 1e-13),
    "quadratic.toml": cell(3.697224362268, 1e-12),
    # The mesh is solved as given, and its arcs are a little off the circle.
    "mesh.toml": cell(harmonic(np.pi * 0.3**2 / 0.75**0.5, 10), 1e-4),
    "image.toml": ("cell", image),
    "inclusion.toml": cell(harmonic(np.pi * 0.3**2, 4) + 1, 0),
    "sweep.toml": ("sweep", sweep),
    "disc.toml": ("dirichlet", disc),
    "random_rates.toml": ("rates", rates),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_script(python, name, tmp_path):
    """A script asserts its own numbers. It prints once on any number of ranks, and writes nothing."""
    assert "\nassert " in (DEMOS / name).read_text(encoding="utf-8")
    before = sorted(DEMOS.iterdir())
    serial, parallel = (
        python(DEMOS / name, ranks=ranks, cwd=tmp_path, env={"PYTHONOPTIMIZE": ""}).stdout for ranks in (1, 2)
    )
    assert len(serial.splitlines()) == len(parallel.splitlines()) > 0
    assert sorted(DEMOS.iterdir()) == before
    assert not list(tmp_path.iterdir())


def test_a_demo_draws_its_picture(python, tmp_path):
    python(DEMOS / "flat_part.py", tmp_path / "flat.png")
    with Image.open(tmp_path / "flat.png") as picture:
        assert len(picture.getcolors(10**6)) > 10


@pytest.mark.parametrize("name", PROBLEMS)
def test_problem_file(python, name, tmp_path):
    command, check = CHECKS[name]
    result = json.loads(python("-m", "fehomog", command, DEMOS / name, "--json", cwd=tmp_path).stdout)
    assert result["converged"]
    check(result)


def test_the_index_lists_every_demo():
    index = (DEMOS / "README.md").read_text(encoding="utf-8")
    assert sorted(CHECKS) == PROBLEMS
    assert SCRIPTS
    assert [name for name in SCRIPTS + PROBLEMS if f"]({name})" not in index] == []
