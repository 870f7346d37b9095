"""The command `inspect`."""

from argparse import Namespace
from typing import Any

from fehomog.support.errors import InputError


def inspect(arguments: Namespace) -> tuple[dict[str, Any], str]:
    """The JSON object and the text."""
    raise InputError("inspect: is not available in this version")
