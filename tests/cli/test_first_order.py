"""Drifts, discounts and games, from problem files to pictures."""

import numpy as np
import pytest
from commandline import call, solve, write
from scipy.linalg import circulant

import fehomog as fh
from fehomog.plot.panels import Scene
from fehomog.plot.request import read_request, subject_of

POTENTIAL = '[operator]\nkind = "hamilton_jacobi"\nA = 0.5\nkinetic = 1\nh = "cos(2*pi*y1)"\n'
SHEAR = '[operator]\nkind = "linear"\ndrift = [0, "4*sin(2*pi*y1)"]\n'
LOWER = """
[cell]
pattern = "stripes"
dim = 1
[operator]
kind = "bellman"
controls = [{ A = { 0 = 1, 1 = 3 }, Drift = ["x1"], discount = { 0 = 2, 1 = 6 } }]
[solve]
Q = 1
P = 7
p = "1/2"
x = 0.5
"""


def hopf_cole(P, nu=0.5):
    """H̄(P) of POTENTIAL: the principal eigenvalue of (ν d/dy + P)² + cos 2πy, in Fourier modes."""
    k = np.arange(-12, 13)
    cosine = circulant(np.eye(25)[1] + np.eye(25)[-1]) / 2
    return np.linalg.eigvals(np.diag((2j * np.pi * nu * k + P) ** 2) + cosine).real.max()


def test_hamiltonian(tmp_path):
    text = POTENTIAL + "[solve]\nP = 2\ntol = 1e-8"
    found = solve(tmp_path, text, "--P", "[0.3, -1]", "--out", tmp_path / "out", command="hamiltonian")
    assert found["value"] == pytest.approx(hopf_cole(0.3) + 1, abs=1e-8)
    assert solve(tmp_path, text, command="hamiltonian")["value"] == pytest.approx(hopf_cole(2), abs=1e-7)
    assert call("plot", tmp_path / "out", "--dpi", 30).status == 0
    assert (
        "as a capital"
        in solve(tmp_path, POTENTIAL + "[solve]\np = 2", command="hamiltonian", status=2)["error"]
    )


@pytest.mark.parametrize(
    "table", ["P = [0.3, 2]", "P1 = [0.3, 2]\nP2 = { from = 0, to = 1, count = 2 }", "P = [[0.3, 0], [2, 0]]"]
)
def test_a_sweep_over_p(tmp_path, table):
    found = solve(tmp_path, f"{POTENTIAL}[sweep]\n{table}", "--out", tmp_path / "out", command="sweep")
    exact = [hopf_cole(point["P"][0]) + np.sum(np.square(point["P"][1:])) for point in found["points"]]
    loaded = fh.load(tmp_path / "out")
    np.testing.assert_allclose(loaded.values.ravel(), exact, atol=1e-3)
    assert (tmp_path / "out" / "hamiltonian_sweep.csv").read_text().splitlines()[1].startswith("0.3,")
    assert loaded.plot(tmp_path / "H.png", dpi=30).exists()


def test_diffusivity(tmp_path):
    run = call("diffusivity", write(tmp_path, SHEAR), "--out", tmp_path / "out")
    assert run.status == 0 and "Effective diffusivity" in run.out
    result = fh.load(tmp_path / "out")
    np.testing.assert_allclose(result.diffusivity, np.diag([1, 1 + 2 / np.pi**2]), atol=2e-4)  # Taylor's
    request = read_request(result, "unused.png", {"dpi": 30})
    scene = Scene(subject_of(result, request.fields, result.comm), request)
    tips, tails = np.split(scene.panel("drift").glyphs, 3)[0].swapaxes(0, 1)
    assert (tips[:, 0] == tails[:, 0]).all() and ((tips - tails)[:, 1] * (0.5 - tips[:, 0]) > 0).all()
    assert [np.abs(panel.values).max() > 0.01 for panel in scene.panels("corrector")] == [False, True]
    assert result.plot(tmp_path / "shear.png", dpi=30).exists()


def test_frozen_values(tmp_path):
    """ρ is 3/2 and 1/2, so Ā = 3/2, b̄ = x and c̄ = 3."""
    assert solve(tmp_path, LOWER)["value"] == pytest.approx(1.5 + 0.25)
    assert solve(tmp_path, LOWER, "--u", "1/3", "--p=-2", "--x", "[2]")["value"] == pytest.approx(1.5 - 4 - 1)
    assert solve(tmp_path, LOWER, "--assembly", "ufl")["value"] == pytest.approx(1.5 + 0.25)
    assert "solve.P is for" in solve(tmp_path, LOWER.replace('p = "1/2"', ""))["warnings"][0]


def test_a_game(tmp_path):
    text = '[operator]\nkind = "isaacs"\ncontrols = [[{ A = 1 }, { A = 4 }], [{ A = 2, h = 1 }]]\n'
    assert solve(tmp_path, text, "--Q", "[[1, 0], [0, 0]]")["value"] == pytest.approx(3)
    flat = text.replace("[[{", "[{").replace("}], [{", "}, {").replace("}]]", "}]")
    assert "expected rows" in solve(tmp_path, flat, "--Q", 1, status=2)["error"]
