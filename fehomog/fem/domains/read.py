"""The domain that a user names."""

import os
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from fehomog.fem.domains.base import Domain
from fehomog.fem.domains.box import Box
from fehomog.fem.domains.disc import Disc
from fehomog.fem.domains.given import Given, Polygonal
from fehomog.fem.spaces.pool import on_data
from fehomog.fem.spaces.usermesh import is_dolfinx, wrap
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.polygon import Polygon
from fehomog.readers.meshes.meshfile import is_foreign_mesh, read_mesh
from fehomog.support import checks
from fehomog.support.errors import InputError
from fehomog.support.parallel import together


def read_domain(domain: Any, dim: int | None, comm: MPI.Intracomm) -> Domain:
    """The domain that the user named. `dim` is used where the domain does not fix it. Collective."""
    if isinstance(domain, Domain):
        return domain
    if is_dolfinx(domain):
        native = domain[0] if isinstance(domain, tuple) else domain
        if comm.Compare(native.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("comm: differs from the communicator of the domain's mesh")
        return Given(wrap("domain", native), "DOLFINx")
    name = domain.strip().casefold() if isinstance(domain, str) else None
    if name in ("disc", "disk", "ball"):
        return Disc(dim or 2) if dim != 1 else Box(-np.ones(1), np.ones(1))
    if name == "box":
        return Box(np.zeros(dim or 2), np.ones(dim or 2))
    if isinstance(domain, str | os.PathLike | MeshData) or is_foreign_mesh(domain):
        if isinstance(domain, str) and not os.path.splitext(domain)[1]:
            checks.choice("domain", domain, ("box", "disc"))
        with together(comm):
            data = domain if isinstance(domain, MeshData) else read_mesh(domain, phases=False, key="domain")
        return Given(on_data(comm, data), data.digest(), data)
    if isinstance(domain, Mapping):
        if "vertices" not in domain or domain.keys() - {"vertices", "holes"}:
            raise InputError('domain: a table stands for a polygon, and has "vertices" and perhaps "holes"')
        domain = Polygon(**domain)
    if isinstance(domain, Polygon):
        return Polygonal(domain)
    corners = checks.numbers("domain", domain)
    if corners.shape[1:] == (2,) and len(corners) > 2:
        return Polygonal(Polygon(corners))
    corners = corners.reshape(2, 1) if corners.shape == (2,) else corners
    if corners.shape not in ((2, 1), (2, 2), (2, 3)) or (corners[0] >= corners[1]).any():
        raise InputError(
            'domain: expected "box", "disc", a mesh, the vertices of a polygon, or the lowest and the'
            " highest corner of a box"
        )
    return Box(*corners)
