# The public names. `__init__.py` imports each from here on first use.

__version__: str

from . import reference
from .cell import CellResult, solve_cell
from .dirichlet import DirichletResult, solve_dirichlet
from .effective import homogenize
from .ensemble import Ensemble, ensemble_mean
from .errors import ConvergenceError, FehomogError, InputError, InstallationError
from .io.store import load
from .measure import Bounds, invariant_measure, lower_bounds
from .microstructure.image import ImageCell
from .microstructure.inclusion import Inclusion, inclusion
from .microstructure.patterns import Checkerboard, RandomTiles, Stripes, checkerboard, random_tiles, stripes
from .microstructure.periodic import MeshCell
from .operators.base import Operator
from .operators.bellman import Bellman, Linear, MaxLinear
from .operators.continuous import ContinuousBellman
from .operators.planes import EffectiveOperator, load_effective
from .operators.pucci import Pucci, PucciMax
from .operators.quadratic import Quadratic
from .rates import RatesResult, convergence_rates
from .sweeppoints import eigenvalue_grid
from .sweeps import SweepResult, sweep
from .twoscale import TwoScale

__all__ = [
    "Bellman",
    "Bounds",
    "CellResult",
    "Checkerboard",
    "ContinuousBellman",
    "ConvergenceError",
    "DirichletResult",
    "EffectiveOperator",
    "Ensemble",
    "FehomogError",
    "ImageCell",
    "Inclusion",
    "InputError",
    "InstallationError",
    "Linear",
    "MaxLinear",
    "MeshCell",
    "Operator",
    "Pucci",
    "PucciMax",
    "Quadratic",
    "RandomTiles",
    "RatesResult",
    "Stripes",
    "SweepResult",
    "TwoScale",
    "checkerboard",
    "convergence_rates",
    "eigenvalue_grid",
    "ensemble_mean",
    "homogenize",
    "inclusion",
    "invariant_measure",
    "load",
    "load_effective",
    "lower_bounds",
    "random_tiles",
    "reference",
    "solve_cell",
    "solve_dirichlet",
    "stripes",
    "sweep",
]
