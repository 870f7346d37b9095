"""Coefficients by phase from arrays and CSV files, and by pixel."""

import json

import numpy as np
import pytest
import pyvista

import fehomog as fh
from fehomog.io.problemfile import ProblemFile
from fehomog.media.description import describe
from fehomog.media.medium import Medium
from fehomog.media.phases.fractions import phase_fractions

I2 = np.eye(2)
CROP = np.array([[1, 1], [3, 1]])
TENSORS = np.array([[[2.0 + k, 0.5], [0.5, 1]] for k in range(4)])


def values(F, key="A"):
    """At the centre of each pixel."""
    medium = Medium(F)
    shape = medium.cell.tiles(medium.dim).shape
    y = (np.indices(shape).reshape(medium.dim, -1).T + 0.5) / shape @ medium.cell.lattice(medium.dim)
    sample = medium.sample(y)[key]
    return sample.reshape(*shape, *sample.shape[1:])


def harmonic(a):
    return 1 / np.mean(1 / a)


def test_thousands_of_grains_give_their_harmonic_mean():
    rng = np.random.default_rng(0)
    grains, a = rng.permutation(4900).reshape(70, 70), rng.uniform(1, 3, 4900)
    for table in (a, dict(enumerate(a.tolist()))):
        result = fh.solve_cell(fh.Linear(table), I2, image=grains, estimate=False)
        assert result.value == pytest.approx(2 * harmonic(a), rel=1e-6)
        assert result.phase_fractions == pytest.approx(dict.fromkeys(range(4900), 1 / 4900))


def test_a_million_grains_leave_a_small_record():
    grains = np.arange(10**6).reshape(1000, 1000)
    medium = Medium(fh.Pucci(1, 1 + grains.ravel() / 1e6, cell=fh.ImageCell(grains)))
    assert medium.sample(np.array([[0.5005, 0.2505]]))["b"] == pytest.approx([1.50025])
    fractions = phase_fractions(medium)
    assert (
        sum(fractions.values()) == pytest.approx(1) and len(json.dumps([describe(medium), fractions])) < 2000
    )
    with pytest.raises(fh.InputError, match=r"no value for phase 2; .* 999,993 more"):
        Medium(fh.Linear({0: 1, 1: 2}, cell=medium.cell))


def test_unused_rows_are_a_warning():
    for table in (TENSORS, dict(enumerate(TENSORS)), fh.by_phase(TENSORS.tolist())):
        F = fh.Linear(table, cell=fh.ImageCell(CROP))
        assert values(F).tolist() == TENSORS[CROP].tolist()
        assert Medium(F).warnings == ["A: the table has unused rows, for phases that the cell lacks: 0, 2."]
    F = fh.Linear(TENSORS[:2], cell=fh.ImageCell(CROP))
    assert values(F).tolist() == TENSORS[CROP // 2].tolist() and "ascending" in Medium(F).warnings[0]
    with pytest.raises(fh.InputError, match="no phase 'fibre'"):
        Medium(fh.Linear({1: 1, 3: 2, "fibre": 3}, cell=fh.ImageCell(CROP)))


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("phase,A11,A12,A22\n3,5,0.5,1\n1,3,0.5,1\n", None),
        ("Measured in 2024\n\nGrain ID;k_yy;k_xx;k_xy;note\r\n1;1;3;0,5;soft\r\n3;1;5,0;0,5;\r\n", None),
        ("1 3 0.5 0.5 1\n3 5 0.5 0.5 1", None),
        ("# label,density,A11,A21,A22\n1,7,3,.5,1\n3,8,5,.5,1\n", None),
        (",phase,k11 (W/mK),k12,k22,c11,c22\n0,1,3,0.5,1,9,9\n1,3,5,0.5,1,9,9\n", "k"),
        ("phase,A11,A12,A22\n-,W/mK,W/mK,W/mK\n3,5,0.5,1\n1,3,0.5,1\n", None),
        ("xx,xy,yy\n2,.5,1\n3,.5,1\n4,.5,1\n5,.5,1\n", None),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, column):
    (tmp_path / "a.csv").write_text(text, "utf-8-sig", newline="")
    F = fh.Linear(fh.by_phase(tmp_path / "a.csv", column), cell=fh.ImageCell(CROP))
    assert values(F).tolist() == TENSORS[CROP].tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("phase,k\n1,2\n3,n/a\n", "line 3, column 2: 'n/a' is not"),
        ("phase,k\n1,2\n3,2\n1,4\n", "phase 1 is given twice"),
        ("phase,k,c\n1,2,3\n3,2,3\n", "set `column` to one of the table's: k, c"),
        ("1,3,1,0.5\n3,5,1,0.5\n", "name them in a header"),
        ("0.5,2\n1.5,3\n", "line 1: column 1 must hold the phase"),
        ("phase,A11,A22\n1,2,2\n3,2,-1\n", "positive definite.* in phase 3"),
        ("phase,k\n1,2,5\n3,1,5\n", "the header has 2 cells, the rows 3"),
    ],
)
def test_faulty_tables(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(fh.InputError, match=message):
        Medium(fh.Linear(tmp_path / "a.csv", cell=fh.ImageCell(CROP)))


@pytest.mark.parametrize("rows", ['0,"1,200.5"\n1,"2,000"', "0;1.200,5\n1;2.000", "0;1 200,5\n1;2e3"])
def test_marks_for_thousands_are_told_by_the_decimals(tmp_path, rows):
    (tmp_path / "a.csv").write_text(rows)
    assert fh.by_phase(tmp_path / "a.csv").column("A").tolist() == [1200.5, 2000]


@pytest.mark.parametrize("method", ["fem", "fd"])
def test_a_matrix_for_each_pixel(tmp_path, method):
    a = np.array([1.0, 2, 4, 8])
    A = np.tile(I2, (4, 3, 1, 1))
    A[..., 0, 0] = a[:, None]
    result = fh.solve_cell(fh.Linear(fh.pixels(A)), np.diag([1, 0]), method=method, check=False)
    assert result.value == pytest.approx(harmonic(a), rel=1e-6) and result.phase_fractions == {}
    result.save(tmp_path)
    assert fh.load(tmp_path).value == result.value


def test_pixels_beside_phases_and_expressions():
    a = np.arange(1.0, 9).reshape(4, 2)
    F = fh.Pucci(fh.pixels(a), {1: 0, 3: "y1"}, cell=fh.ImageCell(CROP))
    assert values(F, "a").tolist() == a.tolist()
    assert values(F, "b").tolist() == [[0, 0], [0, 0], [0.625, 0], [0.875, 0]]
    assert phase_fractions(Medium(F)) == {1: 0.75, 3: 0.25}
    assert values(fh.Linear(fh.pixels(a), fh.stripes(5, 6)), "h")[:, 0].tolist() == [5, 5, 6, 6]
    for F, message in [
        (fh.Pucci(fh.pixels(a), fh.pixels(a.T)), r"b: its pixels have the shape \(2, 4\)"),
        (fh.Linear(fh.pixels(a), cell=fh.Inclusion()), "one tile of the cell"),
        (fh.Linear(fh.pixels(a), {0: 1}), "needs a cell with phases"),
        (fh.Linear(fh.pixels(a - 1)), r"positive definite.* in pixel \(0, 0\)"),
        (fh.Pucci(fh.pixels(TENSORS[CROP]), 1), "expected a number for each"),
    ]:
        with pytest.raises(fh.InputError, match=message):
            Medium(F)


def test_single_precision_may_be_an_ulp_from_symmetric():
    A = np.float32([[2, 0.3], [0.3, 1]])
    A[0, 1] = np.nextafter(A[0, 1], 1)
    cell, stack = fh.ImageCell(CROP // 2), np.array([A, A])
    for spec in (A, A.tolist(), {0: A, 1: 1}, stack, fh.pixels(stack[CROP // 2]), lambda y: A):
        found = values(fh.Linear(spec, cell=cell))[0, 0]
        assert found[0, 1] == found[1, 0] == pytest.approx(0.3)
    A[0, 1] += 1e-4
    with pytest.raises(fh.InputError, match="must be symmetric"):
        Medium(fh.Linear(A))


def test_problem_files_name_tables_and_fields(tmp_path):
    np.save(tmp_path / "grains.npy", CROP)
    np.savez(tmp_path / "field.npz", k=TENSORS[CROP].swapaxes(0, 1), other=CROP)
    (tmp_path / "table.csv").write_text("phase,k11,k12,k22,rho\n1,3,.5,1,7\n3,5,.5,1,8\n")
    grid = pyvista.ImageData(dimensions=(3, 3, 1))
    grid.cell_data["k"] = TENSORS[CROP.T].reshape(4, 4)
    grid.save(tmp_path / "field.vti")
    for cell, A in [
        ('image = "grains.npy"', '{ table = "table.csv", column = "k" }'),
        ("", '{ pixels = "field.npz", key = "k", axes = "yx" }'),
        ("", '{ pixels = "field.vti" }'),
    ]:
        (tmp_path / "a.toml").write_text(
            f'[cell]\n{cell}\n[operator]\nkind = "bellman"\ncontrols = [{{ A = {A} }}]'
        )
        F = ProblemFile(tmp_path / "a.toml").operator()
        assert values(F, "controls[0].A").tolist() == TENSORS[CROP].tolist()
    np.save(tmp_path / "cube.npy", np.ones((2, 3, 4)))
    (tmp_path / "a.toml").write_text('[operator]\nkind = "linear"\nA = { pixels = "cube.npy" }')
    assert Medium(ProblemFile(tmp_path / "a.toml").operator()).dim == 3


def test_the_same_on_two_ranks(python):
    script = """
import numpy as np, fehomog as fh
a = np.random.default_rng(0).uniform(1, 3, (6, 5))
for F in (fh.Linear(fh.pixels(a)), fh.Linear(a.ravel(), cell=fh.ImageCell(np.arange(30).reshape(6, 5)))):
    assert abs(fh.solve_cell(F, np.eye(2)).value * np.mean(1 / a) - 2) < 1e-6
"""
    python("-c", script, ranks=2)
