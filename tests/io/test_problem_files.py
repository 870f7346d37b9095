import json
import re
import unicodedata

import numpy as np
import pytest
from commandline import STRIPES, call, solve, write
from hypothesis import given, settings
from hypothesis import strategies as st

from fehomog.io.problemfile import ProblemFile

MESH = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
2 5 "béton armé"
2 7 "Acier"
$EndPhysicalNames
$Nodes
6
1 0 0 0
2 0.5 0 0
3 1 0 0
4 0 1 0
5 0.5 1 0
6 1 1 0
$EndNodes
$Elements
2
1 3 2 5 1 1 2 5 4
2 3 2 7 2 2 3 6 5
$EndElements
"""
ON_MESH = STRIPES.replace('pattern = "stripes"', 'mesh = "mes données/éprouvette 1.msh"').replace(
    "0 = 1.0, 1 =", '"béton armé" = 1.0, acier ='
)
SAVED = {
    "bom": ON_MESH.encode("utf-8-sig"),
    "utf-16": ON_MESH.encode("utf-16"),
    "utf-16-be": ON_MESH.encode("utf-16-be"),
    "cp1252": ON_MESH.encode("cp1252"),
    "crlf": ON_MESH.replace("\n", "\r\n"),
    "cr": ON_MESH.replace("\n", "\r"),
    "decomposed": unicodedata.normalize("NFD", ON_MESH),
    "no-break-spaces": ON_MESH.replace(" = ", "\u00a0=\u00a0"),
    "backslash": ON_MESH.replace("/", "\\\\"),
    "case": ON_MESH.replace("linear", "Linear").replace("Q", "q").replace("[solve]", "[SOLVE]"),
    "numbered": ON_MESH.replace("acier", "7"),
    "expressions": ON_MESH.replace("[[1,", '[["2/2",').replace("3.0", '[["6/2", 0], [0, 3]]'),
    "quoted-numbers": ON_MESH.replace("[cell]", '[cell]\ndim = "2"') + 'max_dofs = "10^5"',
    "version": "version = 1\n" + ON_MESH,
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mes données").mkdir()
    write(tmp_path / "mes données", MESH, "éprouvette 1.msh")
    return tmp_path


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(folder, name):
    assert solve(folder, SAVED[name])["value"] == pytest.approx(3, rel=1e-9)


def test_accents_in_an_ascii_locale(folder, python):
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = python("-m", "fehomog", "cell", write(folder, ON_MESH, "problème 1.toml"), env=locale)
    assert float(re.search(r"Effective value +(\S+) \+/- ", done.stdout)[1]) == pytest.approx(3, rel=1e-9)


def test_phases_of_a_boolean_image(tmp_path):
    np.save(tmp_path / "mask.npy", [[False], [True], [True], [True]])
    text = STRIPES.replace('pattern = "stripes"', 'image = "mask.npy"')
    result = solve(tmp_path, text.replace("0 = 1.0, 1 =", "false = 1.0, True ="))
    assert result["value"] == pytest.approx(4, rel=1e-9)


def test_grid_hits_its_ends_and_zero(tmp_path):
    sweep = '[sweep]\nlambda1 = { from = -0.1, to = 0.3, count = 13 }\nlambda2 = ["1/2"]\nangle = "pi/4"'
    grid = ProblemFile(write(tmp_path, STRIPES + sweep)).sweep_points()
    assert grid.eigenvalues[0][[0, 3, 12]].tolist() == [-0.1, 0, 0.3]
    np.testing.assert_allclose(grid.matrices()[3], np.full((2, 2), 0.25))


A, Q, PATTERN = "A = { 0 = 1.0, 1 = 3.0 }", "Q = [[1, 0], [0, 1]]", 'pattern = "stripes"'
GRID = "[sweep]\nlambda1 = {{ from = 0, to = 1, count = {0} }}\nlambda2 = {{ from = 0, to = 1, count = {0} }}"
# A text of the valid file with its replacement, or else None and an addition; and the message.
BAD = [
    ("pattern", "patern", r"cell\.patern: unknown key; did you mean 'pattern'"),
    ("[solve]", "[slove]", "did you mean 'solve'"),
    ("stripes", "strips", "did you mean 'stripes'"),
    ("kind", "knid", "did you mean 'kind'"),
    ("linear", "pucci", r"operator\.b: is missing"),
    (PATTERN, "tol = 1e-3", r"cell\.tol: unknown key; it belongs in \[solve\]"),
    (PATTERN, PATTERN + "\nradius = 0.2", r"cell\.radius: .*inclusion"),
    (PATTERN, PATTERN + '\nmesh = "a.msh"', "only one of"),
    (PATTERN, PATTERN + "\ndim = 4", "dim: .*from 1 to 3"),
    (PATTERN, "", "A: a table by phase needs"),
    (PATTERN, 'mesh = "none.msh"', r"none\.msh: no such file"),
    (PATTERN, 'image = "."', "image: .*is not a file"),
    (PATTERN, r'mesh = "data\new.msh"', "single quotes"),
    (PATTERN, 'pattern = "random"\ntiles = 1000000', "tiles: .*limit"),
    (PATTERN, "pattern = stripes", "line 2.*in quotes"),
    (PATTERN, "pattern = “stripes”", "straight quotes"),
    ("[cell]", "version = 2\nnovelty = 1\n[cell]", "version: .*upgrade"),
    (A, "A = { 0 = 1.0 }", "A: no value for phase 1"),
    (A, "A = { 0 = 1, 1 = 2, 2 = 3 }", "A: the cell has no phase '2'"),
    (A, "A = { 0 = 1, 1 = true }", "A: expected a number.*phase 1"),
    (A, "A = { béton = 1 }", "name with accents or spaces in quotes"),
    (A, "A = { 0 = 1, 1 = -1 }", "A: .*elliptic.*phase 1"),
    (A, 'A = "sin(2*pi*y1)"', r"A: .*elliptic.*at y = \("),
    (A, 'A = "sqrt(y1 - 0.5)"', r"A: must be finite.*at y = \("),
    (A, 'A = "y1.real"', "A: .*not plain mathematics"),
    (A, "A = [[2, 1], [0, 2]]", "A: must be symmetric"),
    (A, "A = [[1]]", "A: expected a 2 × 2"),
    (A, "A = nan", "A: must be finite"),
    (A, "A = 1e308", "A: its size"),
    (A, 'A = "10^-300"', "A: its size"),
    (A, "A = 1,5", "decimals with a point"),
    (A, "A = 1\nsign = 0", "sign: must be 1 or -1"),
    (Q, "", r"solve\.Q: is missing"),
    (Q, "Q = [[1, 2], [0, 1]]", "Q: must be symmetric"),
    (Q, "Q = 1", "Q: expected a 2 × 2"),
    (Q, "Q = [[1, 0], [0]]", "Q: its rows"),
    (Q, "Q = [[inf, 0], [0, 1]]", "Q: must be finite"),
    (Q, "Q = [[1e300, 0], [0, 1]]", "Q: its size"),
    (Q, "Q = [[1, 0], [0, 1]", "left open"),
    (Q, "Q = " + "[" * 5000, "nested too deeply"),
    (None, "q = 1", "given twice"),
    (None, "Q = 1", "given twice"),
    (None, "tol = 0", "tol: must be positive"),
    (None, "n = 1000000000000", "limit"),
    (None, 'n = 1000000000\nmethod = "fd"', "limit"),
    (None, 'scheme = "monotone"', "scheme: has no meaning"),
    (None, "#" * 2**22, "limit of 4 MiB"),
    (None, "[sweep]", "sweep: .*missing"),
    (None, GRID.format(10**12), r"sweep\.lambda1\.count: .*1000000"),
    (None, GRID.format(10**4), "sweep: .*limit"),
    (None, "[sweep]\nlambda1 = [1]", "lambda1 to lambda2"),
    (None, "[sweep]\nlambda1 = [1, 1e200]\nlambda2 = 1", r"lambda1\[1\]: its size"),
    (None, "[sweep]\nQ = [[[1, 0], [0, 1]]]\nangle = 1", "sweep: give either"),
    (None, "[sweep]\nQ = [[[1, 0], [0, 1]], [[1, 1], [0, 1]]]", r"Q\[1\]: must be symmetric"),
    (None, "[dirichlet]\nf = 1", "eps: the coefficients vary"),
    (None, "[dirichlet]\nf = 1\neps = 1e-9", "limit"),
    (None, '[dirichlet]\nf = "y1"\neps = 0.5', "f: .*may use x1, x2"),
    (None, "[dirichlet]\neps = 0.5\nprobes = [[2, 2]]", "probes: .*outside"),
    (None, '[dirichlet]\neps = 0.5\ndomain = "none.msh"', "domain: .*no such file"),
    (None, 'method = "fd"\n[dirichlet]\neps = 0.5', r"solve\.method"),
    (None, "[rates]\neps = [0.1]", "eps: .*two or more"),
    (None, "[rates]\neps = [0.5, 0.25]\nsamples = 0", "samples: "),
]


@pytest.mark.parametrize(("old", "new", "message"), BAD, ids=[ascii(case[1][:40]) for case in BAD])
def test_bad_input_names_the_key_and_the_cause(tmp_path, old, new, message):
    command = next((name for name in ("sweep", "dirichlet", "rates") if f"[{name}]" in new), "cell")
    run = call(command, write(tmp_path, STRIPES + new if old is None else STRIPES.replace(old, new)))
    assert (run.status, run.out) == (2, "")
    assert re.search(message, run.err)


def test_files_that_are_no_problem_files(tmp_path):
    for path, cause in (
        (tmp_path / "none.toml", "no such file"),
        (tmp_path, "is not a file"),
        (write(tmp_path, "", "empty.toml"), "is empty"),
        (write(tmp_path, bytes(range(256)), "binary.toml"), "not valid TOML"),
    ):
        run = call("cell", path)
        assert run.status == 2
        assert f"{path}: " in run.err and cause in run.err


VALID = {
    "cell": {"pattern": '"random"', "dim": "1", "tiles": "2", "fraction": "0.5", "seed": "1"},
    "operator": {"kind": '"pucci"', "a": "{ 0 = 1, 1 = 2 }", "b": "1", "sign": "1"},
    "solve": {"Q": "1", "n": "4", "degree": "1", "method": '"fem"', "cell_type": '"tensor"'},
    "sweep": {"lambda1": "[1, 2]", "angle": "0"},
    "dirichlet": {"domain": '"box"', "f": "1", "g": "0", "eps": "0.5", "probes": "[0.5]"},
    "rates": {"eps": "[0.5, 0.25]", "samples": "2", "seed": "0"},
}
OPTIONAL = {
    "cell": ["mesh", "image"],
    "solve": ["tol", "max_dofs", "estimate", "petsc_options", "bounds", "scheme", "iteration", "controls"],
    "sweep": ["Q", "lambda2"],
    "dirichlet": ["tol", "n", "degree"],
    "rates": ["n", "degree"],
}
KEYS = [(table, key) for table in VALID for key in (*VALID[table], *OPTIONAL.get(table, ()))]
WRONG = ['"word"', "2020-01-01", "nan", "-inf", "[[[], 1]]", "{ word = [] }"]
ODD = [*WRONG, "true", '""', "[]", "{}", "0", "-1", "0.3", "[1]", "[[1]]", '["1/0"]', '"y1"', "9" * 400]


def mutated(folder, table, key, value):
    tables = VALID | {table: VALID[table] | {key: value}}
    lines = (f"[{name}]\n" + "".join(f"{k} = {v}\n" for k, v in tables[name].items()) for name in tables)
    command = table if table in ("sweep", "dirichlet", "rates") else "cell"
    return call(command, write(folder, "".join(lines)), "--json", "--quiet")


@pytest.mark.parametrize(("table", "key"), KEYS)
def test_every_key_refuses_wrong_types(tmp_path, table, key):
    for value in WRONG[:-1] if key == "petsc_options" else WRONG:
        run = mutated(tmp_path, table, key, value)
        assert run.status == 2, value
        assert re.search(rf"\b{key}\b", run.json["error"]), (value, run.err)


@settings(max_examples=100)
@given(st.sampled_from(KEYS), st.sampled_from(ODD))
def test_any_value_gives_a_result_or_a_refusal(tmp_path_factory, place, value):
    run = mutated(tmp_path_factory.getbasetemp(), *place, value)
    assert run.status == {None: 2, True: 0, False: 3}[json.loads(run.out).get("converged")]
