"""What the readers of meshes and images share: paths, text encodings and error messages."""

import codecs
import os
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fehomog.support.errors import FehomogError, InputError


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
    western = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return data.decode(errors="surrogateescape").translate(western)


def read_text(path: Path) -> str:
    """The text of a file, in any of the encodings above."""
    return decoded(unmarked(path.read_bytes()))
