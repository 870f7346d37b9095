"""The cache of compiled code.

An entry is built in a private directory, loaded, sealed with its files' checksums, and only then
published, by one rename. So there are no locks and no half-written entries: ranks may race, and a
job may be killed at any moment. An entry that no longer matches its seal is built again.
"""

import atexit
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from fehomog.fem.compiled.compiler import NoCompilerError, identity, target
from fehomog.support.errors import InstallationError

_UNFINISHED = "unfinished-"
_ABANDONED = 24 * 3600  # seconds; far beyond any compilation, and any skew between a cluster's clocks
_SEAL = "checksums"
_UNLOADABLE = (OSError, ImportError)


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


def _digest(data: str | bytes) -> str:
    return hashlib.sha256(
        data if isinstance(data, bytes) else data.encode(errors="surrogateescape")
    ).hexdigest()[:16]


def _checksums(directory: Path) -> bytes:
    files = [path for path in sorted(directory.iterdir()) if path.name != _SEAL and path.is_file()]
    return b"".join(os.fsencode(f"{_digest(path.read_bytes())} {path.name}\n") for path in files) + b"end\n"


def _loaded[T](directory: Path, load: Callable[[Path], T]) -> T | None:
    """What an entry holds, if it is whole. Scratch file systems purge old files one by one."""
    with suppress(*_UNLOADABLE):
        if (directory / _SEAL).read_bytes() == _checksums(directory):
            return load(directory)
    return None


def _remove_abandoned(root: Path) -> None:
    """Delete what killed builds left behind."""
    for path in root.glob(f"{_UNFINISHED}*"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                shutil.rmtree(path)


def _publish(private: Path, final: Path, load: Callable[[Path], object]) -> None:
    with suppress(OSError):  # the disk is full, or another process was first
        (private / _SEAL).write_bytes(_checksums(private))
        private.chmod(0o755)
        if final.exists() and _loaded(final, load) is None:
            shutil.rmtree(final)
        private.rename(final)


def entry[T](name: str, contents: str, build: Callable[[Path], T], load: Callable[[Path], T]) -> T:
    """The code for `contents`: what `load` makes of its directory, or else what `build` returns.

    `build` fills an empty directory, and loads the result. Code that does not load raises OSError or
    ImportError.
    """
    stem = f"{name}-{_digest(contents + target())}"
    try:
        folder = f"{stem}-{_digest(identity())}"
    except NoCompilerError:  # on a compute node, any compiler's work will do
        for directory in next(_roots()).glob(f"{stem}-*"):
            if (found := _loaded(directory, load)) is not None:
                return found
        raise
    trouble: Exception | None = None
    for root in _roots():
        if (found := _loaded(root / folder, load)) is not None:
            return found
        try:
            root.mkdir(parents=True, exist_ok=True)
            private = Path(tempfile.mkdtemp(prefix=_UNFINISHED, dir=root))
        except OSError as error:
            trouble = error
            continue
        try:
            _remove_abandoned(root)
            built = build(private)
            _publish(private, root / folder, load)
            return built
        except InstallationError:
            raise
        except _UNLOADABLE as error:  # as where a disk is mounted without the right to execute
            trouble = error
        finally:
            shutil.rmtree(private, ignore_errors=True)
    raise InstallationError(
        f"compiled code cannot be written and loaded ({trouble}): set FEHOMOG_CACHE to a writable directory"
    )
