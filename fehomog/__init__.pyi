# The public names. `__init__.py` imports each from here on first use.

__version__: str

from . import reference
from .geometry.polygon import Polygon
from .io.store import load
from .jobs.cell import solve_cell
from .jobs.dirichlet import solve_dirichlet
from .jobs.effective import homogenize
from .jobs.ensemble import ensemble_mean
from .jobs.ergodic import effective_diffusivity, effective_hamiltonian
from .jobs.policies import invariant_measure, lower_bounds
from .jobs.rates import convergence_rates
from .jobs.sweeps.hessians import sweep
from .jobs.sweeps.momenta import sweep_hamiltonian
from .jobs.two_scale import TwoScale
from .media.hints import hinted
from .media.image import ImageCell
from .media.inclusion import Inclusion, inclusion
from .media.meshcell import MeshCell
from .media.patterns import Checkerboard, RandomTiles, Stripes, checkerboard, random_tiles, stripes
from .media.phases.pixels import pixels
from .media.phases.tables import by_phase
from .media.shapes.formula import FormulaCell
from .operators.base import Operator
from .operators.bellman import Bellman, Linear, MaxLinear
from .operators.continuous import ContinuousBellman
from .operators.first_order import FirstOrderOperator
from .operators.games import Isaacs, PucciMin
from .operators.hamilton_jacobi import HamiltonJacobi
from .operators.planes import EffectiveOperator, load_effective
from .operators.pucci import Pucci, PucciMax
from .operators.quadratic import Quadratic
from .results.cell import Bounds, CellResult, Ensemble
from .results.diffusivity import DiffusivityResult
from .results.dirichlet import DirichletResult
from .results.hamiltonian import HamiltonianResult
from .results.hamiltonian_sweep import HamiltonianSweep, momentum_grid
from .results.rates import RatesResult
from .results.sweep import SweepResult, eigenvalue_grid
from .support.errors import ConvergenceError, FehomogError, InputError, InstallationError

__all__ = [
    "Bellman",
    "Bounds",
    "CellResult",
    "Checkerboard",
    "ContinuousBellman",
    "ConvergenceError",
    "DiffusivityResult",
    "DirichletResult",
    "EffectiveOperator",
    "Ensemble",
    "FehomogError",
    "FirstOrderOperator",
    "FormulaCell",
    "HamiltonJacobi",
    "HamiltonianResult",
    "HamiltonianSweep",
    "ImageCell",
    "Inclusion",
    "InputError",
    "InstallationError",
    "Isaacs",
    "Linear",
    "MaxLinear",
    "MeshCell",
    "Operator",
    "Polygon",
    "Pucci",
    "PucciMax",
    "PucciMin",
    "Quadratic",
    "RandomTiles",
    "RatesResult",
    "Stripes",
    "SweepResult",
    "TwoScale",
    "by_phase",
    "checkerboard",
    "convergence_rates",
    "effective_diffusivity",
    "effective_hamiltonian",
    "eigenvalue_grid",
    "ensemble_mean",
    "hinted",
    "homogenize",
    "inclusion",
    "invariant_measure",
    "load",
    "load_effective",
    "lower_bounds",
    "momentum_grid",
    "pixels",
    "random_tiles",
    "reference",
    "solve_cell",
    "solve_dirichlet",
    "stripes",
    "sweep",
    "sweep_hamiltonian",
]
