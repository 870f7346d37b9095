"""Why a mesh is not a periodic cell, in words that say where and what to do."""

import numpy as np

from fehomog.geometry.locate import Locator
from fehomog.geometry.matching import Gluing, shifts, tolerance
from fehomog.geometry.meshdata import MeshData
from fehomog.geometry.soundness import beyond
from fehomog.support.checks import Array, point_text

FILL = "fill every hole with cells, as a phase of its own"


def misfit(mesh: MeshData, lattice: Array, stated: bool) -> str:
    """The message for a mesh whose copies, moved by the periods, do not tile space."""
    sizes = f"the mesh has {('length', 'area', 'volume')[mesh.dim - 1]} {mesh.volume():.7g}"
    spanned = f"{abs(np.linalg.det(lattice)):.7g}"
    if not stated:
        return (
            f"{sizes} and does not fill its bounding box, of {spanned}; if the cell is not a box, give its"
            f" periods as the rows of `lattice`; otherwise {FILL}"
        )
    return (
        f"the lattice {', '.join(map(point_text, lattice))} does not fit: {sizes}, the periods span"
        f" {spanned}, and its copies do not tile space; each row of `lattice` must carry a face of the cell"
        " onto the opposite one, to 7 digits or more"
    )


def explain(mesh: MeshData, lattice: Array, stated: bool, gluing: Gluing) -> str:
    """The message for a mesh with boundary facets that found no partner."""
    cell, local = (array[gluing.loose] for array in mesh.boundary())
    probes = beyond(mesh, cell, local, 1e-3)
    locator, moves = Locator(mesh), shifts(mesh, lattice)
    covered = np.array([locator.find(probes + move @ lattice)[1] >= 0 for move in moves])
    covered[0] = False  # unmoved, a probe can only have crossed a thin hole
    void = ~covered.any(axis=0)
    filled = mesh.volume() / abs(np.linalg.det(lattice))
    nodes = mesh.facet_nodes(cell, local)
    if void.any():
        rim = mesh.points[nodes[void]].reshape(-1, mesh.dim)
        place = point_text(rim[np.linalg.norm(rim - rim.mean(axis=0), axis=1).argmin()])
        touching = np.concatenate([gluing.shift, moves[covered.any(axis=1)]])
        if np.linalg.matrix_rank(touching) < mesh.dim or filled > 1 - 1e-12:
            return f"{misfit(mesh, lattice, stated)} (nothing lies beyond the boundary at {place})"
        return (
            f"the mesh has a hole: its rim passes through {place}, and {100 * (1 - filled):.3g}% of the cell"
            f" is empty; {FILL}" + ("" if stated else ", or give `lattice` if the cell is not a box")
        )
    if filled > 1 + 1e-5:
        return misfit(mesh, lattice, stated)
    across = covered.argmax(axis=0)
    return _faces(mesh, moves[across[0]], lattice, nodes[across == across[0]]) + (
        "; also check `lattice`" if stated else ""
    )


def _faces(mesh: MeshData, move: Array, lattice: Array, nodes: Array) -> str:
    """The message for facets with the `nodes`, which `move` carries onto a face meshed otherwise."""
    from scipy.spatial import KDTree

    period = move @ lattice
    boundary = mesh.points[np.unique(mesh.facet_nodes(*mesh.boundary()))]
    here = mesh.points[np.unique(nodes)]
    gaps = KDTree(boundary).query(here + period)[0]
    axes = np.flatnonzero(np.abs(period) > tolerance(mesh))
    if len(axes) == 1:
        direction = f"along the {'xyz'[axes[0]]} axis (y{axes[0] + 1})"
    else:
        direction = f"across the period {point_text(period)}"
    place = point_text(here[gaps.argmax()])
    if gaps.max() > tolerance(mesh):
        cause = f"the node at {place} has no partner opposite, with a gap of {gaps.max():.3g} to the nearest"
    else:
        cause = f"near {place} the nodes have partners, but the two faces are divided differently"
    kind = "Surface" if mesh.dim == 3 else "Curve"
    vector = ", ".join(f"{x + 0.0:.12g}" for x in np.pad(period * np.sign(period[axes[0]]), (0, 3))[:3])
    return (
        f"opposite faces do not match {direction}: {cause}; mesh them periodically, in gmsh with"
        f" `Periodic {kind} {{far}} = {{near}} Translate {{{vector}}};`"
    )
