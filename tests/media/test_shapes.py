"""Cells of formulas and of smooth images. For A = a(y) I, F̄(I) is dim times the harmonic mean of a."""

import pickle
from math import pi

import numpy as np
import pytest

import fehomog as fh

COATED = {
    "fibre": "hypot(y1 - 0.45, y2 - 0.5) < 0.2",
    "coat": lambda y: np.hypot(y[0] - 0.45, y[1] - 0.5) < 0.3,
}


def centres(*shape):
    return (np.indices(shape).T + 0.5).T / max(shape)


def solved(cell, table, shares, **options):
    """The estimate covers the error, against the phases' exact shares."""
    dim = cell.dim or 2
    result = fh.solve_cell(fh.Linear(table, cell=cell), np.eye(dim), **options)
    assert abs(result.value - dim / np.dot(shares, 1 / np.array([*table.values()]))) <= result.error_estimate


def test_named_conditions_are_phases():
    cell, shares = fh.FormulaCell(COATED), [1 - 0.09 * pi, 0.04 * pi, 0.05 * pi]
    assert cell.fractions(2) == pytest.approx(shares, abs=1e-6)
    assert cell.phase_at(np.array([[3.45, -0.5], [0.7, 0.5], [0, 0]])).tolist() == [1, 2, 0]
    solved(cell, {"matrix": 1, "fibre": 5, "coat": 2}, shares, tol=1e-5)
    solved(cell, {"matrix": 1, "fibre": 5, "coat": 2}, shares, method="fd", n=32)


def test_three_phases_that_meet():
    cell = fh.FormulaCell("where(y1 + y2 < 0.9, 7, y1 > y2)")
    assert cell.phases(2) == (0, 1, 7)
    solved(cell, {0: 1, 1: 2, 7: 3}, [0.2975, 0.2975, 0.405], tol=1e-8)


def test_phases_are_those_that_occur():
    assert fh.FormulaCell("sign(y1 - 0.5)").phases(1) == (-1, 1)
    assert fh.FormulaCell("sign(y1 - 0.5)").phase_at(np.array([[0.5]])).tolist() == [1]
    assert fh.FormulaCell("(y1 < 0.5) + 5*(hypot(y1 - 0.7, y2 - 0.3) < 1e-3)").phases(2) == (0, 1, 5)
    assert fh.FormulaCell({"left": "y1 < 0.3", "right": "y1 >= 0.3"}).phases(2) == (1, 2)


def test_copies_and_descriptions():
    cell = fh.FormulaCell("y1 + y3 < 0.7")
    assert cell.dim == 3
    assert cell.fractions(3) == pytest.approx(pickle.loads(pickle.dumps(cell)).fractions(3))
    one, other = (fh.FormulaCell(lambda y, r=r: y[0] < r).describe() for r in (0.3, 0.4))
    assert one != other


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y1", "formula: must be a condition or a whole number"),
        ({"a": "2*(y1 < 0.5)"}, "formula.a: must be a condition"),
        ({"matrix": "y1 < 0.5"}, "names other than 'matrix'"),
        ({}, "expected conditions"),
        (3, "expected an expression or a function"),
        ("z < 1", "unknown name"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(fh.InputError, match=message):
        fh.FormulaCell(formula).phases(2)


def test_a_grey_image_gives_its_level_sets():
    y = centres(48, 36)
    radius = np.hypot(y[0] - 0.52, y[1] - 0.37)
    cell = fh.ImageCell(np.exp(-40 * radius**2), threshold=np.exp([-2.5, -0.9]), interface="smooth")
    shares = np.array([0.75 - pi / 16, pi / 16 - 0.0225 * pi, 0.0225 * pi]) / 0.75
    result = fh.solve_cell(fh.Linear({0: 1, 1: 5, 2: 2}, cell=cell), np.eye(2), tol=1e-5)
    assert result.value == pytest.approx(2 / (shares @ [1, 0.2, 0.5]), rel=2e-5)


def test_a_mask_is_smoothed_without_shrinking():
    mask = ((centres(32, 32, 32) - 0.47) ** 2).sum(axis=0) < 0.09
    cell = fh.ImageCell(np.roll(mask, 11, axis=0), interface="smooth")
    assert cell.fractions(3)[1] == pytest.approx(0.036 * pi, rel=5e-3)
    assert not cell.warnings


def test_labels_keep_their_numbers_and_meet_in_junctions():
    y = centres(40, 40)
    labels = np.where(np.hypot(y[0] - 0.5, y[1] - 0.5) < 0.3, np.where(y[0] + 0.3 * y[1] < 0.65, 4, 9), 2)
    cell = fh.ImageCell(labels, interface="smooth")
    assert (cell.phase_at(y.reshape(2, -1).T) == labels.ravel()).mean() > 0.99
    assert cell.fractions(2) == pytest.approx([1 - 0.09 * pi, 0.045 * pi, 0.045 * pi], abs=4e-3)


def test_smoothing_warns_of_what_it_erases():
    specks = np.zeros((16, 16), dtype=int)
    specks[3, 4] = specks[11, 9] = 1
    cell = fh.ImageCell(specks, interface="smooth")
    assert "Phase 1 is too thin" in cell.warnings[0]
    assert cell.fractions(2).tolist() == [1, 0]
