"""The effective Hamiltonian at one P."""

from dataclasses import dataclass

from fehomog.results.cell import PeriodicResult
from fehomog.results.text import Table, array_with_error, causes, numbers, with_error
from fehomog.support.checks import Array


@dataclass(eq=False, kw_only=True)
class HamiltonianResult(PeriodicResult):
    """H̄(P), the constant in F(D²v, P + ∇v, y) = H̄(P).

    Attributes:
        value: H̄(P).
        gradient: ∂H̄/∂P, the mean velocity under the optimal feedback; its error is `gradient_error`.
        h_bar: The mean running gain, so that H̄(P) = `gradient`·P + h̄, less any discount's share.
        policy: The optimal feedback, as a field. The field `drift` is the velocity that it gives.
        u: The frozen value that a discount acts on, if there is one.
    """

    job = "hamiltonian"

    P: Array
    value: float
    gradient: Array
    gradient_error: float | None
    h_bar: float
    u: float | None

    def _tables(self, rows: int) -> list[Table]:
        table: Table = [
            ("P", numbers(self.P, 12)),
            ("Effective Hamiltonian", with_error(self.value, self.error_estimate)),
            *causes(self.error_parts),
            ("Gradient", array_with_error(self.gradient, self.gradient_error)),
            ("Negative mass", numbers(self.negative_mass, 2)),
        ]
        return [table + self._work()]
