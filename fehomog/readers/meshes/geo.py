"""Meshing a gmsh script. gmsh has global state, so it runs in a child process and leaves this one alone."""

import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from fehomog.readers.meshes import mesher
from fehomog.readers.meshes.geoscript import harmless
from fehomog.readers.meshes.msh import read_msh
from fehomog.readers.meshes.rawmesh import MAX_ITEMS, RawMesh
from fehomog.readers.text import MAX_BYTES, read_text
from fehomog.support.errors import InputError, InstallationError

MAX_SCRIPT = 2**23
SECONDS = 300
_INSTALL = (
    "gmsh is needed for .geo files, but {}; run `pip install 'fehomog[mesh]'`."
    " On Debian or Ubuntu it also needs `apt install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2"
    " libxinerama1 libgomp1`"
)


def read_geo(path: Path, phases: bool) -> RawMesh:
    if path.stat().st_size > MAX_SCRIPT:
        raise InputError(f"it is past the limit of {MAX_SCRIPT // 2**20} MiB for a .geo file")
    return mesh_script(read_text(path), phases)


def mesh_script(script: str, everything: bool = True) -> RawMesh:
    """The mesh of a script. With `everything`, it includes the cells that are in no physical group."""
    script = harmless(script)
    if sys.modules.get("gmsh") is None and find_spec("gmsh") is None:
        raise InstallationError(_INSTALL.format("it is not installed"))
    # A gmsh that is built with MPI must not take itself for a rank of this job.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "PMIX_", "OMPI_"))}
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    environment["OMP_NUM_THREADS"] = environment["OPENBLAS_NUM_THREADS"] = "1"
    command = [sys.executable, "-P", mesher.__file__, str(MAX_ITEMS), str(int(everything))]
    with tempfile.TemporaryDirectory(prefix="fehomog-") as name:
        folder = Path(name)
        (folder / "model.geo").write_text(script, encoding="utf-8")
        try:
            done = subprocess.run(
                command, cwd=folder, env=environment, input=b"", capture_output=True, timeout=SECONDS
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"gmsh did not mesh it within the limit of {SECONDS} seconds") from None
        if done.returncode:
            report = folder / "error.txt"
            reason = report.read_text(encoding="utf-8") if report.exists() else ""
            if done.returncode == mesher.NO_GMSH:
                raise InstallationError(_INSTALL.format(f"it does not load ({reason})"))
            reason = reason or f"it crashed, or passed the limit of {mesher.MEMORY // 2**30} GiB of memory"
            raise InputError("gmsh could not mesh it: " + reason.replace("'model.geo', ", ""))
        if (folder / "model.msh").stat().st_size > MAX_BYTES:
            raise InputError(f"its mesh is past the limit of {MAX_BYTES // 2**20} MiB")
        return read_msh(folder / "model.msh")
