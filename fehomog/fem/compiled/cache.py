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
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from fehomog.support.errors import InstallationError

_UNFINISHED = "unfinished-"
_ABANDONED = 24 * 3600  # seconds; far beyond any compilation, and any skew between a cluster's clocks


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
    elif os.path.isabs(base := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        yield Path(base, "fehomog")  # for a user without a home, "~" stays as it is
    yield _scratch()  # lasts as long as the process


def _filled(directory: Path) -> bool:
    """Purges of a scratch file system delete old files, and leave their directories."""
    try:
        return bool(os.listdir(directory))
    except OSError:
        return False


def _remove_abandoned(root: Path) -> None:
    """Delete what killed builds left behind."""
    for path in root.glob(f"{_UNFINISHED}*"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                shutil.rmtree(path)


def entry(name: str, contents: str, build: Callable[[Path], object]) -> Path:
    """The directory that `build` fills for `contents`. It is built unless it is in the cache."""
    key = hashlib.sha256(repr((contents, platform.machine(), platform.libc_ver())).encode())
    for root in _roots():
        final = root / f"{name}-{key.hexdigest()[:20]}"
        if _filled(final):
            return final
        try:
            root.mkdir(parents=True, exist_ok=True)
            private = Path(tempfile.mkdtemp(prefix=_UNFINISHED, dir=root))
        except OSError:
            continue
        _remove_abandoned(root)
        try:
            build(private)
            private.chmod(0o755)
            with suppress(OSError):  # another process was first
                private.rename(final)
        finally:
            shutil.rmtree(private, ignore_errors=True)
        if _filled(final):
            return final
    raise InstallationError("found no writable directory for compiled code: set FEHOMOG_CACHE to one")
