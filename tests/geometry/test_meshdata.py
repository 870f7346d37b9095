"""Refinement, merging, point location and periodic gluing, on meshes made from arrays."""

import pickle
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest

from fehomog.geometry.locate import Locator
from fehomog.geometry.meshdata import merged
from fehomog.geometry.shapes import DIMENSIONS, shape
from fehomog.geometry.soundness import check_mesh
from fehomog.media.meshcell import MeshCell
from fehomog.support.errors import InputError

RANDOM = np.random.default_rng


def grid(cell_type, ticks=(0, 0.5, 1), order=1, keep=lambda centre: centre[:, 0] > -1):
    """A mesh of the unit box, with phase 1 where y1 > 1/2. Simplices come in both orientations."""
    reference, ticks = shape(cell_type, 1), np.array(ticks, dtype=float)
    dim, pieces = reference.dim, [reference.vertices]
    if reference.simplex:
        pieces = [np.tri(dim + 1, dim, -1)[:, axes] for axes in permutations(range(dim))]
    index = np.array([p + box for box in product(range(len(ticks) - 1), repeat=dim) for p in pieces])
    x = ticks[index.astype(int)]
    x = x[keep(x.mean(axis=1))]
    mesh = merged(cell_type, 1, x, x.mean(axis=1)[:, 0] > 0.5)
    return mesh.second_order() if order == 2 else mesh


def bent(mesh):
    return replace(mesh, points=mesh.points + 0.04 * np.sin(2 * np.pi * np.roll(mesh.points, 1, axis=1) + 1))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", DIMENSIONS)
def test_refinement_conforms_and_keeps_geometry_and_phases(cell_type, order):
    mesh = bent(grid(cell_type, np.linspace(0, 1, 4), order))
    fine = mesh.refined()
    check_mesh("mesh", fine)
    assert len(fine.points) == (6 * order + 1) ** mesh.dim
    assert fine.volume() == pytest.approx(mesh.volume(), rel=1e-13)
    parents, depth = Locator(mesh).find(fine.mapped(fine.shape.centre[None])[:, 0])
    assert (depth > 0).all()
    assert (parents == np.arange(len(fine.cells)) // 2**mesh.dim).all()
    assert (fine.phases == mesh.phases[parents]).all()


def test_tetrahedra_stay_shape_regular():
    mesh, worst = merged("tetrahedron", 1, RANDOM(0).random((1, 4, 3)), [0]), []
    for _ in range(4):
        mesh = mesh.refined()
        x = mesh.points[mesh.cells]
        longest = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
        worst.append((longest**3 / np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))).max())
    assert worst[-1] <= worst[0] * (1 + 1e-9)


def test_merging_and_gluing_keep_the_smallest_cells_of_a_graded_mesh():
    mesh = grid("quadrilateral", [0, 1e-8, 1e-4, 0.5, 1 - 1e-8, 1], order=2)
    x = mesh.points[mesh.cells]
    again = merged("quadrilateral", 2, x + RANDOM(0).uniform(-2e-16, 2e-16, x.shape), mesh.phases)
    assert len(again.points) == 11**2
    assert MeshCell(again).periodic_mesh(2, 1)[1].max() + 1 == 10**2


def test_digest_follows_the_content():
    mesh = grid("triangle")
    others = [replace(mesh, phases=1 - mesh.phases), replace(mesh, names={"a": 0}), bent(mesh)]
    assert len({m.digest() for m in (mesh, grid("triangle"), *others)}) == 4


@pytest.mark.parametrize(("ticks", "across"), [((0, 1), 4), ((0, 0.5, 1), 4), ((0, 0.2, 0.5, 1), 3)])
@pytest.mark.parametrize("cell_type", DIMENSIONS)
def test_coarse_meshes_are_refined_until_they_make_a_torus(cell_type, ticks, across):
    cell = MeshCell(grid(cell_type, ticks, order=2))
    for level in (0, 1):
        mesh, vertices = cell.periodic_mesh(cell.dim, level)
        assert (np.unique(vertices) == np.arange((across * 2**level) ** cell.dim)).all()
        assert len(replace(mesh, cells=vertices, order=1).boundary()[0]) == 0


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, -3e6), (1, 1e5)])
def test_noisy_faces_are_snapped_at_any_size_and_place(scale, offset):
    mesh = grid("tetrahedron", np.linspace(0, 1, 5))
    points = offset + scale * (mesh.points + RANDOM(0).uniform(-1e-9, 1e-9, mesh.points.shape))
    cell = pickle.loads(pickle.dumps(MeshCell(replace(mesh, points=points))))
    assert np.abs(cell.mesh.points - points).max() < 1e-8 * scale
    assert cell.mesh.volume() == pytest.approx(
        np.linalg.det(cell.lattice(3)), rel=1e-13 + 1e-15 * abs(offset) / scale
    )
    y = np.vstack([RANDOM(1).uniform(-3, 3, (2000, 3)), [[0.75, 0, 1], [0.75, 1, 0]]])
    assert (cell.phase_at(offset + scale * y) == (y[:, 0] % 1 > 0.5)).all()


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_phases_and_wrapping_in_an_oblique_cell_with_curved_faces(cell_type):
    mesh = bent(grid(cell_type, np.linspace(0, 1, 5), order=2))
    lattice = np.eye(mesh.dim) + 0.4 * np.tri(mesh.dim, k=-1)
    mesh = replace(mesh, points=mesh.points @ lattice)
    cell = MeshCell(mesh, lattice)
    X = RANDOM(0).dirichlet([0.5] * (mesh.dim + 1), 20)[:, 1:] * 0.999 + 1e-4
    y = mesh.mapped(X).reshape(-1, mesh.dim)
    far = y + RANDOM(1).integers(-3, 4, y.shape) @ lattice
    assert (cell.phase_at(far) == np.repeat(mesh.phases, 20)).all()
    np.testing.assert_allclose(cell.wrap(far), y, rtol=0, atol=1e-13)


def test_faces_that_differ_are_refused_with_axis_and_gap():
    mesh = grid("triangle")
    mesh.points[(mesh.points == [0.5, 1]).all(axis=1), 0] = 0.54
    with pytest.raises(InputError, match=r"y axis \(y2\).*gap of 0\.04.*Periodic Curve.*\{0, 1, 0\}"):
        MeshCell(mesh)


def test_faces_with_equal_nodes_but_other_diagonals_are_refused():
    five = [[0, 1, 2, 4], [3, 1, 2, 7], [5, 1, 4, 7], [6, 2, 4, 7], [1, 2, 4, 7]]
    with pytest.raises(InputError, match="divided differently"):
        MeshCell(merged("tetrahedron", 1, shape("hexahedron", 1).vertices[five], [0] * 5))


@pytest.mark.parametrize("width", [0.2, 1e-4])
def test_holes_are_refused_with_their_place(width):
    ticks = [0, 0.3, 0.3 + width, 1]
    mesh = grid("quadrilateral", ticks, keep=lambda c: np.abs(c - 0.3 - width / 2).max(axis=1) > 1e-9)
    with pytest.raises(InputError, match=r"has a hole: its rim passes through \(0\.[35]\d*, 0\.[35]\d*\)"):
        MeshCell(mesh)


@pytest.mark.parametrize(
    ("lattice", "message"),
    [
        ([[2, 0], [0, 1]], "does not fit"),
        ([[0.5, 0], [0, 1]], "does not fit"),
        ([[2, 0], [0, 0.5]], "does not fit"),
        ([[1e-6, 0], [0, 1e-6]], "does not fit"),
        ([[1, 0], [0.3, 1]], "check `lattice`"),
        ([[1, 0], [2, 0]], "linearly independent"),
        ([1, 1], "2 periods"),
    ],
)
def test_wrong_lattices_are_refused(lattice, message):
    with pytest.raises(InputError, match=message):
        MeshCell(grid("triangle"), lattice)


def test_unsound_meshes_are_refused():
    def moved(cell_type, place):
        mesh = grid(cell_type, [0, 0.25, 0.5, 1])
        mesh.points[(mesh.points == 0.25).all(axis=1)] = place
        return mesh

    squares = shape("quadrilateral", 1).vertices
    hanging = merged("quadrilateral", 1, [squares, squares / 2 + [1, 0], squares / 2 + [1, 0.5]], [0] * 3)
    for mesh, message in [
        (moved("triangle", [0.25, 0]), "degenerate"),
        (moved("triangle", [0.7, 0.3]), "tangled"),
        (moved("quadrilateral", [0.45, 0.45]), "tangled"),
        (moved("triangle", np.nan), "NaN"),
        (hanging, "not conforming at"),
    ]:
        with pytest.raises(InputError, match=message):
            MeshCell(mesh)
