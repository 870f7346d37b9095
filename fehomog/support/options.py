"""The options that all the solvers share: declared, documented and checked once."""

import functools
import inspect
import re
import reprlib
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypedDict, Unpack

from fehomog.support import checks
from fehomog.support.errors import InputError
from fehomog.support.running import running

DEFAULT_TOL = 1e-4
DEFAULT_BUDGET = 3_000_000  # unknowns that a solver may choose by itself
DEFAULT_LIMIT = 20_000_000  # unknowns of a resolution that the user fixed
_IMAGE_LIMIT = (
    3 * 256**3
)  # likewise for an image as it stands, where an unknown takes a quarter of the memory
MAX_DEGREE = 10

LAPLACIAN = "laplacian_"

type Options = Mapping[str, Any]
type Progress = Callable[[str], None]


class SolverOptions(TypedDict, total=False):
    """Options:
    tol: The relative error to refine to. Unset, it is 1e-4, except that a user's mesh or image is
        then solved as given.
    method: "fem", the mixed finite elements; "fd", finite differences; "lp", the linear programme.
    n: Solve on one even mesh with at least this many cells a side, instead of refining.
    degree: Fix the degree. With `n` it defaults to 1.
    cell_type: "tensor" or "simplex", for meshes of tiles.
    mesh: The cell as a mesh file, a DOLFINx mesh, or a pair of such a mesh and its cell tags.
    image: The cell as an image file or an array of phases.
    max_dofs: The size budget in unknowns. Unset, refinement stops at 3 million, and a fixed
        resolution is refused past 20 million, or for an image past those of 256³ voxels.
    estimate: With False, a fixed resolution is solved without the work for its error.
    petsc_options: Options for the linear solver. Those that start with `laplacian_` go to the
        solver inside its preconditioner.
    assembly: "kernel" applies the forms by compiled kernels; "ufl" has DOLFINx and PETSc assemble them,
        which is slower.
    scheme: For "fd": "filtered", "standard" or "monotone".
    iteration: For "fd": "howard" or "euler".
    controls: For "fd" and "lp": samples along each parameter of a continuous control set.
    comm: The MPI communicator; by default that of a DOLFINx mesh that is given, or the world.
    progress: True reports long runs on standard error; a function gets every line, on rank 0.
    check: With False, a result that is not converged is returned instead of raised.
    """

    tol: float | None
    method: str
    n: int | None
    degree: int | None
    cell_type: str
    mesh: Any
    image: Any
    max_dofs: int | None
    estimate: bool
    petsc_options: Mapping[str, Any] | None
    assembly: str | None
    scheme: str | None
    iteration: str | None
    controls: int | None
    comm: Any
    progress: bool | Progress
    check: bool


_DEFAULTS: dict[str, Any] = dict.fromkeys(SolverOptions.__annotations__)
_DEFAULTS |= {"method": "fem", "cell_type": "tensor", "estimate": True, "progress": False, "check": True}
GRID_OPTIONS = ("scheme", "iteration", "controls")


def solver_options[**P, T](*without: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function of `**options`: refuse others than these, and show them in its signature and help."""
    names = [name for name in _DEFAULTS if name not in without]
    title, *entries = re.split(r"\n(?=\w)", inspect.cleandoc(SolverOptions.__doc__ or ""))
    text = textwrap.indent("\n".join(entry for entry in entries if entry.split(":")[0] in names), "    ")

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        own, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        types = SolverOptions.__annotations__
        added = [inspect.Parameter(key, kind, default=_DEFAULTS[key], annotation=types[key]) for key in names]
        signature = own.replace(parameters=[*list(own.parameters.values())[:-1], *added])

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            for key in kwargs.keys() - signature.parameters.keys():
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {key!r}")
            with running(kwargs.get("assembly"), kwargs.get("petsc_options")):
                return function(*args, **kwargs)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        checked.__doc__ = f"{inspect.getdoc(function)}\n\n{title}\n{text}"
        return checked

    return decorate


@dataclass(frozen=True)
class Settings:
    """The numerical ones among the options, checked."""

    tol: float | None
    n: int | None
    degree: int | None
    simplices: bool
    max_dofs: int | None
    estimate: bool
    options: tuple[Options, Options]
    method: str
    grid_options: Mapping[str, Any]

    @property
    def budget(self) -> int:
        return self.max_dofs or DEFAULT_BUDGET

    def unresolved(self) -> "Settings":
        """The same budget and solvers, with the resolution left open: for a problem inside this one."""
        return replace(self, tol=None, n=None, degree=None, simplices=False, estimate=True)

    def describe(self) -> dict[str, Any]:
        """Plain data for records."""
        cell_type = "simplex" if self.simplices else "tensor"
        return {
            "tol": self.tol,
            "n": self.n,
            "degree": self.degree,
            "cell_type": cell_type,
            "estimate": self.estimate,
        }

    def describe_method(self) -> dict[str, Any]:
        """Likewise, for a job that has several methods."""
        return {"method": self.method, **self.describe(), **self.grid_options}

    def admit(self, dofs: int, pixels: bool = False) -> None:
        """Refuse a fixed resolution that is past the limit, before its memory is taken."""
        if dofs > (limit := self.max_dofs or (_IMAGE_LIMIT if pixels else DEFAULT_LIMIT)):
            raise InputError(
                f"max_dofs: this problem needs {dofs:,} unknowns, at up to {0.4 if pixels else 1.5} kB each,"
                f" and the limit is {limit:,}. Raise max_dofs, or lower the resolution."
            )

    def admit_axis(self, nodes: float) -> None:
        """Refuse a grid whose nodes along one axis alone are past the limit."""
        self.admit(int(min(nodes, 1e18)))


def read_settings(**options: Unpack[SolverOptions]) -> Settings:
    """Check what the user gave. Options that the method would ignore are refused."""
    given: dict[str, Any] = _DEFAULTS | options
    tol, n, degree, cell_type = (given[key] for key in ("tol", "n", "degree", "cell_type"))
    max_dofs, estimate = given["max_dofs"], given["estimate"]
    method = checks.choice("method", given["method"], ("fem", "fd", "lp"))
    for key in GRID_OPTIONS if method == "fem" else ["degree"]:
        if given[key] is not None:
            raise InputError(f"{key}: has no meaning for method = {method!r}")
    if tol is not None and checks.positive("tol", tol) >= 1:
        raise InputError(f"tol: is a relative error, so it must be below 1, got {tol}")
    shapes = {"tensor": False, "quadrilateral": False, "hexahedron": False, "interval": False}
    shapes |= {"simplex": True, "triangle": True, "tetrahedron": True}
    if not isinstance(estimate, bool):
        raise InputError(f"estimate: expected true or false, got {estimate!r}")
    return Settings(
        None if tol is None else float(tol),
        None if n is None else checks.integer("n", n),
        None if degree is None else checks.integer("degree", degree, 1, MAX_DEGREE),
        shapes[checks.choice("cell_type", getattr(cell_type, "name", cell_type), shapes)],
        None if max_dofs is None else checks.integer("max_dofs", max_dofs),
        estimate or tol is not None,
        split_options(given["petsc_options"]),
        method,
        {key: given[key] for key in GRID_OPTIONS},
    )


def split_options(options: object) -> tuple[Options, Options]:
    """The options for the Jacobian, and those for the Laplacian without their prefix."""
    options = {} if options is None else options
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise InputError('petsc_options: expected a table such as {"ksp_type": "gmres"}')
    for key, value in options.items():
        if not isinstance(value, str | Real | None):
            raise InputError(f"petsc_options.{key}: expected a word or a number, got {reprlib.repr(value)}")
    named = {key.lstrip("-"): value for key, value in options.items()}
    return (
        {key: value for key, value in named.items() if not key.startswith(LAPLACIAN)},
        {key.removeprefix(LAPLACIAN): value for key, value in named.items() if key.startswith(LAPLACIAN)},
    )
