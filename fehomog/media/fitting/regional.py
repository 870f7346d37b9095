"""A medium as the cells of a fitted mesh see it."""

from fehomog.media.medium import Medium
from fehomog.media.shapes.fit import Fit
from fehomog.operators.base import Values
from fehomog.support.checks import Array


class Regional(Medium):
    """Its phases are the regions of `fit`. Each keeps its own coefficients even just outside itself."""

    def __init__(self, medium: Medium, fit: Fit) -> None:
        vars(self).update(vars(medium))
        self.fit, self.piecewise_constant = fit, fit.piecewise_constant

    def sample(self, y: Array, phase: Array | None = None, x: Array | None = None) -> Values:
        assert phase is not None and x is None
        return self.fit.sample(y, phase)
