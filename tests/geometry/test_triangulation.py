"""Local refinement keeps a mesh conforming, periodic, curved and shape-regular."""

from dataclasses import replace
from math import factorial

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fehomog.geometry.numbering import number_entities
from fehomog.geometry.triangulation import Refinement, of_grid


def volumes(mesh):
    return np.abs(np.linalg.det(mesh.nodes[:, 1 : mesh.dim + 1] - mesh.nodes[:, :1])) / factorial(mesh.dim)


@given(st.integers(1, 3), st.booleans(), st.integers(0, 10**6))
def test_a_refined_torus_is_a_torus(dim, every_edge, seed):
    rng = np.random.default_rng(seed)
    start = of_grid([np.sort([0, *rng.uniform(0.1, 0.9, 2), 1]) for _ in range(dim)], True)
    step = Refinement.of(start)
    for _ in range(3):
        marked = rng.choice(len(step.mesh), 2)
        step, before = step.bisected(marked, every_edge), len(step.mesh)
        assert len(step.mesh) > before
    mesh = step.mesh
    assert (np.bincount(number_entities(mesh.vertices, mesh.shape.facets.tolist()).ravel()) == 2).all()
    np.testing.assert_allclose(np.bincount(step.parents, volumes(mesh)), volumes(start), rtol=1e-9)
    place = np.empty((mesh.vertices.max() + 1, dim), dtype=complex)
    place[mesh.vertices] = np.exp(2j * np.pi * mesh.nodes)
    np.testing.assert_allclose(place[mesh.vertices], np.exp(2j * np.pi * mesh.nodes), atol=1e-12)


@given(st.integers(2, 3))
def test_children_lie_on_their_curved_parents(dim):
    flat = of_grid([np.linspace(0, 1, 3)] * dim, False).second_order()
    curved = replace(flat, nodes=flat.nodes + 0.2 * flat.nodes[..., ::-1] ** 2)
    one, other = (Refinement.of(mesh).bisected([0, 3], True) for mesh in (flat, curved))
    for step, start in ((one, flat), (other, curved)):
        weights = start.shape.values(step.corners.reshape(-1, dim)).reshape(len(step.mesh), dim + 1, -1)
        np.testing.assert_allclose(
            weights @ start.nodes[step.parents], step.mesh.nodes[:, : dim + 1], atol=1e-14
        )
    middles = step.corners[:, curved.edge_ends].mean(axis=2)
    weights = curved.shape.values(middles.reshape(-1, dim)).reshape(*middles.shape[:2], -1)
    np.testing.assert_allclose(
        weights @ curved.nodes[step.parents], step.mesh.nodes[:, dim + 1 :], atol=1e-14
    )


@given(st.integers(2, 3))
def test_cells_keep_their_shape_toward_a_corner(dim):
    step = Refinement.of(of_grid([np.linspace(0, 1, 4)] * dim, True))
    for _ in range(25):
        step = step.bisected((step.mesh.vertices == 0).any(axis=1))
    mesh = step.mesh
    assert mesh.lengths.min() < 2 ** (-24 / dim)
    assert (volumes(mesh) / mesh.lengths.max(axis=1) ** dim).min() > 0.01
