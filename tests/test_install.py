"""What a user meets when the installation is incomplete, and what the package declares."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import fehomog

ROOT = Path(__file__).parents[1]
STACK = ["mpi4py", "petsc4py", "dolfinx", "basix", "ffcx", "ufl"]

# Each spoils the installation for one process, and is paired with the advice that is due.
SPOILED = {
    "nothing": (f"sys.modules.update(dict.fromkeys({STACK}))", "needs DOLFINx, which did not import"),
    "mpi only": ("sys.modules['dolfinx'] = None", "needs DOLFINx, which did not import"),
    "complex": (
        "from mpi4py import MPI; import dolfinx; from petsc4py import PETSc; PETSc.ScalarType = complex",
        "real double-precision scalars, not complex128",
    ),
    "old": ("from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.9.0'", "but found 0.9.0"),
}

ENTRY_POINTS = """
import fehomog as fh
names = "solve_cell solve_dirichlet homogenize sweep convergence_rates lower_bounds ensemble_mean"
for name in names.split():
    try:
        getattr(fh, name)
    except ImportError as error:
        print(name, type(error).__name__, error)
"""


@pytest.mark.parametrize("case", SPOILED)
def test_every_solver_says_what_to_install(python, case):
    spoil, advice = SPOILED[case]
    lines = python("-c", f"import sys; {spoil}\n{ENTRY_POINTS}").stdout.splitlines()
    assert len(lines) == 7
    for line in lines:
        assert "InstallationError" in line and advice in line and ".[binary]" in line, line


@pytest.mark.parametrize("case", ["nothing", "complex"])
def test_the_command_line_says_it_in_one_line(python, case):
    spoil, advice = SPOILED[case]
    script = f"import sys; {spoil}\nfrom fehomog.cli import main; sys.exit(main())"
    done = python("-c", script, "cell", ROOT / "demos/benchmark.toml", status=1)
    (line,) = done.stderr.splitlines()
    assert advice in line and ".[binary]" in line and not done.stdout


def test_a_missing_compiler_is_named(python, tmp_path):
    env = {"PATH": str(tmp_path), "CC": "", "FEHOMOG_CACHE": str(tmp_path)}
    script = (
        "import sys, sysconfig; sysconfig.get_config_vars()['CC'] = 'gcc'\n"
        "from fehomog.cli import main; sys.exit(main())"
    )
    done = python("-c", script, "cell", ROOT / "demos/benchmark.toml", status=1, env=env)
    (line,) = done.stderr.splitlines()
    assert "no C compiler" in line and "apt install gcc" in line


@pytest.mark.parametrize(("flag", "text"), [("--help", "usage: fehomog"), ("--version", fehomog.__version__)])
def test_help_and_version_import_nothing_heavy(python, flag, text):
    done = python("-X", "importtime", "-m", "fehomog", flag)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert text in done.stdout and "fehomog" in imported
    assert not imported & {*STACK, "vtk", "vtkmodules", "pyvista", "numpy"}


def _names(requirements):
    return {re.match(r"[\w.-]+", line)[0].lower() for line in requirements}


def test_dependencies_match_the_imports_and_are_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    modules = set()
    for path in (ROOT / "fehomog").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.split(".")[0])
    owners = packages_distributions()
    foreign = modules - sys.stdlib_module_names - {*STACK, "fehomog"}
    imported = {owners.get(module, [module])[0].lower() for module in foreign}
    declared = _names(project["dependencies"] + extras["mesh"] + extras["plot"] + extras["files"])
    assert imported == declared

    pins = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()[1:]
    assert declared | _names(extras["dev"] + extras["binary"]) <= _names(pins) | {"fehomog"}


def test_set_up_says_how_to_get_a_python(tmp_path):
    script = [ROOT / "scripts/find-python.sh"]
    env = {"PATH": "/usr/bin:/bin", "PYTHON": str(tmp_path / "python3")}
    done = subprocess.run(["bash", *script], env=env, capture_output=True, text=True)
    assert done.returncode == 1 and "apt install python3-venv python3-dev" in done.stderr


def test_set_up_names_a_missing_compiler(python, tmp_path):
    done = python(ROOT / "scripts/check_system.py", env={"PATH": str(tmp_path), "CC": ""}, status=1)
    assert "apt install gcc" in done.stderr
