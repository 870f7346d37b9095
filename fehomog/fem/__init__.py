"""The torus and the domains, the mixed scheme, its preconditioners, and Newton–Howard.

Importing this package checks that a usable DOLFINx is installed.
"""

import os

from fehomog.errors import InstallationError

_ADVICE = (
    'On Linux x86-64, run pip install ".[binary]" in the fehomog checkout, in a new virtual environment.'
    " Elsewhere, install fehomog into an environment that has DOLFINx 0.11 and a real-scalar PETSc,"
    " such as conda's: conda install -c conda-forge fenics-dolfinx=0.11 'petsc=*=real*'."
)

try:
    from mpi4py import MPI

    import dolfinx
    import numpy as np
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:
    raise InstallationError(f"fehomog needs DOLFINx, which did not import ({error}). {_ADVICE}") from None

if np.dtype(PETSc.ScalarType) != np.float64:
    raise InstallationError(
        f"fehomog needs PETSc with real double-precision scalars, not {np.dtype(PETSc.ScalarType)}."
        f" In the official DOLFINx image, run: source dolfinx-real-mode. {_ADVICE}"
    )
if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise InstallationError(f"fehomog needs DOLFINx 0.11, but found {dolfinx.__version__}. {_ADVICE}")

try:
    os.stat(os.path.join(os.environ.get("XDG_CONFIG_HOME", os.path.expanduser("~/.config")), "ffcx"))
except OSError as error:
    # FFCx and DOLFINx look there for options. They accept a missing home, but not one they cannot enter.
    if not isinstance(error, FileNotFoundError):
        os.environ["XDG_CONFIG_HOME"] = "/nonexistent"

if MPI.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & os.environ.keys():
    # Left alone, every rank would start one BLAS thread per core.
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")
