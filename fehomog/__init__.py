"""Homogenization of fully nonlinear elliptic (Hamilton–Jacobi–Bellman) operators.

The names in `__all__` are the public interface; the modules behind them are private. Each is
imported on first use, so that `import fehomog` loads neither DOLFINx nor VTK.
"""

from importlib import import_module
from typing import Any

from fehomog.abort import abort_on_uncaught_exceptions

__version__ = "0.1.0"

abort_on_uncaught_exceptions()

_HOMES = {
    "errors": ["FehomogError", "InputError", "ConvergenceError", "InstallationError"],
    "operators.base": ["Operator"],
    "operators.bellman": ["Linear", "Bellman", "MaxLinear"],
    "operators.continuous": ["ContinuousBellman"],
    "operators.pucci": ["Pucci", "PucciMax"],
    "operators.quadratic": ["Quadratic"],
    "microstructure.patterns": [
        "Stripes", "Checkerboard", "RandomTiles", "stripes", "checkerboard", "random_tiles",
    ],
    "microstructure.image": ["ImageCell"],
    "microstructure.inclusion": ["Inclusion", "inclusion"],
    "microstructure.periodic": ["MeshCell"],
    "cell": ["solve_cell", "CellResult"],
    "measure": ["invariant_measure", "lower_bounds", "Bounds"],
    "operators.planes": ["EffectiveOperator", "load_effective"],
    "effective": ["homogenize"],
    "dirichlet": ["solve_dirichlet", "DirichletResult"],
    "twoscale": ["TwoScale"],
    "sweeps": ["sweep", "SweepResult"],
    "sweeppoints": ["eigenvalue_grid"],
    "io.store": ["load"],
    "rates": ["convergence_rates", "RatesResult"],
    "ensemble": ["ensemble_mean", "Ensemble"],
}  # fmt: skip
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'fehomog' has no attribute {name!r}")
    return getattr(import_module(f"fehomog.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
