"""The program that meshes `model.geo` into `model.msh`, in a process and a folder of its own.

Its arguments are the largest number of cells, and 1 to save cells outside the physical groups too.
On failure it leaves the reason in `error.txt`. It imports nothing of fehomog, to start quickly.
"""

import contextlib
import math
import sys
from pathlib import Path
from typing import Any

MEMORY = 4 * 2**30
NO_GMSH = 3


def mesh(gmsh: Any, limit: int, everything: bool) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.open("model.geo")
    dim = max((d for d, _ in gmsh.model.getEntities()), default=0)
    if not dim:
        raise ValueError("it defines no curve, surface or volume")
    if not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(1)
        if (cells := estimate(gmsh, dim)) > limit:
            raise ValueError(f"its mesh would have {cells:.1g} cells or so, past the limit of {limit:,}")
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(dim)
    everything = everything or not gmsh.model.getPhysicalGroups(dim)
    for name, value in {"MshFileVersion": 4.1, "Binary": 1, "SaveAll": everything}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write("model.msh")


def estimate(gmsh: Any, dim: int) -> float:
    """The number of cells in the largest part, if all were as wide as the longest segment on a curve."""
    segments = [tag for tags in gmsh.model.mesh.getElements(1)[1] for tag in tags]
    if not segments:
        return 0
    width = max(gmsh.model.mesh.getElementQualities(segments, "maxEdge"))
    boxes = [gmsh.model.getBoundingBox(*entity) for entity in gmsh.model.getEntities(dim)]
    return max(math.prod((box[k + 3] - box[k]) / width for k in range(dim)) for box in boxes)


def main() -> int:
    try:
        import gmsh

        gmsh.isInitialized()
    except (ImportError, OSError, AttributeError) as error:
        Path("error.txt").write_text(str(error), encoding="utf-8")
        return NO_GMSH
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    try:
        mesh(gmsh, int(sys.argv[1]), sys.argv[2] == "1")
    except Exception as error:
        Path("error.txt").write_text(str(error), encoding="utf-8")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
