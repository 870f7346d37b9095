"""Layers along the edges of a polyhedron."""

from itertools import combinations

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay

from fehomog.geometry.fitting.layers import THINNING, Ridged
from fehomog.geometry.outline import boundary_facets
from fehomog.geometry.triangulation import Refinement, Triangulation


def distances(x, ends):
    along, offset = ends[:, 1] - ends[:, 0], x[..., None, :] - ends[:, 0]
    t = ((offset * along).sum(axis=-1) / (along**2).sum(axis=-1)).clip(0, 1)
    return np.linalg.norm(offset - t[..., None] * along, axis=-1).min(axis=-1)


@given(st.integers(0, 999), st.integers(4, 9), st.integers(1, 4), st.booleans())
def test_layers_conform_and_thin_out_toward_the_ridges(seed, corners, count, curved):
    """With no vertex inside, cells begin with several ridges each, and with chords between them."""
    random = np.random.default_rng(seed)
    points = random.normal(size=(corners, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    hull, cells = ConvexHull(points), Delaunay(points).simplices.astype(np.int64)
    ends = points[sorted({pair for facet in hull.simplices for pair in combinations(sorted(facet), 2)}), :]
    coarse = Triangulation(cells, points[cells], np.arange(len(cells)))
    ridged = Ridged.of(coarse.second_order() if curved else coarse, ends)
    ridged = ridged.after(Refinement.of(ridged.mesh).bisected(random.random(len(ridged.mesh)) < 0.3))
    assert ((distances(ridged.mesh.nodes[:, :4], ends) < 1e-12) == ridged.on).all()

    mesh, parents, layers = ridged.layered(count)
    np.testing.assert_allclose(np.bincount(parents, mesh.volumes), ridged.mesh.volumes, rtol=1e-8)
    assert (mesh.phases == ridged.mesh.phases[parents]).all() and mesh.volumes.min() > 0
    places = np.zeros((mesh.vertices.max() + 1, 3))
    places[mesh.vertices] = mesh.nodes[:, :4]
    np.testing.assert_allclose(places[mesh.vertices], mesh.nodes[:, :4], atol=1e-13)
    cell, local = boundary_facets(mesh)
    a, b, c = mesh.nodes[cell[:, None], mesh.shape.facets[local]].swapaxes(0, 1)
    np.testing.assert_allclose(np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2, hull.area)
    assert distances(mesh.nodes[layers == 0], ends).max() <= 2 * THINNING ** (count - 1)
