"""Compilers, and the cache of what they make."""

import ctypes
import shlex
import shutil
import sys

from mpi4py import MPI

import numpy as np
import pytest
from references import BENCHMARK, SHEARED

import fehomog as fh
from fehomog.fem.compiled import compiler, library
from fehomog.fem.compiled.cache import entry
from fehomog.fem.spaces import assembly


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, in a process that has compiled nothing."""
    monkeypatch.setenv("FEHOMOG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(library, "_failure", [])
    monkeypatch.setattr(library, "_library", library.cache(library._library.__wrapped__))
    monkeypatch.setattr(assembly, "_compiled", {})
    monkeypatch.setattr("fehomog.fem.spaces.pool.reuse", lambda comm, key, make: make())
    return tmp_path / "cache"


def fetch(builds):
    def load(directory):
        return "".join((directory / name).read_text() for name in "ab")

    def build(directory):
        builds.append(directory)
        for name in "ab":
            (directory / name).write_text(name)
        return load(directory)

    return entry("name", "contents ρ", build, load)


@pytest.mark.parametrize("name", ["a", "b", "checksums"])
@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_text("x")])
def test_a_damaged_entry_is_built_again_once(cache, name, damage):
    builds = []
    assert fetch(builds) == fetch(builds) == "ab" and len(builds) == 1
    damage(next(cache.iterdir()) / name)
    assert fetch(builds) == fetch(builds) == "ab" and len(builds) == 2


def test_entries_are_keyed_by_compiler_flags_and_processor(cache, monkeypatch, tmp_path):
    def built_anew():
        builds = []
        fetch(builds)
        return bool(builds)

    (other := tmp_path / "cc").write_text("one version")
    other.chmod(0o755)
    assert built_anew()
    for variable, value in (("CC", other), ("CFLAGS", "-O1"), ("CFLAGS", "-march=native")):
        monkeypatch.setenv(variable, str(value))
        assert built_anew() and not built_anew()
    other.write_text("the next version")
    assert built_anew()
    monkeypatch.setattr(compiler, "features", lambda: frozenset(["another processor"]))
    assert built_anew()
    # A node without a compiler takes what any compiler left.
    monkeypatch.setattr(shutil, "which", lambda name: None)
    assert not built_anew()


def test_a_library_without_its_functions_is_not_kept(cache, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-fvisibility=hidden")
    with pytest.warns(RuntimeWarning, match="does not export sweep"):
        assert library.library(MPI.COMM_SELF, "recurrence", REAL=8) is None
    assert not list(cache.iterdir())


@pytest.mark.skipif(not shutil.which("clang"), reason="needs Clang")
def test_clang(cache, monkeypatch):
    def values():
        sizes = [{"n": 100}, {"n": 6, "cell_type": "simplex"}]
        return [fh.solve_cell(BENCHMARK, SHEARED, estimate=False, **size).value for size in sizes]

    monkeypatch.setenv("CC", "clang")
    found = values()
    libraries = list(cache.glob("*/*.so"))
    assert {path.stem for path in libraries} == {"kernels", "pucci", "cholesky", "recurrence"}
    assert all(b"clang version" in path.read_bytes() and ctypes.CDLL(path) for path in libraries)
    monkeypatch.undo()
    np.testing.assert_allclose(found, values(), rtol=1e-12)


def test_without_kernels_the_solve_goes_on_by_ufl(cache, monkeypatch, tmp_path):
    """The compiler builds forms, but not our C files. And a form that has lost a file is built again."""
    (picky := tmp_path / "picky").write_text(
        '#!/bin/sh\ncase "$*" in *compiled/*) exit 1;; esac\nexec cc "$@"'
    )
    picky.chmod(0o755)
    monkeypatch.setenv("CC", shlex.quote(str(picky)))
    laminate = fh.Linear(A=fh.stripes(1.0, 3.0))
    with pytest.warns(RuntimeWarning, match="goes on by UFL") as caught:
        values = [fh.solve_cell(laminate, 1.0, n=n, estimate=False).value for n in (8, 10)]
    assert len(caught) == 1 and values == pytest.approx([1.5, 1.5], abs=1e-12)

    (purged := next(cache.glob("form-*/*.so"))).unlink()
    assembly._compiled.clear()
    assert fh.solve_cell(laminate, 1.0, n=12, estimate=False).value == pytest.approx(1.5, abs=1e-12)
    assert purged.exists()


def test_forms_pass_over_a_missing_compiler_and_name_a_broken_one(cache, monkeypatch):
    from fehomog.fem import forms
    from fehomog.fem.spaces.mesh import Grid, grid_mesh
    from fehomog.fem.spaces.space import Space

    space = Space(grid_mesh(MPI.COMM_SELF, Grid((np.linspace(0, 1, 4),), True)), 1)
    monkeypatch.setenv("CC", shlex.join([sys.executable, "-c", "exit(1)"]))
    with pytest.raises(fh.InstallationError, match="could not compile a form"):
        assembly.Assembler(space, forms.laplacian)
    monkeypatch.setenv("CC", "no-such-compiler")
    matrix = assembly.Assembler(space, forms.laplacian).assemble()
    np.testing.assert_allclose(matrix[:, :], 9 * np.eye(3) - 3)
    matrix.destroy()
