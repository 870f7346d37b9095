"""A mesh and an image as the microstructure.

Both divide the cell into phases, and a coefficient is then a table with a value for each phase.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import fehomog as fh

# A gmsh file of the unit square with a disc of radius 1/4. Its phases are its physical groups.
mesh = fh.MeshCell(Path(__file__).parent.parent / "meshes" / "inclusion.msh")

# The same disc in 32² pixels. An array's phases are its values; the path of a picture works too.
y1, y2 = (np.indices((32, 32)) + 0.5) / 32
pixels = (np.hypot(y1 - 0.5, y2 - 0.5) < 0.25).astype(int)
image = fh.ImageCell(pixels)

# max(tr M, (1 + a1) tr M), where the disc may diffuse five times as fast. Without tol, a mesh or an
# image is solved as given.
Q = np.eye(2)
on_mesh = fh.solve_cell(fh.MaxLinear(a0=1, a1={"matrix": 0, "inclusion": 4}, cell=mesh), Q, tol=1e-5)
on_image = fh.solve_cell(fh.MaxLinear(a0=1, a1={0: 0, 1: 4}, cell=image), Q)


def exact(fraction: float) -> float:
    """For this operator only the disc's area matters: F̄(I) is tr I times the harmonic mean of 1 + a1."""
    return 2 / (1 - fraction + fraction / 5)


if MPI.COMM_WORLD.rank == 0:
    print(f"mesh:  {on_mesh.value:.6f}; for the true disc, {exact(np.pi / 16):.6f}")
    print(f"image: {on_image.value:.6f}; for its pixels,    {exact(pixels.mean()):.6f}")

# An error estimate is for the geometry as given. The mesh's arcs are a little off the true circle.
assert abs(on_mesh.value - exact(np.pi / 16)) < 1e-4
assert abs(on_image.value - exact(pixels.mean())) < 1e-8
