"""The cache of compiled code.

An entry is built in a private directory and published by one rename. So there are no locks and no
half-written entries: ranks may race, and a job may be killed at any moment.
"""

import atexit
import hashlib
import os
import platform
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from fehomog.errors import InstallationError


def compiler() -> list[str]:
    """The command that compiles C."""
    for command in filter(None, (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc")):
        if shutil.which((words := shlex.split(command))[0]):
            return words
    raise InstallationError(
        "fehomog compiles its kernels on first use, but found no C compiler. Install one"
        " (Debian, Ubuntu: apt install gcc libc6-dev), or name it in the variable CC."
    )


@cache
def _scratch() -> Path:
    path = tempfile.mkdtemp(prefix="fehomog-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return Path(path)


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("FEHOMOG_CACHE"):
        yield Path(chosen).absolute()
    else:
        yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute() / "fehomog"
    yield _scratch()  # lasts as long as the process


def entry(name: str, contents: str, build: Callable[[Path], object]) -> Path:
    """The directory that `build` fills for `contents`. It is built unless it is in the cache."""
    key = hashlib.sha256(repr((contents, platform.machine(), platform.libc_ver())).encode())
    for root in _roots():
        final = root / f"{name}-{key.hexdigest()[:20]}"
        if os.path.isdir(final):
            return final
        try:
            root.mkdir(parents=True, exist_ok=True)
            private = Path(tempfile.mkdtemp(prefix="unfinished-", dir=root))
        except OSError:
            continue
        try:
            build(private)
            private.chmod(0o755)
            with suppress(OSError):  # another process was first
                private.rename(final)
        finally:
            shutil.rmtree(private, ignore_errors=True)
        if final.is_dir():
            return final
    raise InstallationError("found no writable directory for compiled code: set FEHOMOG_CACHE to one")
