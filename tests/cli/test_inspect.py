"""`fehomog inspect` shows what was read."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from fehomog.cli import main

MESHES = Path(__file__).parents[2] / "meshes"


@pytest.fixture
def inspect(capfd):
    def run(*arguments):
        assert main(["inspect", *map(str, arguments), "--json"]) == 0
        return json.loads(capfd.readouterr().out)

    return run


def test_a_volume(inspect, tmp_path, capfd):
    ramp = np.broadcast_to(np.uint8([0, 0, 0, 200])[:, None, None], (4, 3, 2)).T
    ramp.tofile(path := tmp_path / "a.raw")
    options = "--shape 2 3 4 --dtype uint8 --axes zyx --threshold 100 --pixel-size 2"
    flags = [str(path), *options.split()]
    facts = inspect(*flags, "--out", tmp_path / "a.png")
    assert (facts["shape"], facts["spacing"]) == ([4, 3, 2], [2, 2, 2]) and "z, y, x" in facts["axes"]
    assert facts["phase_fractions"] == {"0": 0.75, "1": 0.25}
    with Image.open(tmp_path / "a.png") as picture:  # the colour of phase 1 lies right of that of phase 0
        row = np.asarray(picture)[picture.height // 2, : picture.width // 4].astype(int)
    assert (
        np.flatnonzero(row[:, 0] - row[:, 2] > 100).mean() > np.flatnonzero(row[:, 2] - row[:, 0] > 50).mean()
    )
    assert main(["inspect", *flags]) == 0
    assert "4 × 3 × 2 pixels" in (text := capfd.readouterr().out) and "25.0000%" in text


def test_the_faces_of_an_image(inspect, tmp_path):
    i, j = np.indices((12, 12))
    for shape, match in [(np.hypot(i - 5.5, j - 5.5) < 4, True), (i > j, False)]:
        np.save(tmp_path / "a.npy", shape)
        assert inspect(tmp_path / "a.npy")["faces_match"] is match


def test_a_mesh_need_not_be_periodic(inspect, tmp_path):
    facts = inspect(MESHES / "hexagon.msh", "--out", tmp_path / "a.png")
    assert not facts["faces_match"] and "`lattice`" in facts["faces"] and facts["names"]["fibre"] == 2
    assert facts["phase_fractions"]["2"] == pytest.approx(np.pi * 0.09 / 0.75**0.5, rel=1e-4)
    assert inspect(MESHES / "hexagon.msh", "--lattice", '[[1, 0], [0.5, "sqrt(0.75)"]]')["faces_match"]


def test_a_problem_file_whose_table_does_not_fit(inspect, tmp_path):
    Image.fromarray(np.uint8([[1, 2, 2, 2]])).save(tmp_path / "a.png")
    text = '[cell]\nimage = "a.png"\n[operator]\nkind = "linear"\nA = { 1 = 1, 2 = 10 }'
    (tmp_path / "a.toml").write_text(text)
    facts = inspect(tmp_path / "a.toml")
    assert facts["phase_fractions"] == {"0": 0.25, "1": 0.75} and "`labels`" in facts["warnings"][0]
    (tmp_path / "a.toml").write_text(text.replace("[op", "labels = true\n[op"))
    facts = inspect(tmp_path / "a.toml")
    assert facts["phase_fractions"] == {"1": 0.25, "2": 0.75} and not facts["warnings"]


def test_it_needs_no_solver(python):
    script = "import sys; sys.modules['dolfinx'] = None\nfrom fehomog.cli import main; sys.exit(main())"
    assert "50.0000%" in python("-c", script, "inspect", MESHES.parent / "demos/benchmark.toml").stdout
