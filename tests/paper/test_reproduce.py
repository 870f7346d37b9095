"""`fehomog reproduce`: its numbers against values worked out here, its pictures, and its refusals."""

import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
from interface import keys
from PIL import Image

KEYS = ["stripes", "symmetry", "max_linear_1d", "max_linear_2d", "quadratic", "convergence"]


def run(python, out, setup="", **options):
    """The command, after the Python statements `setup`."""
    script = f"import sys\n{setup}\nfrom fehomog.cli import main\nsys.exit(main())"
    return python("-c", script, "reproduce", "--out", out, **options)


def test_the_whole_paper(python, tmp_path):
    # The user's choice of a backend that needs a display does not matter.
    env = {"DISPLAY": "", "MPLBACKEND": "TkAgg"}
    done = python("-m", "fehomog", "reproduce", "--out", tmp_path, ranks=2, env=env, timeout=600)
    assert done.stdout.splitlines() == [f"Wrote {tmp_path / 'report.md'}"]
    pictures = [f"{key}.png" for key in KEYS]
    assert {path.name for path in tmp_path.iterdir()} == {"report.md", "numbers.json", *pictures}

    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert re.findall(r"!\[.*\]\((.*)\)", report) == pictures
    assert "| quadratic | 2.00 (1.95) |" in report
    assert "failed" not in report
    for name in pictures:
        check_picture(tmp_path / name)

    record = json.loads((tmp_path / "numbers.json").read_text())
    assert (record["format"], record["version"], record["passed"]) == ("fehomog-paper", 1, True)
    released = Path(__file__).parents[1] / "data" / "release-1" / "numbers.json.gz"
    assert keys(json.loads(gzip.decompress(released.read_bytes()))) <= keys(record)
    data = {key: record["sections"][key]["data"] for key in KEYS}
    check_stripes(data["stripes"], data["symmetry"])
    check_curves(data["max_linear_1d"], data["quadratic"])
    check_plane(data["max_linear_2d"])
    check_rates(data["convergence"])


def check_picture(path):
    """Axes and text are black, so colour in both halves means that data were drawn there."""
    with Image.open(path) as picture:
        coloured = np.ptp(np.asarray(picture.convert("RGB")), axis=2) > 60
    assert coloured.shape[1] >= 1500
    assert all(half.mean() > 0.002 for half in np.array_split(coloured, 2, axis=1)), path.name


def assert_close(found, exact, tolerance=1e-12):
    np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance)


def check_stripes(maps, symmetry):
    l1, l2 = np.meshgrid(maps["eigenvalues"], maps["eigenvalues"], indexing="ij")
    exact = l1 + l2 + np.maximum(l1 / 2, l2).clip(0)
    assert_close(maps["formula"], exact)
    assert_close(maps["fem"], exact)
    assert_close(maps["fd"], exact[::5, ::5])
    assert_close(exact - maps["linearization"], np.where((l1 / 2 < l2) & (l2 <= l1), l2 - l1 / 2, 0))

    assert_close(symmetry["values"], symmetry["exchanged"], 1e-10)
    assert_close([symmetry["values"][0], symmetry["values"][-1]], [1, 1.5], 1e-10)
    assert_close(symmetry["oblique"], np.transpose(symmetry["oblique"]), 1e-10)


def check_curves(maximum, quadratic):
    q = np.array(maximum["Q"])
    for method in ("formula", "fem", "fd", "lp"):
        assert_close(maximum[method], np.maximum(2 * q / 3, 30 * q / 11))
        assert_close(quadratic[method], q + q.clip(0) + (1 - np.sqrt(1 + 4 * q.clip(0))) / 2)
    q = np.array(maximum["curves"]["Q"])
    assert_close(maximum["curves"]["H1"], np.maximum(q, 2.5 * q))
    assert_close(maximum["curves"]["H2"], np.maximum(q / 2, 3 * q))
    assert_close(quadratic["curves"]["H1"], q)
    assert_close(quadratic["curves"]["H2"], q + 2 * q.clip(0) ** 2)


def check_plane(plane):
    A, (c, s) = np.array([[2, -1], [-1, 4]]), (np.cos(np.pi / 3), np.sin(np.pi / 3))
    load = np.add.outer(*(v @ A @ v * np.array(plane["eigenvalues"]) for v in np.array([[c, -s], [s, c]])))
    for method in ("formula", "fem", "fd", "lp"):
        assert_close(plane[method], np.maximum(2 * load / 3, 30 * load / 11) + 1)


def check_rates(studies):
    # u″ takes one value in each phase. If they differ by 2s, the periodic error is s·width²/8.
    for name, s in (("max of two", (1 / 2.5 - 1 / 3) / 2), ("quadratic", (1 - 0.5) / 2)):
        periodic, random = studies[name]["periodic"], studies[name]["random"]
        assert periodic["errors"]["sup"] == pytest.approx(
            s * np.square(periodic["tile_widths"]) / 8, rel=0.01
        )
        assert periodic["rates"]["sup"] == pytest.approx(2, abs=0.1)
        assert random["rates"] == pytest.approx({"sup": 0.5, "l2": 0.5, "l1": 0.5}, abs=0.15)
        assert all(periodic["resolved"] + random["resolved"])
        for norm, (low, high) in random["confidence_intervals"].items():
            assert high - low < 0.12, "the range of ε is too narrow for the rate to hold with any seed"
            lower, upper = np.transpose(random["error_intervals"][norm])
            assert (lower < random["errors"][norm]).all()
            assert (upper > random["errors"][norm]).all()


def test_a_failed_check_is_reported(python, tmp_path):
    """With a formula that is slightly wrong, and one experiment in the place of all."""
    setup = """
from dataclasses import replace
from fehomog import paper, reference
true = reference.quadratic
reference.quadratic = lambda q, b: replace(true(q, b), value=true(q, b).value + 1e-9)
section = paper.curves.quadratic()
for module in (paper.stripes, paper.symmetry, paper.plane, paper.convergence):
    module.run = lambda: replace(section, key="other", checks=[])
"""
    done = run(python, tmp_path, setup, status=3)
    assert "The quadratic operator: error, finite elements is 1e-09" in done.stderr
    assert "**3 of 6 checks failed.**" in (tmp_path / "report.md").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "numbers.json").read_text())["passed"] is False


NO_WORK = "import fehomog.paper\nfehomog.paper.stripes.run = lambda: sys.exit(99)"


def test_an_unwritable_directory_is_refused_before_the_work(python, tmp_path):
    (tmp_path / "file").touch()
    done = run(python, tmp_path / "file" / "paper", NO_WORK, ranks=2, status=2)
    assert done.stderr.count("cannot write in the directory") == 1


def test_a_missing_matplotlib_is_reported_before_the_work(python, tmp_path):
    done = run(python, tmp_path / "paper", f"sys.modules['matplotlib'] = None\n{NO_WORK}", ranks=2, status=1)
    assert done.stderr.count("pip install matplotlib") == 1
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "paper").exists()
