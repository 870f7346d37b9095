"""What the readers of meshes and images share: paths, libraries, text encodings and error messages."""

import codecs
import os
import reprlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fehomog.support.checks import Array
from fehomog.support.errors import FehomogError, InputError, InstallationError, suggest

MAX_BYTES = 2**28  # of a file that is parsed whole


@contextmanager
def reading(key: str, path: object) -> Iterator[Path]:
    """Give the path of an existing file. What goes wrong in the block is reported with its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{key}: expected the path of a file, got {reprlib.repr(path)}")
    try:
        file = Path(os.path.expanduser(path))
        if not file.is_file():
            raise InputError("is not a file" if file.exists() else "no such file")
        if not file.stat().st_size:
            raise InputError("the file is empty")
        yield file
    except InputError as error:
        raise InputError(f"{key}: {os.fspath(path)}: {error}") from None
    except (FehomogError, ImportError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{key}: {os.fspath(path)}: no permission to read it") from None
    except Exception as error:  # decoders meet bad bytes with exceptions of every kind
        raise InputError(f"{key}: {os.fspath(path)}: the file is truncated or damaged ({error})") from error


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Start the message of an InputError in the block with `key`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@contextmanager
def importing(what: str) -> Iterator[None]:
    """For the import of an optional library."""
    try:
        yield
    except ImportError as error:
        raise InstallationError(
            f"reading {what} needs a library that did not import ({error}); pip install 'fehomog[files]'"
        ) from error


def check_bytes(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"its {size / 2**20:,.0f} MiB are past the limit of {MAX_BYTES // 2**20} MiB")


def chosen(key: str | None, names: Collection[str]) -> str:
    """The array that `key` names, by its path or the end of it; with no key, the only one."""
    if not names:
        raise InputError("it holds no array" + ("" if key is None else f", and so none named {key!r}"))
    wanted = key and key.strip("/")
    found = [name for name in names if key is None or name == wanted]
    found = found or [name for name in names if name.endswith(f"/{wanted}")]
    if not found:
        raise InputError(f"key: it has no array {key!r}; {suggest(key, list(names)[:200])}")
    if len(found) > 1:
        raise InputError(f"it holds several arrays; set `key` to one of {', '.join(found[:20])}")
    return found[0]


def unmarked(data: bytes) -> bytes:
    """`data` without a byte-order mark, and in UTF-8 if it was in UTF-16 or UTF-32."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        mark = "\ufeff".encode(encoding)
        if data.startswith(mark):
            return data[len(mark) :].decode(encoding).encode()
    for encoding, zeros in (("utf-16-le", data[1:8:2]), ("utf-16-be", data[0:8:2])):
        if zeros == bytes(4):
            return data.decode(encoding).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decoded(data: bytes) -> str:
    """Text in UTF-8. Bytes that are not UTF-8 are taken from the Western code page of Windows."""
    if data.isascii():
        return data.decode()
    western = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return data.decode(errors="surrogateescape").translate(western)


def read_text(path: Path) -> str:
    """The text of a file, in any of the encodings above."""
    return decoded(unmarked(path.read_bytes()))


def is_whole(values: Array) -> bool:
    """Whether the values could be phases."""
    return values.dtype.kind != "f" or bool(((np.abs(values) <= 2**53) & (values == np.rint(values))).all())
