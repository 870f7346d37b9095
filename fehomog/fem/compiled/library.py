"""Compiles and loads the C files of this folder."""

import ctypes
import re
import subprocess
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from fehomog.fem.compiled.cache import entry
from fehomog.fem.compiled.compiler import NoCompilerError, compiler, user_flags, vector_flags
from fehomog.support.checks import Array
from fehomog.support.errors import InstallationError
from fehomog.support.parallel import together
from fehomog.support.running import by_ufl

LANES = 8
_FLAGS = (
    "-O2 -fno-fast-math -ffp-contract=fast -fno-math-errno -fno-trapping-math -fopenmp-simd -fPIC -shared"
)
_EXPORTED = re.compile(r"^(void|int|double) (\w+)\(([^)]*)\)", re.MULTILINE)
_TYPES = {"void": None, "int": ctypes.c_int, "double": ctypes.c_double, "int64_t": ctypes.c_int64}

_failure: list[str] = []
"""Why a library could not be built. After that none is tried."""


@cache
def _library(name: str, macros: tuple[str, ...]) -> ctypes.CDLL:
    path = Path(__file__).with_name(f"{name}.c")
    source = path.read_text(encoding="utf-8")

    def load(directory: Path) -> ctypes.CDLL:
        loaded = ctypes.CDLL(str(directory / f"{name}.so"))
        for result, symbol, parameters in _EXPORTED.findall(source):
            if (function := getattr(loaded, symbol, None)) is None:
                raise InstallationError(f"the compiled {path.name} does not export {symbol}")
            kinds = parameters.split(",")
            function.argtypes = [ctypes.c_void_p if "*" in p else _TYPES[p.split()[0]] for p in kinds]
            function.restype = _TYPES[result]
        return loaded

    def with_flags(flags: list[str]) -> ctypes.CDLL:
        def build(directory: Path) -> ctypes.CDLL:
            command = [*compiler(), *user_flags(), *flags, str(path), "-lm", "-o", f"{directory}/{name}.so"]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if done.returncode:
                said = " ".join(done.stderr.split())[:300]
                raise InstallationError(f"{command[0]} could not compile {path.name}: {said}")
            return load(directory)

        return entry(name, source + str(flags), build, load)

    *better, plain = ([*_FLAGS.split(), *vector, *macros] for vector in vector_flags())
    for flags in better:  # the compiler may be older than the processor, or the cache from another node
        with suppress(InstallationError):
            return with_flags(flags)
    return with_flags(plain)


def library(comm: MPI.Intracomm, name: str, **macros: int) -> ctypes.CDLL | None:
    """The functions of a C file, compiled with these macros; or None, to work by UFL instead. Collective."""
    if by_ufl():
        return None
    loaded, failure = None, _failure[0] if _failure else None
    with together(comm):
        try:
            if not failure:
                loaded = _library(name, tuple(f"-D{key}={int(value)}" for key, value in macros.items()))
        except NoCompilerError:  # the forms need one too
            raise
        except InstallationError as error:
            failure = str(error)
    if not (failure := next(filter(None, comm.allgather(failure)), None) if comm.size > 1 else failure):
        return loaded
    with together(comm):
        if not _failure:
            _failure.append(failure)
            if comm.rank == 0:
                advice = "The solve goes on by UFL assembly, which is slower. Set CC to GCC or Clang."
                warnings.warn(f"fehomog has no C kernels: {failure}. {advice}", RuntimeWarning, stacklevel=1)
    return None


def address(array: Array | None) -> int | None:
    """Where an array starts."""
    if array is None:
        return None
    if array.flags.carray and array.size:  # several times as fast, which shows in a sweep's many small solves
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data
