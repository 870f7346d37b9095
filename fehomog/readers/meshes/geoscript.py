"""Reducing a gmsh script to its geometry and meshing, so that it can touch no file and run nothing."""

import re

from fehomog.support.errors import InputError

_TOKEN = re.compile(
    r"""(?P<blank>\s+|//[^\n]*|/\*.*?\*/)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<number>(?:\d+(?:\.(?!\.\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?)
    |(?P<word>[A-Za-z_]\w*)
    |(?P<sign>\.\.\.|[-+*/<>=!]=|\+\+|--|&&|\|\||<<|>>|(?!/\*)[-+*/%^<>=!&|?:;,.~\#(){}\[\]])""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
# They run programs, reach files or the environment, or make a command out of a string.
_REFUSED = re.compile(
    r"System|SystemCall|NonBlockingSystemCall|Include|Merge|MergeWithBoundingBox|Onelab\w*|SendToServer"
    r"|ExternalProcess|CommandLine|Structured|ShapeFromFile|ListFromFile|FileExists|GetEnv|CreateDir"
    r"|DeleteFile|RenameFile|SetWorkingDirectory|Plugin|StringToName|S2N"
)
# Statements that start with these only print, save, wait, or set up the program.
_DROPPED = re.compile(r"Save|Print|Printf|SetName|Sleep|Draw|General|Solver|PostProcessing|MaxNumThreads\dD")
# When gmsh skips a branch or a macro, it seeks these even inside strings and names, and goes on there.
_RESUMING = re.compile(r"EndIf|EndFor|ElseIf|Else|Return")
_BEFORE_VALUE = frozenset("= += -= *= /= + - * / ^ % < > <= >= == != && || ! ? : , ( [ {".split())  # noqa: SIM905


def harmless(script: str) -> str:
    """`script` less its output statements, with every line where it was. Other side effects are refused.

    The tokens are written out anew, so that gmsh divides the text just as it was divided here.
    """
    tokens = _tokens(script.replace("\r\n", "\n").replace("\r", "\n"))
    kept: list[tuple[int, str]] = []
    dropping = False
    for i, (line, token) in enumerate(tokens):
        following = [text for _, text in tokens[i + 1 : i + 3]]
        is_value = token == "General" and following[:1] == ["."] and kept and kept[-1][1] in _BEFORE_VALUE
        if dropping:
            dropping = token != ";"
        elif _DROPPED.fullmatch(
            following[1] if token == "Mesh" and following[:1] == ["."] and following[1:] else token
        ):
            dropping = not is_value
            kept += [(line, token)] if is_value else []
        else:
            kept.append((line, "Abort" if token == "Exit" else token))
    if [text for _, text in kept[-3::2]] == ["Mesh", ";"]:
        del kept[-3:]  # the caller meshes, once it has checked the size
    parts, at = [], 1
    for line, token in kept:
        parts.append("\n" * (line - at) + " " + token)
        at = line + token.count("\n")
    return "".join(parts) + "\n"


def _tokens(script: str) -> list[tuple[int, str]]:
    """The tokens, each with its line."""
    tokens, at, line = [], 0, 1
    while at < len(script):
        found = _TOKEN.match(script, at)
        if found is None:
            raise InputError(
                f"line {line}: {script[at : at + 12]!r} is not gmsh's language, or is never closed"
            )
        text, kind = found[0], found.lastgroup
        if kind == "string" and (len(text.encode()) > 1000 or "\0" in text):
            raise InputError(f"line {line}: a string may hold 1000 bytes of text at most")
        if kind == "word" and _REFUSED.fullmatch(text):
            raise InputError(
                f"line {line}: {text} is not allowed, since a .geo file may not run programs or reach other"
                " files; mesh it with gmsh yourself, and give the .msh file"
            )
        if kind in ("string", "word") and (inner := _RESUMING.search(text)) and inner[0] != text:
            raise InputError(f"line {line}: the keyword {inner[0]} is not allowed inside {text}; rename it")
        if kind != "blank":
            tokens.append((line, text))
        at, line = found.end(), line + text.count("\n")
    return tokens
