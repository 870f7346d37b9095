"""The commands. Each returns its JSON object and its readable text."""

import sys
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fehomog as fh
from fehomog.cli import launched_as_root
from fehomog.io import record
from fehomog.io.problemfile import FROZEN, METHOD, RESOLUTION, ProblemFile, constants
from fehomog.media.patterns import RandomTiles
from fehomog.operators.base import Operator
from fehomog.results.base import Result, report
from fehomog.support import checks
from fehomog.support.errors import InputError
from fehomog.support.nodes import once_per_node
from fehomog.support.parallel import on_root, together

type Output = tuple[dict[str, Any], str]

_ROWS = 30  # of a sweep, that are printed
# The file's keys that lose their meaning when a flag chooses the method.
_FOREIGN = {"fem": METHOD[1:], "fd": ("degree",), "lp": ("degree", "iteration")}


def _start(arguments: Namespace) -> tuple[ProblemFile, Operator]:
    """Read the problem, and make sure that its results can be written."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    problem = on_root(world, lambda: ProblemFile(arguments.file))
    with together(world):
        # The mesh of a domain sets the dimension, as that of a cell does.
        own_dim = arguments.command in ("dirichlet", "rates") and not isinstance(problem.domain(), str)
        own_dim |= arguments.command == "sweep" and problem.sweeps_momenta()  # and so does P
    dim = None if own_dim or arguments.command in ("hamiltonian", "diffusivity") else 2
    F = once_per_node(world, lambda: problem.operator(dim))
    if arguments.out is not None:
        from fehomog.io.store import prepare

        on_root(world, lambda: prepare(Path(arguments.out)))
    return problem, F


def _options(
    problem: ProblemFile, arguments: Namespace, keys: tuple[str, ...], *tables: str
) -> dict[str, Any]:
    """The file's options, overridden by the flags. A flag for one of tol and n drops the file's other."""
    options = problem.options(keys, *tables)
    flags = {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}
    flags |= {key: _numbers(key, flags[key]) for key in flags.keys() & {"P", *FROZEN}}
    for flag, other in (("tol", "n"), ("n", "tol")):
        if flag in flags:
            options.pop(other, None)
    if "method" in flags:
        for key in _FOREIGN[checks.choice("method", flags["method"], _FOREIGN)]:
            options.pop(key, None)
    return options | flags | {"progress": not arguments.quiet, "check": False}


def _finish(result: Result, arguments: Namespace, **extras: Any) -> Output:
    """Save the result. One that is not converged does not take the place of an earlier one."""
    result.extras = {name: extra.summary() for name, extra in extras.items()}
    summary = result.summary()
    if not result.converged:
        summary["warnings"] = [*result.warnings, f"Not converged: {result.reason}"]
    if arguments.out is not None and arguments.command != "sweep":
        out = Path(arguments.out)
        if not result.converged and result.comm.bcast((out / record.NAME).exists()):
            out /= "not-converged"
        result.save(out)
    return summary, report(result, _ROWS if arguments.command == "sweep" else sys.maxsize)


def cell(arguments: Namespace) -> Output:
    problem, F = _start(arguments)
    Q = problem.require("solve", "Q") if arguments.Q is None else _numbers("Q", arguments.Q)
    options = _options(problem, arguments, RESOLUTION + METHOD + FROZEN, "solve")
    bounds = arguments.bounds or problem.tables["solve"].get("bounds", False)
    if not isinstance(bounds, bool):
        raise InputError(f"solve.bounds: expected true or false, got {bounds!r}")
    if arguments.seed is not None and arguments.samples is None:
        if not isinstance(F.cell, RandomTiles):
            raise InputError("seed: has a meaning only for the random pattern")
        F = F.on(F.cell.redrawn(F.cell.count, arguments.seed))
    extras: dict[str, Any] = {}
    if arguments.samples is not None:
        draws = options | {"progress": options["progress"] and launched_as_root()}
        extras["ensemble"] = fh.ensemble_mean(F, Q, arguments.samples, seed=arguments.seed, **draws)
    result = fh.solve_cell(F, Q, **options)
    if F.first_order and "P" in problem.tables["solve"] and "p" not in options:
        result.warnings.append(
            "solve.P is for `hamiltonian`; the frozen gradient is solve.p, which was taken as 0."
        )
    if bounds:
        extras["bounds"] = fh.lower_bounds(
            F, Q, **{key: options[key] for key in options.keys() - set(METHOD)}
        )
    parts = {"a draw of the ensemble": extras["ensemble"].summary()} if "ensemble" in extras else {}
    if bounds:
        parts |= {f"the lower bound {name!r}": part for name, part in extras["bounds"].summary().items()}
    if result.converged and (failed := [name for name, part in parts.items() if not part["converged"]]):
        result.converged = False
        result.reason = f"the value is accurate, but not {' nor '.join(failed)}; raise max_dofs or tol."
    return _finish(result, arguments, **extras)


def _numbers(key: str, flag: str) -> Any:
    """A flag's number, vector or matrix, written as in a problem file."""
    try:
        return constants(key, tomllib.loads(f"{key} = {flag}")[key])
    except (tomllib.TOMLDecodeError, RecursionError):
        if "[" not in flag:
            return constants(key, flag)
        example = {"Q": "a matrix such as '[[1, 0], [0, 1]]'", "u": "a number"}.get(
            key, "a vector such as '[1, 0.5]'"
        )
        raise InputError(f"--{key}: expected {example}, got {flag!r}") from None


def hamiltonian(arguments: Namespace) -> Output:
    problem, F = _start(arguments)
    options = _options(problem, arguments, (*RESOLUTION, *METHOD, "P", "u", "x"), "solve")
    if "P" not in options:
        raise InputError(
            "solve.P: is missing"
            + "; write it as a capital, since p is for `cell`" * ("p" in problem.tables["solve"])
        )
    return _finish(fh.effective_hamiltonian(F, **options), arguments)


def diffusivity(arguments: Namespace) -> Output:
    problem, F = _start(arguments)
    options = _options(problem, arguments, (*RESOLUTION, *METHOD, "x"), "solve")
    return _finish(fh.effective_diffusivity(F, **options), arguments)


def sweep(arguments: Namespace) -> Output:
    problem, F = _start(arguments)
    options = _options(problem, arguments, RESOLUTION + METHOD + FROZEN, "solve")
    if problem.sweeps_momenta():
        if arguments.p is not None:
            raise InputError("--p: has no meaning for a sweep over P")
        options.pop("p", None)
    solver = fh.sweep_hamiltonian if problem.sweeps_momenta() else fh.sweep
    result = solver(F, problem.sweep_points(), out=arguments.out, **options)
    if problem.tables["solve"].get("bounds"):
        result.warnings.append("solve.bounds is not used by a sweep.")
    return _finish(result, arguments)


def _boundary_problem(problem: ProblemFile) -> dict[str, Any]:
    solve = problem.tables["solve"]
    if checks.choice("solve.method", solve.get("method", "fem"), _FOREIGN) != "fem":
        raise InputError('solve.method: Dirichlet problems are solved by "fem" only')
    for key in sorted(solve.keys() & _FOREIGN["fem"]):
        raise InputError(f"solve.{key}: has no meaning for method = 'fem'")
    return {"domain": problem.domain(), **problem.options(("f", "g"), "dirichlet")}


def dirichlet(arguments: Namespace) -> Output:
    problem, F = _start(arguments)
    if not problem.tables["dirichlet"]:
        raise InputError("dirichlet: the table [dirichlet] is missing or empty")
    arguments.eps = constants("eps", arguments.eps)
    for own, other in (("tol", "n"), ("n", "tol")):
        if own in problem.tables["dirichlet"]:
            problem.tables["solve"].pop(other, None)
    options = _options(problem, arguments, (*RESOLUTION, "eps", "probes"), "solve", "dirichlet")
    return _finish(fh.solve_dirichlet(F, **_boundary_problem(problem), **options), arguments)


def rates(arguments: Namespace) -> Output:
    problem, F = _start(arguments)
    eps, data = problem.require("rates", "eps"), _boundary_problem(problem)
    if "g" in data:
        data.setdefault("f", 0.0)  # the same problem as for `dirichlet`
    keys = ("n", "degree", "max_dofs", "petsc_options", "assembly", "samples", "seed")
    options = _options(problem, arguments, keys, "solve", "dirichlet", "rates")
    solve, random = problem.tables["solve"], isinstance(F.cell, RandomTiles)
    if not random and (arguments.samples, arguments.seed) != (None, None):
        raise InputError("samples, seed: have a meaning only for the random pattern")
    checks.integer("samples", options.get("samples", 2), 1 + random)
    if random and "Q" in solve:
        checks.symmetric("Q", solve["Q"], F.dim)  # before the long part
    result = fh.convergence_rates(F, eps, **data, **options)
    if "cell_type" in solve:
        result.warnings.append("solve.cell_type is not used by rates.")
    if not random:
        return _finish(result, arguments)
    Q, seed = solve.get("Q", np.eye(result.problem["cell"]["dim"])), result.problem["rates"]["seed"]
    try:
        frozen = problem.options(FROZEN, "solve")
        ensemble = fh.ensemble_mean(F, Q, result.samples, seed=seed, tol=1e-2, check=False, **frozen)
    except InputError as error:  # the rates must not be lost
        result.warnings.append(f"No ensemble mean: solve.{error}")
        return _finish(result, arguments)
    if not ensemble.converged:
        result.warnings.append("The ensemble mean is not converged. The rates do not depend on it.")
    return _finish(result, arguments, ensemble=ensemble)


def plot(arguments: Namespace) -> Output:
    from fehomog.plot import plot_directory

    options = {key: getattr(arguments, key) for key in ("mesh", "tiles", "slices", "compare", "show", "dpi")}
    written = plot_directory(arguments.directory, arguments.out, fields=arguments.field, **options)
    return {"converged": True}, "" if written is None else f"Wrote {written}"


def reproduce(arguments: Namespace) -> Output:
    from fehomog.paper import reproduce

    report, failures = reproduce(Path(arguments.out))
    return {"converged": not failures, "reason": "; ".join(failures)}, f"Wrote {report}"
