"""The fitted meshes of the inclusion pattern."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from fehomog.geometry.soundness import check_mesh, quality
from fehomog.media.inclusion import Inclusion, inclusion
from fehomog.support.errors import InputError


@pytest.mark.parametrize("radius", [0.01, 0.25, 0.42, 0.49])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_meshes_are_sound_periodic_and_fourth_order(dim, radius):
    cell, errors = Inclusion(radius), []
    for level in range(3 if dim < 3 else 2):
        mesh, vertices = cell.periodic_mesh(dim, level)
        assert quality(mesh).min() > 0.1
        assert mesh.volume() == pytest.approx(1, rel=1e-13)
        assert len(replace(mesh, cells=vertices, order=1).boundary()[0]) == 0
        assert (cell.phase_at(mesh.mapped(mesh.shape.centre[None])[:, 0] - 3) == mesh.phases).all()
        inside = replace(mesh, cells=mesh.cells[mesh.phases == 1]).volume()
        errors.append(1 - inside / ([2, np.pi, 4 * np.pi / 3][dim - 1] * radius**dim))
    check_mesh("mesh", cell.periodic_mesh(dim, 0)[0])
    if dim == 1:
        assert errors == pytest.approx([0] * 3, abs=1e-13)
    else:
        assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(4, abs=0.2)


def test_every_copy_has_the_same_meshes():
    cell = inclusion(1, 10, radius=0.3).cell
    cell.periodic_mesh(2, 0)
    copies = cell, pickle.loads(pickle.dumps(cell)), Inclusion(0.3)
    assert len({copy.periodic_mesh(2, 1)[0].digest() for copy in copies}) == 1


@pytest.mark.parametrize("radius", [0, 0.5, "big", float("nan")])
def test_radius_is_checked(radius):
    with pytest.raises(InputError, match=r"^radius: "):
        Inclusion(radius)
