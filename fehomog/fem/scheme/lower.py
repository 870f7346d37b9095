"""What first-order terms add to the Jacobian, without a matrix."""

from functools import cached_property

import numpy as np

from fehomog.fem.spaces.kernel import Symmetric
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.parallel import total


class Lower:
    """The term (β·w, div z), for the fields `drift` β and `discount` κ, which may change.

    On the torus it takes the constants out of the Jacobian's kernel, so w is held to mean zero.
    """

    def __init__(self, space: Space, drift: Array, discount: Array, torus: bool) -> None:
        self.space, self.drift, self.discount, self.torus = space, drift, discount, torus
        self.length = space.volume ** (1 / space.dim)

    @cached_property
    def _shares(self) -> Array:
        """Of each node in the mean."""
        return self.space.load(np.ones(self.drift.shape))[:, 0] / self.space.volume

    def centred(self, w: Array) -> Array:
        """`w` with mean zero, on the torus."""
        return w - total(self.space.comm, self._shares @ w) if self.torus else w

    def apply(self, w: Array, B: Symmetric) -> tuple[Array, float]:
        """As `Space.apply`, with the factor B:Dw + β·w."""
        w = self.centred(w)
        return self.space.apply(w, B, np.einsum("ni,ni->n", self.drift, self.space.values(w)))

    def transposed(self, zeta: Array, s: float = 0.0) -> Array:
        """The vector z ↦ (div ζ + s, β·z), before `tested`."""
        return self.space.load(self.drift * (self.space.divergence(zeta) + s)[:, None])

    def tested(self, vector: Array) -> Array:
        """The transpose of `centred`: a vector as test functions of mean zero see it."""
        sums = total(self.space.comm, vector.sum(axis=0))
        return vector - np.outer(self._shares, sums) if self.torus else vector

    def peclet(self, since: Array | float = 0.0) -> float:
        """The drift, or its change `since` another, over diffusion, on the longest wave."""
        change = self.drift - since
        square = self.space.integral(np.einsum("ni,ni->n", change, change)) / self.space.volume
        return float(np.sqrt(square)) * self.length / (2 * np.pi)
