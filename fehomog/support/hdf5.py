"""h5py, bound to the HDF5 library that it was built with.

Importing `dolfinx.fem.petsc` can make PETSc's HDF5 visible to the whole process. An h5py wheel that is
imported after that would call this other version, and fail or crash.
"""

import ctypes
import os
import sys

_flags = sys.getdlopenflags()
if hasattr(ctypes.CDLL(None), "H5open"):
    sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py
finally:
    sys.setdlopenflags(_flags)

__all__ = ["h5py"]
