"""Exact homogenized operators, to check numerical ones against. NumPy only."""

from fehomog.reference.closed_forms import max_linear, pucci_stripes, quadratic
from fehomog.reference.exact import Exact
from fehomog.reference.layers import laminate

__all__ = ["Exact", "laminate", "max_linear", "pucci_stripes", "quadratic"]
