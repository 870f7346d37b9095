"""One discretisation, solved by finite elements. Importing it checks that a usable DOLFINx is installed."""

from fehomog.support import fenics  # noqa: F401
