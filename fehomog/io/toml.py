"""TOML as people save it, and tables whose keys are checked."""

import re
import reprlib
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fehomog.readers.text import read_text, reading
from fehomog.support.errors import InputError, suggest

MAX_BYTES = 4 * 2**20

_HINTS = (
    (r"[“”‘’„]", "use straight quotes"),
    (r"\\", "in a path, write / for \\, or put it in single quotes"),
    (r"−", "write a minus as the ASCII -"),
    (r"[{,]\s*[^\s\"'=,{]*([^\x00-\x7f]| +\w)[^\"'=,{]*=", "put a name with accents or spaces in quotes"),
    (r"^[\w\"]+\s*:|\{\s*[\w\"]+\s*:", "write = between a key and its value"),
    (r"^(//|;|%)", "start a comment with #"),
    (r"=\s*-?\d+,\d+\s*(#.*)?$", "write decimals with a point"),
    (
        r"(?<![\d\w\"'])\.\d|\d\.(?![\d\w])",
        "a number needs digits on both sides of its point, as in 0.5 or 1.0",
    ),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[^\s\"'\[{#]*([A-DF-Za-df-z/(*^]|[eE][a-z])[^\"']*$", "put words and expressions in quotes"),
    (r"=\s*\{[^}]*$|,\s*\}", "a table in braces stays on one line, with no comma before its }"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a problem file, whatever its byte-order mark and line ends."""
    with reading("problem file", path) as file:
        if file.stat().st_size > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES // 2**20} MiB")
        text = re.sub(r"\r\n?", "\n", read_text(file)).rstrip("\x1a\x00")
        # Editors and web pages leave these around keys and signs, where TOML allows only ASCII blanks.
        text = re.sub(
            r"(\"[^\"\n]*\"|'[^'\n]*')|[\u00a0\u202f\u2009\u200b\ufeff]", lambda m: m[1] or " ", text
        )
        try:
            return tomllib.loads(text + "\n")
        except RecursionError:
            raise InputError("is nested too deeply") from None
        except ValueError as error:
            raise InputError(f"is not valid TOML: {error}{_context(text, str(error))}") from None


def _context(text: str, message: str) -> str:
    if not (match := re.search(r"at line (\d+)", message)):
        return "; is a bracket or a quote left open?" if "end of document" in message else ""
    line = f"{text}\n".split("\n")[int(match[1]) - 1].strip()[:300]
    twice = message.startswith(("Cannot overwrite", "Cannot declare", "Duplicate"))
    hints = [("", "it is given twice")] if twice else _HINTS
    hint = next((f"; {hint}" for pattern, hint in hints if re.search(pattern, line)), "")
    return f", in {reprlib.Repr(maxstring=80).repr(line)}{hint}"


def checked_table(
    name: str, table: Any, keys: Collection[str], homes: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """`table` with its keys in their proper letter case. `homes` says in which table stray keys belong."""
    if not isinstance(table, Mapping):
        raise InputError(f"{name}: expected a table, got {reprlib.repr(table)}")
    proper, result = {key.casefold(): key for key in keys}, {}
    for given, value in table.items():
        folded = given.strip().casefold().replace("-", "_")
        shown = f"{name}.{given}" if name else given
        if (key := given.strip() if given.strip() in keys else proper.get(folded)) is None:  # p is not P
            home = (homes or {}).get(folded)
            raise InputError(
                f"{shown}: unknown key; {f'it belongs in [{home}]' if home else suggest(given, keys)}"
            )
        if key in result:
            raise InputError(f"{shown}: is given twice, in different letter case")
        result[key] = value
    return result
