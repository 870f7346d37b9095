"""An effective operator's planes, with the curvature between them put back."""

from fehomog.operators.base import Terms, Values
from fehomog.operators.planes import EffectiveOperator, Interpolating
from fehomog.support.checks import Array


class Rounded(Interpolating):
    """What a Dirichlet solve uses for `F`. It follows the planes that are added to that."""

    def __init__(self, F: EffectiveOperator) -> None:
        super().__init__(F.tangents.form, F.sign)
        self._F, self.convex = F, F.tangents.form.supported
        # These are never used, but the solver finds their features, and fits its meshes to them.
        self.coefficients |= {f"a coefficient in x ({k + 1})": part for k, part in enumerate(F.features())}

    def choose(self, M: Array, Du: Array, u: Array, p: Values, level: Array | float | None = None) -> Terms:
        return self._terms(self._F.tangents, self._F.curved, M, Du, u, p, level)
