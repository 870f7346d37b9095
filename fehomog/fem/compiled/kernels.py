"""Compiles and loads kernels.c."""

import ctypes
import subprocess
from functools import cache
from pathlib import Path

from fehomog.fem.compiled.cache import compiler, entry
from fehomog.support.errors import InstallationError

LANES = 8
_SOURCE = Path(__file__).with_suffix(".c")
_FLAGS = ["-O2", "-ffp-contract=fast", "-shared", "-fPIC"]


class Layout(ctypes.Structure):
    """`Space` of kernels.c."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("dim", "nodes", "points", "batches", "affine")),
        *((name, ctypes.c_void_p) for name in ("dofmap", "basis", "inverse", "weights")),
    ]


def _compile(directory: Path) -> None:
    for extra in (["-DCLONES"], []):  # only some compilers and systems can choose at load time
        command = [*compiler(), *_FLAGS, *extra, str(_SOURCE), "-o", str(directory / "kernels.so")]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode == 0:
            return
    raise InstallationError(
        f"{command[0]} could not compile the kernels; set CC to GCC or Clang:\n{done.stderr}"
    )


@cache
def library() -> ctypes.CDLL:
    """The compiled kernels."""
    directory = entry("kernels", _SOURCE.read_text(encoding="utf-8") + str(_FLAGS), _compile)
    loaded = ctypes.CDLL(str(directory / "kernels.so"))
    loaded.gradient.argtypes, loaded.gradient.restype = (
        [*[ctypes.c_void_p] * 2, ctypes.c_int, ctypes.c_void_p],
        None,
    )
    loaded.apply.argtypes = [*[ctypes.c_void_p] * 4, ctypes.c_int, ctypes.c_void_p]
    loaded.apply.restype = ctypes.c_double
    return loaded
