"""Polygons, their meshes, and what the boundary of a mesh is read as."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fehomog as fh
from fehomog.fem.problems.boundary import outline_of
from fehomog.fem.spaces.pool import on_data
from fehomog.geometry.soundness import check_mesh

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def regular(sides):
    angle = 2 * np.pi * np.arange(sides) / sides
    return np.column_stack([np.cos(angle), np.sin(angle)])


def area(x):
    return abs(x[:, 0] @ np.roll(x[:, 1], 1) - x[:, 1] @ np.roll(x[:, 0], 1)) / 2


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(5, 40), st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e4]))
def test_a_star_with_a_hole_is_meshed_soundly(sides, seed, scale):
    star = regular(sides) * np.random.default_rng(seed).uniform(0.1, 1, size=(sides, 1))
    hole = 10.0 ** -(2 + seed % 3) * regular(3)
    mesh = fh.Polygon(scale * (star[::-1] + 3), [scale * (hole + 3)]).mesh()
    check_mesh("domain", mesh)
    assert mesh.volume() == pytest.approx(scale**2 * (area(star) - area(hole)), rel=1e-10)
    assert set(outline_of(on_data(MPI.COMM_SELF, mesh)).holes) == {-1, 0}


@given(st.floats(-3.5, -1), st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.sampled_from([-1, 1]))
def test_a_narrow_notch_or_spike_takes_few_cells(exponent, a, b, way):
    gap = 10**exponent
    corners = np.array([[-1, -1], [1, -1], [1, b - gap], [1 + way + a, 0], [1, b + gap], [1, 1], [-1, 1]])
    mesh = fh.Polygon(corners).mesh()
    check_mesh("domain", mesh)
    assert mesh.volume() == pytest.approx(area(corners), rel=1e-10)
    assert len(mesh.cells) < (3 / gap if way > 0 else 0) + 500


@pytest.mark.parametrize("sides", [12, 20, 60])
def test_corners_lie_between_straight_runs(sides):
    coarse = fh.Polygon(regular(60)).mesh()
    curve = outline_of(on_data(MPI.COMM_SELF, coarse))
    assert not curve.singular
    assert curve.sag == pytest.approx(1 - np.cos(np.pi / 60), rel=0.01)
    polygon = outline_of(on_data(MPI.COMM_SELF, fh.Polygon(regular(sides)).mesh().refined()))
    assert polygon.singular and polygon.true.sum() == sides and polygon.sag == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SQUARE[:2]], "vertices: expected a list of three or more"),
        ([np.eye(3)], "two coordinates each"),
        ([SQUARE[[0, 2, 1, 3]]], "crosses another"),
        ([[[0, 0], [1, 1], [2, 2]]], "crosses another"),
        ([SQUARE, [SQUARE / 2]], "crosses another"),
        ([SQUARE, [SQUARE + 2]], r"holes\[0\]: must lie inside"),
        ([SQUARE, [SQUARE / 2 + 0.2, SQUARE / 8 + 0.3]], r"holes\[1\]: must lie inside"),
        ([SQUARE, SQUARE / 2 + 0.2], r"holes\[0\]: expected a list"),
        ([SQUARE, 3], "holes: expected a list"),
    ],
)
def test_bad_polygons(arguments, message):
    with pytest.raises(fh.InputError, match=message):
        fh.Polygon(*arguments)
