"""Measured rates of convergence."""

from dataclasses import dataclass

from fehomog.results.base import Result
from fehomog.results.cell import extra_rows
from fehomog.results.text import Table, numbers
from fehomog.support.checks import Array
from fehomog.support.confidence import Interval


@dataclass(eq=False, kw_only=True)
class RatesResult(Result):
    """The errors of u^ε against ū, and their rates. Each table is keyed by "sup", "l2" and "l1".

    Attributes:
        rates: Least-squares slopes of log error against log ε, over the ε that are `resolved`.
        confidence_intervals: Of the rates, at 90%.
        errors: For each ε; for a random medium their means, with 90% `error_intervals`.
        numerical_errors: For each ε, how much of its errors may be due to the discretisation and to ū.
    """

    job = "rates"

    rates: dict[str, float]
    confidence_intervals: dict[str, Interval]
    eps: Array
    errors: dict[str, Array]
    error_intervals: dict[str, Array] | None
    numerical_errors: dict[str, Array]
    resolved: Array
    samples: int

    def _tables(self, rows: int) -> list[Table]:
        table: Table = [("eps", *self.rates, "numerical (sup)", "")]
        for i, eps in enumerate(self.eps):
            errors = [numbers(self.errors[norm][i], 4) for norm in self.rates]
            numerical = numbers(self.numerical_errors["sup"][i], 2)
            table.append((f"{eps:g}", *errors, numerical, "" if self.resolved[i] else "left out"))
        for name, values in (("rate", self.rates), ("90% interval", self.confidence_intervals)):
            table.append((name, *(numbers(values[norm], 3) for norm in self.rates), "", ""))
        facts = [f"{self.samples} samples"] if self.samples > 1 else []
        return [table, [*extra_rows(self.extras), self._status(*facts)]]
