"""What an experiment hands to the report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

ROUND_OFF = 1e-12
"""The largest absolute difference that counts as agreement to machine precision."""


@dataclass(frozen=True)
class Check:
    """A number of ours, which must lie from `low` to `high`, beside what the `paper` says of it."""

    name: str
    paper: str
    value: float
    low: float = 0.0
    high: float = ROUND_OFF

    @property
    def passed(self) -> bool:
        """False for NaN too."""
        return bool(self.low <= self.value <= self.high)

    @property
    def requirement(self) -> str:
        if self.high == np.inf:
            return f"at least {self.low:.3g}"
        return f"{self.low:.3g} to {self.high:.3g}" if self.low else f"at most {self.high:.3g}"

    def failure(self, title: str) -> str:
        return f"{title}: {self.name} is {self.value:.3g}, and should be {self.requirement}"


@dataclass(frozen=True)
class Section:
    """One experiment.

    Attributes:
        key: Names its picture, and its entry in the JSON file.
        text: Markdown that says what was solved, and what the picture shows.
        data: Every number that the picture is drawn from.
        draw: Draws `data` on an empty matplotlib figure.
    """

    key: str
    title: str
    text: str
    checks: list[Check]
    data: Mapping[str, Any]
    draw: Callable[[Any, Mapping[str, Any]], None]


def distance(first: Any, second: Any) -> float:
    """The largest absolute difference of two arrays; NaN if either holds one."""
    return float(np.max(np.abs(np.subtract(first, second))))
