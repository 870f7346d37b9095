"""The C compiler, its flags, and the processor that it compiles for."""

import os
import platform
import shlex
import shutil
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path

from fehomog.support.errors import InstallationError

_EXTENSIONS = (("avx2", "fma", "avx512f", "avx512dq", "avx512vl"), ("avx2", "fma"), ())  # of x86, best first


class NoCompilerError(InstallationError):
    """There is no C compiler at all."""


def _words(variable: str, text: str | None) -> list[str]:
    try:
        return shlex.split(text or "")
    except ValueError as error:
        raise InstallationError(f"the variable {variable} cannot be read: {error}") from None


def compiler() -> list[str]:
    """The command that compiles C: the first that exists of `CC`, Python's own, and cc."""
    for command in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc"):
        if (words := _words("CC", command)) and shutil.which(words[0]):
            return words
    raise NoCompilerError(
        "fehomog compiles its kernels on first use, but found no C compiler. Install one"
        " (Debian, Ubuntu: apt install gcc libc6-dev), or name it in the variable CC."
    )


def user_flags() -> list[str]:
    """The flags in the environment, which setuptools applies to the forms as well."""
    return [word for name in ("CPPFLAGS", "CFLAGS", "LDFLAGS") for word in _words(name, os.environ.get(name))]


@cache
def features() -> frozenset[str]:
    """The instruction sets of this processor, as far as the system tells."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return frozenset(line.partition(":")[2].split())
    return frozenset()


def vector_flags() -> list[list[str]]:
    """The flags for each kind of vector instructions that this processor can run, best first."""
    return [[f"-m{name}" for name in names] for names in _EXTENSIONS if features().issuperset(names)]


def target() -> str:
    """What decides where compiled code can run."""
    flags = [*_words("CC", os.environ.get("CC"))[1:], *user_flags()]
    native = any(flag.endswith(("=native", "=host", "-xHost")) for flag in flags)
    processor = (sorted(features()) or platform.node()) if native else None
    return repr((platform.machine(), platform.libc_ver(), flags, processor))


def identity() -> str:
    """What tells one compiler from another, and from its next version, without running it."""
    words = compiler()
    files = [Path(found).resolve() for found in map(shutil.which, words) if found]  # as in "ccache gcc"
    return repr((words, [(str(file), file.stat().st_size, int(file.stat().st_mtime)) for file in files]))
