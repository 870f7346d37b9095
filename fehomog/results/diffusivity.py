"""The effective diffusivity of a periodic diffusion with a drift."""

from dataclasses import dataclass

from fehomog.results.cell import PeriodicResult
from fehomog.results.text import Table, array_with_error, causes, numbers
from fehomog.support.checks import Array


@dataclass(eq=False, kw_only=True)
class DiffusivityResult(PeriodicResult):
    """Over long times the diffusion has the mean b̄t and the covariance 2Dt.

    The `corrector` has a component for each axis, and `history` holds tr D / d.

    Attributes:
        diffusivity: D. `error_estimate` is its error in the Frobenius norm.
        mean_drift: b̄, with the error `mean_drift_error`.
    """

    job = "diffusivity"

    diffusivity: Array
    mean_drift: Array
    mean_drift_error: float | None

    def _tables(self, rows: int) -> list[Table]:
        table: Table = [
            ("Effective diffusivity", array_with_error(self.diffusivity, self.error_estimate)),
            *causes(self.error_parts),
            ("Mean drift", array_with_error(self.mean_drift, self.mean_drift_error)),
            ("Negative mass", numbers(self.negative_mass, 2)),
        ]
        return [table + self._work()]
