"""Pictures."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fehomog as fh
from fehomog.geometry.locate import Locator
from fehomog.plot.panels import Scene, comparison
from fehomog.plot.render import images
from fehomog.plot.request import read_request, subject_of

ROOT = Path(__file__).parents[2]
PUCCI = fh.Pucci(a=1.0, b=fh.checkerboard(0.0, 2.0))
LAYERS = fh.Linear(A=fh.stripes(1.0, 3.0))
FIXED = {"estimate": False, "check": False}
SMALL = {"dpi": 50}


@pytest.fixture(scope="module")
def cell():
    return fh.solve_cell(PUCCI, np.eye(2), n=4, degree=2, **FIXED)


def scene_of(result, **options):
    request = read_request(result, "unused.png", SMALL | options)
    return Scene(subject_of(result, request.fields, result.comm), request)


def pixels(path):
    with Image.open(path) as image:
        return np.array(image.convert("RGB"), dtype=int)


def coloured(path):
    """The share of the pixels that are not grey."""
    return (np.ptp(pixels(path), axis=2) > 40).mean()


def warns(path):
    """Whether there is red text at the top."""
    red, green, blue = pixels(path)[:18].T
    return ((red > green + 60) & (green == blue)).sum() > 30


def test_the_cell_is_drawn_and_a_failure_is_marked(cell, tmp_path):
    assert cell.plot(tmp_path / "good.png", **SMALL) == tmp_path / "good.png"
    assert coloured(tmp_path / "good.png") > 0.2 and not warns(tmp_path / "good.png")
    failed = replace(cell, converged=False, reason="a $\\nonsense{$ 原因")
    assert warns(failed.plot(tmp_path / "bad.png", fields=["hessian"], **SMALL))


def test_the_image_lies_the_right_way_round():
    phases = np.array([[0, 0], [1, 0], [0, 0], [0, 0]])
    result = fh.solve_cell(fh.Linear(A={0: 1.0, 1: 2.0}), np.eye(2), image=phases, **FIXED)
    scene = scene_of(result, fields=["phases"], tiles=2)
    (image,) = images(scene, [scene.panel("phases")], 80)
    blue = image.pixels[::-1, :, 0].T < 200
    assert blue.shape == (80, 40)
    np.testing.assert_array_equal(blue[5::10, 5::10], np.tile(phases, (2, 2)))


def test_hexagons_tile_without_gaps():
    lattice = np.array([[1, 0], [0.5, 0.75**0.5]])
    F = fh.Linear(A=1.0).on(fh.MeshCell(ROOT / "meshes/hexagon.msh", lattice))
    scene = scene_of(fh.solve_cell(F, np.eye(2), degree=1, **FIXED), fields=["measure"], tiles=3)
    (image,) = images(scene, [scene.panel("measure")], 300)
    left, right, bottom, top = image.extent
    area = (image.pixels.min(axis=2) < 250).mean() * (right - left) * (top - bottom)
    assert area == pytest.approx(9 * np.linalg.det(lattice), rel=0.01)


def test_glyphs_follow_the_control_and_vanish_where_there_is_none():
    result = fh.solve_cell(fh.Pucci(a=1.0, b=fh.stripes(0.0, 2.0)), np.diag([-1.0, 1.0]), n=4)
    panel = scene_of(result).panel("policy")
    assert panel.categories == [0, 1] and len(panel.glyphs) > 20
    assert panel.glyphs[:, :, 0].min() > 0.5
    np.testing.assert_allclose(panel.glyphs[:, 0, 0], panel.glyphs[:, 1, 0], atol=1e-12)


def test_limits_ignore_singular_corners_and_round_off():
    graded = fh.solve_cell(PUCCI, np.eye(2), tol=1e-3)
    panel = scene_of(graded).panel("measure")
    assert 1 < panel.limits[1] < panel.values.max() / 3
    constant = scene_of(fh.solve_cell(fh.Linear(A=2.0), np.eye(2), n=4)).panel("measure")
    assert constant.limits == pytest.approx((0.9, 1.1))

    geometry = scene_of(graded).cells.geometry
    centres = geometry.values.mean(axis=1)
    np.testing.assert_array_equal(Locator(geometry)(centres).cells, np.arange(len(centres)))


@pytest.mark.parametrize(
    ("dim", "cell_type", "length"), [(2, "tensor", 8), (2, "simplex", 8 + 4 * 2**0.5), (3, "tensor", 24)]
)
def test_the_mesh_is_outlined(dim, cell_type, length):
    """Each cell of a 2 × 2 grid has its own outline; in 3D, on each of three planes."""
    result = fh.solve_dirichlet(fh.Linear(), f=1, dim=dim, n=2, cell_type=cell_type, **FIXED)
    lines = scene_of(result, mesh=True).panel("mesh").glyphs
    assert np.linalg.norm(lines[:, 0] - lines[:, 1], axis=1).sum() == pytest.approx(length)


def test_a_curved_mesh_with_cells_of_no_width(tmp_path):
    result = fh.solve_dirichlet(fh.Linear(), "disc", f=1, n=2, **FIXED)
    radii = np.linalg.norm(scene_of(result, mesh=True).panel("mesh").glyphs, axis=2)
    assert (np.abs(radii - 1) < 2e-3).all(axis=1).sum() == 8 * 4  # eight arcs, which follow the circle
    nodes = result.fields.mesh.geometry.values
    nodes[0], nodes[1] = 0.25, 0.25 + 1e-12 * nodes[1]
    panel = scene_of(result, fields="mesh").panel("mesh")
    assert panel.limits[0] < -12
    assert coloured(result.plot(tmp_path / "mesh.png", mesh=True, **SMALL)) > 0.1


def test_slices_in_3d(tmp_path):
    result = fh.solve_dirichlet(fh.Linear(A=1.0), f=0, g="x1*x2 + x3", dim=3, n=2, degree=2, **FIXED)
    panel = scene_of(result, slices=[0.2, 0.5, 0.7]).panel("u")
    x = panel.surface.points
    np.testing.assert_allclose(panel.values, x[:, 0] * x[:, 1] + x[:, 2], atol=1e-9)
    assert (np.abs(x - [0.2, 0.5, 0.7]).min(axis=1) < 1e-3).all()
    assert coloured(result.plot(tmp_path / "slices.png", fields="u", **SMALL)) > 0.15


@pytest.mark.parametrize("domain", ["box", "disc"])
def test_the_difference_is_that_of_the_solutions(domain, tmp_path):
    first = fh.solve_dirichlet(fh.Linear(A=1.0), domain, f=1, n=5, degree=4, **FIXED)
    second = fh.solve_dirichlet(fh.Linear(A=1.0001), domain, f=1, n=3, degree=5, cell_type="simplex", **FIXED)
    panel = comparison(scene_of(first), subject_of(second, ["u"], second.comm))[2]
    inner = np.flatnonzero(np.linalg.norm(panel.surface.points, axis=1) < 0.95)[::11]
    x = panel.surface.points[inner]
    np.testing.assert_allclose(panel.values[inner], first(x) - second(x), atol=1e-13)
    assert np.isfinite(panel.values).all()
    other = fh.solve_dirichlet(fh.Linear(A=1.0), ([0, 0], [2, 1]), f=1, n=2, **FIXED)
    with pytest.raises(fh.InputError, match="different domains"):
        first.plot(tmp_path / "no.png", compare=other, **SMALL)


def test_curves(tmp_path):
    fine = fh.solve_dirichlet(LAYERS, f=1, eps=0.25, dim=1)
    fh.solve_dirichlet(fh.Linear(A=1.5), f=1, dim=1).save(tmp_path / "limit")
    pictures = [
        fine.plot(tmp_path / "a.png", compare=tmp_path / "limit", **SMALL),
        fh.load(ROOT / "tests/data/saved-1").plot(tmp_path / "b.png", tiles=2, **SMALL),
        fh.convergence_rates(LAYERS, [0.5, 0.25, 0.125], dim=1).plot(tmp_path / "c.png", **SMALL),
        fh.sweep(LAYERS, [2.0, -1.0, 0.5], n=4).plot(tmp_path / "d.png", **SMALL),
        fh.sweep(LAYERS, [np.eye(2), -np.eye(2), np.diag([1, 2])], n=4).plot(tmp_path / "e.png", **SMALL),
    ]
    assert min(map(coloured, pictures)) > 5e-4


@pytest.mark.parametrize("dim", [2, 3])
def test_level_sets_with_a_failed_point(dim, tmp_path):
    result = fh.sweep(LAYERS, fh.eigenvalue_grid(*[[1, -1, 0], [0, 1, 2], [1]][:dim]), n=4, **FIXED)
    result.points[1] = replace(result.points[1], converged=False)
    path = replace(result, converged=False, reason="1 point failed").plot(tmp_path / "sweep.png", **SMALL)
    assert coloured(path) > 0.15 and warns(path)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.png", {"fields": ["mesure"]}, "did you mean 'measure'"),
        ("a.png", {"tile": 2}, "did you mean 'tiles'"),
        ("a.png", {"tiles": 0}, "tiles"),
        ("a.png", {"slices": 2}, "slices"),
        ("a.png", {"compare": 1}, "no meaning for a cell"),
        ("a.doc", {}, "must end in"),
        (None, {}, "no display"),
    ],
)
def test_bad_requests(cell, tmp_path, monkeypatch, name, options, message):
    for variable in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(fh.InputError, match=message):
        cell.plot(name and tmp_path / name, **options)


def test_without_opengl_the_package_is_named(cell, tmp_path, monkeypatch):
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkNoSuchRenderWindow")
    with pytest.raises(fh.InstallationError, match="libegl1"):
        cell.plot(tmp_path / "a.png", **SMALL)
    assert not list(tmp_path.iterdir())


def test_a_directory_is_drawn_without_dolfinx(python, tmp_path):
    shutil.copytree(ROOT / "tests/data/saved-1", tmp_path / "saved")
    script = "import sys; sys.modules.update(dolfinx=None, basix=None, mpi4py=None)\n"
    script += "from fehomog.cli import main; sys.exit(main(sys.argv[1:]))"
    python("-c", script, "plot", tmp_path / "saved")
    assert coloured(tmp_path / "saved/plot.png") > 5e-4


PARALLEL = """
import sys
import fehomog as fh

F = fh.Pucci(a=1.0, b=fh.checkerboard(0.0, 2.0))
result = fh.solve_cell(F, [[1, 0], [0, 1]], n=4, degree=2, estimate=False)
result.plot(f"{sys.argv[1]}/fresh.png", fields=["corrector"], dpi=50)
result.save(sys.argv[1])
fh.load(sys.argv[1]).plot(f"{sys.argv[1]}/loaded.png", fields=["corrector"], dpi=50)
try:
    result.plot(f"{sys.argv[1]}/result.json/a.png", fields=["phases"], dpi=30)
except fh.InputError:
    sys.exit(0)
sys.exit(1)
"""


def test_three_ranks_draw_the_same_picture(python, cell, tmp_path):
    python("-c", PARALLEL, tmp_path, ranks=3)
    serial = pixels(cell.plot(tmp_path / "serial.png", fields=["corrector"], **SMALL))
    for name in ("fresh.png", "loaded.png"):
        assert np.abs(pixels(tmp_path / name) - serial).mean() < 0.1
