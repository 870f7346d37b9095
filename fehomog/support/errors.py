"""The exceptions that fehomog raises. Under MPI each is raised on every rank."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class FehomogError(Exception):
    """Base of every error that fehomog raises on purpose."""


class InputError(FehomogError, ValueError):
    """The problem is wrongly stated. The message names the key and the cause."""


class InstallationError(FehomogError, ImportError):
    """A library or tool is missing or unsuitable. The message says what to install."""


class ConvergenceError(FehomogError, RuntimeError):
    """The answer cannot be trusted. `result` holds what was computed, with `converged` false."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def suggest(word: object, choices: Iterable[object]) -> str:
    """The end of a message about an unknown `word`: the nearest choice, or else all of them."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    close = get_close_matches(str(word).casefold(), known, n=1)
    if close:
        return f"did you mean {known[close[0]]!r}?"
    return "choose from " + ", ".join(known.values())
