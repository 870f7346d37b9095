import os
import shutil
import subprocess
import sys
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Taken before any test starts MPI, which leaves variables that would confuse a child's mpirun.
ENVIRONMENT = dict(os.environ)
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture(scope="session")
def python():
    """Run `python *args` in a new process, or under mpirun. A hang fails the test."""

    def run(*args, ranks=1, status=0, env=None, cwd=None, timeout=240):
        launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
        done = subprocess.run(
            [*launcher, sys.executable, *map(str, args)],
            env=ENVIRONMENT | {"MPIEXEC_TIMEOUT": str(timeout)} | (env or {}),
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=timeout + 10,
        )
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    return run
