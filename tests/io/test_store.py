"""Saving and loading."""

import csv
import json
import shutil
import signal
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import fehomog as fh
from fehomog.geometry.piecewise import Piecewise, subdivision
from fehomog.io import store
from fehomog.support.hdf5 import h5py

DATA = Path(__file__).parents[1] / "data"
PUCCI = fh.Pucci(a=1.0, b=fh.checkerboard(0.0, 2.0))
Q = np.array([[1.0, 0.3], [0.3, 0.5]])
FIXED = {"estimate": False, "check": False}
CASES = {
    "interval": lambda: fh.solve_cell(fh.Quadratic(a=1, b="2 + sin(2*pi*y1)", c=1), 2.0, n=4, degree=10),
    "graded": lambda: fh.solve_cell(PUCCI, Q, tol=1e-2),
    "triangles": lambda: fh.solve_cell(PUCCI, Q, n=4, degree=4, cell_type="simplex", **FIXED),
    "hexahedra": lambda: fh.solve_cell(PUCCI, np.diag([1, 2, 3]), n=4, degree=2, **FIXED),
    "tetrahedra": lambda: fh.solve_cell(
        PUCCI, np.diag([1, 2, 3]), n=4, degree=2, cell_type="simplex", **FIXED
    ),
    "grid": lambda: fh.solve_cell(PUCCI, Q, n=8, method="fd", check=False),
    "curved": lambda: fh.solve_dirichlet(fh.Pucci(a=1, b=2), "disc", f=1, g="x1*x2", n=4, degree=3, **FIXED),
}


@pytest.fixture(scope="module")
def small():
    return fh.solve_cell(fh.Linear(A=fh.stripes(1.0, 3.0)), 1.0, n=4)


def names(directory):
    return sorted(path.name for path in directory.iterdir())


def samples(function):
    """A point inside every cell and the value there, by DOLFINx alone, in an order that the points fix."""
    mesh = function.function_space.mesh
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, : mesh.topology.dim + 1]
    x = np.array([0.4, 0.3, 0.2, 0.1][: nodes.shape[1]]) @ nodes / sum([0.4, 0.3, 0.2, 0.1][: nodes.shape[1]])
    order = np.lexsort(x.T)
    return x[order], function.eval(x, np.arange(len(x), dtype=np.int32))[order]


def read_with_vtk(directory):
    import pyvista

    return pyvista.HDFReader(next(directory.glob("*.vtkhdf"))).read()


@pytest.mark.parametrize("case", CASES)
def test_fields_come_back_whole_and_vtk_reads_them(case, tmp_path):
    result = CASES[case]()
    result.save(tmp_path)
    loaded = fh.load(tmp_path)
    assert loaded.summary() == result.summary() and loaded.problem == result.problem
    assert list(loaded.fields) == list(result.fields)
    for name, function in result.fields.items():
        for before, after in zip(samples(function), samples(loaded.fields[name]), strict=True):
            np.testing.assert_array_equal(after, before)
        assert loaded.fields[name].x.array.shape == function.x.array.shape  # so it is glued as it was

    grid = read_with_vtk(tmp_path)
    assert set(grid.array_names) == set(result.fields) and grid["hessian"].shape[1] == 6
    dim = result.problem["cell"]["dim"]
    sizes = grid.compute_cell_sizes()[("Length", "Area", "Volume")[dim - 1]]
    assert sizes.min() > 0
    if case == "curved":
        assert sizes.sum() == pytest.approx(np.pi, rel=2e-3)
        inner = np.flatnonzero(np.linalg.norm(grid.points, axis=1) < 0.95)[::37]
        np.testing.assert_allclose(grid["u"][inner], result(grid.points[inner]), atol=1e-12)
    else:
        assert sizes.sum() == pytest.approx(1, abs=1e-12)
        assert grid.points.min() == pytest.approx(0, abs=1e-14) and grid.points.max() == pytest.approx(1)
        assert sizes @ grid.point_data_to_cell_data()["measure"] == pytest.approx(1, abs=2e-3)
        assert sizes @ grid["phases"] == pytest.approx(0 if dim == 1 else 0.5, abs=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_polynomials_of_degree_eleven_keep_their_digits(cell):
    import basix

    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], 11, basix.LagrangeVariant.gll_warped
    )
    X = subdivision(cell, element.points.shape[1], 7)[0]
    field = Piecewise(cell, 11, "gll_warped", False, element.points, np.empty(0))
    np.testing.assert_allclose(field.weights(X), element.tabulate(0, X)[0, :, :, 0], atol=1e-11)


PARALLEL = """
import sys
from mpi4py import MPI
import dolfinx, numpy as np, ufl
import fehomog as fh

world, out = MPI.COMM_WORLD, sys.argv[1]
def integral(f):
    x = ufl.SpatialCoordinate(f.function_space.mesh)
    mine = dolfinx.fem.assemble_scalar(dolfinx.fem.form(f * x[0] * ufl.dx))
    return f.function_space.mesh.comm.allreduce(mine)

ghosted = dolfinx.mesh.create_unit_square(world, 3, 2, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
F = fh.Pucci(a=1, b=2)
results = {
    "ghosted": fh.solve_dirichlet(F, ghosted, f=1, g="x1", degree=3, estimate=False),
    "sparse": fh.solve_dirichlet(fh.Linear(A=2), f=1, dim=1, n=2, degree=3, estimate=False),
}
for name, result in results.items():
    result.save(f"{out}/{name}")
    for comm in (world, MPI.COMM_SELF):
        assert abs(integral(fh.load(f"{out}/{name}", comm).u) - integral(result.u)) < 1e-14
for attempt in (lambda: result.save(f"{out}/sparse/result.json"), lambda: fh.load(f"{out}/none")):
    try:
        attempt()
    except fh.InputError:
        continue
    raise AssertionError("not refused")
"""


def test_the_files_are_the_same_on_any_number_of_ranks(python, tmp_path):
    for ranks in (1, 2, 3):
        python("-c", PARALLEL, tmp_path / str(ranks), ranks=ranks)
    for case in ("ghosted", "sparse"):
        moments = []
        for ranks in "123":
            assert names(tmp_path / ranks / case) == ["fields-1.vtkhdf", "result.json"]
            grid = read_with_vtk(tmp_path / ranks / case)
            integrals = grid.integrate_data()
            moments.append([grid.n_points, grid.n_cells, integrals["u"][0], *(grid["u"] @ grid.points)])
        np.testing.assert_allclose(moments[1:], moments[:1] * 2, rtol=1e-8)


KILLED = """
import os, signal, sys
import fehomog as fh
from fehomog.io import store, view

result = fh.solve_cell(fh.Linear(A=5.0), 1.0, n=4)
for owner, name in ((view.View, "describe"), (store, "write_record")):
    if name == sys.argv[2]:
        setattr(owner, name, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
result.save(sys.argv[1])
"""


def test_a_killed_save_leaves_the_earlier_result(python, small, tmp_path):
    small.save(tmp_path)
    for moment in ("describe", "write_record"):
        python("-c", KILLED, tmp_path, moment, status=-signal.SIGKILL)
        loaded = fh.load(tmp_path)
        assert loaded.value == small.value
        np.testing.assert_array_equal(samples(loaded.measure)[1], samples(small.measure)[1])
    assert len(names(tmp_path)) == 4
    small.save(tmp_path)
    assert names(tmp_path) == ["fields-3.vtkhdf", "result.json"]


def test_a_full_disk_leaves_the_earlier_result(small, tmp_path, monkeypatch):
    small.save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(store.os, "fsync", full)
    with pytest.raises(fh.InputError, match="No space left"):
        small.save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_only_our_own_stale_files_are_removed(small, tmp_path):
    out = tmp_path / "résultat: a & <b>"
    small.save(out)
    stale = fh.load(out)
    shutil.copy(out / "fields-1.vtkhdf", out / "fields-7.vtkhdf")
    for name in ("fields-2.vtkhdf", "notes.txt"):
        (out / name).write_text("mine")
    record = json.loads((out / "result.json").read_text())
    record["fields"]["file"] = "notes.txt"
    (out / "result.json").write_text(json.dumps(record))
    small.save(out, extras={"note": {"x": np.float64(2)}})
    assert names(out) == ["fields-2.vtkhdf", "fields-7.vtkhdf", "fields-8.vtkhdf", "notes.txt", "result.json"]
    assert fh.load(out).note == {"x": 2}
    with pytest.raises(fh.InputError, match="load the directory again"):
        stale.fields["measure"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record: record.update(version=3), "upgrade"),
        (lambda record: record.update(job=[]), "damaged: job"),
        (lambda record: record["result"].pop("value"), "result.value"),
        (lambda record: record["result"].update(gradient="x"), "damaged"),
        (lambda record: record["fields"].update(file="../fields-1.vtkhdf"), "fields.file"),
        (lambda record: record["fields"].update(cells=3), "checksum"),
        (lambda record: record["fields"]["elements"]["measure"].update(degree=7), "damaged"),
    ],
)
def test_a_damaged_record_is_refused(small, tmp_path, change, message):
    small.save(tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())
    change(record)
    (tmp_path / "result.json").write_text(json.dumps(record))
    with pytest.raises(fh.InputError, match=message):
        fh.load(tmp_path).fields["measure"]


def test_damaged_fields_are_refused(small, tmp_path):
    small.save(tmp_path)
    path = tmp_path / "fields-1.vtkhdf"
    with h5py.File(path, "r+") as file:
        file["fehomog/measure/values"][1, 0] += 1e-15
    with pytest.raises(fh.InputError, match="checksum of measure"):
        fh.load(tmp_path).fields["measure"]
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(fh.InputError, match="upgrade"):
        fh.load(tmp_path).fields["corrector"]
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(fh.InputError, match="damaged"):
        fh.load(tmp_path).fields["corrector"]
    assert fh.load(tmp_path).value == small.value


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_sweep_table(tmp_path):
    result = fh.sweep(PUCCI, fh.eigenvalue_grid([-1, 1 / 3], [0.5, 1, 2], angle=0.3), n=4, out=tmp_path)
    loaded = fh.load(tmp_path)
    np.testing.assert_array_equal(loaded.values, result.values)
    np.testing.assert_array_equal(loaded.grid.matrices(), [point.Q for point in loaded.points])
    for row, point in zip(table(tmp_path / "sweep.csv"), result.points, strict=True):
        numbers = [float(row[key]) for key in ("Q12", "value", "gradient22", "h_bar")]
        assert numbers == [point.Q[0, 1], point.value, point.gradient[1, 1], point.h_bar]
        assert (row["converged"], row["reason"]) == ("true", "")

    result.points[0] = replace(
        result.points[0], value=None, gradient=None, converged=False, reason=' =1+"é",\n2'
    )
    result.save(tmp_path)
    row = table(tmp_path / "sweep.csv")[0]
    assert (row["value"], row["gradient11"], row["converged"], row["reason"]) == (
        "",
        "",
        "false",
        '\'=1+"é", 2',
    )
    assert np.isnan(fh.load(tmp_path).values[0, 0])


def test_rates_table(tmp_path):
    result = fh.convergence_rates(fh.Linear(A=fh.stripes(1.0, 3.0)), [0.5, 0.25, 0.125], dim=1)
    result.save(tmp_path)
    assert [float(row["l2"]) for row in table(tmp_path / "rates.csv")] == result.errors["l2"].tolist()
    loaded = fh.load(tmp_path)
    assert loaded.rates == result.rates and not loaded.fields
    np.testing.assert_array_equal(loaded.errors["sup"], result.errors["sup"])


def test_version_1_still_opens():
    """Stripes with A = 1 and 3: Ā is their harmonic mean, and ρ = Ā/A. Never write this fixture anew."""
    loaded = fh.load(DATA / "saved-1", MPI.COMM_SELF)
    assert loaded.value == pytest.approx(1.5, abs=1e-12) and loaded.gradient.shape == (1, 1)
    assert isinstance(loaded.measure, dolfinx.fem.Function)
    x, measure = samples(loaded.measure)
    np.testing.assert_allclose(measure[:, 0], np.where(x[:, 0] < 0.5, 1.5, 0.5), atol=1e-12)
    y = x[:, 0] % 0.5
    np.testing.assert_allclose(
        samples(loaded.corrector)[1][:, 0], np.sign(0.5 - x[:, 0]) * y * (y - 0.5) / 4, atol=1e-12
    )


def test_version_2_still_opens():
    """In 1D, with A = 1 and 3 on stripes, a drift of 0 or 1, and no potential. Never write these anew."""
    cell, H, D, sweep, u = (
        fh.load(DATA / "saved-2" / job, MPI.COMM_SELF)
        for job in ("cell", "hamiltonian", "diffusivity", "hamiltonian_sweep", "dirichlet")
    )
    assert cell.lower_bound(2, p=3) == pytest.approx(1.5 * 2 + 3) and cell.phase_fractions == {0: 0.5, 1: 0.5}
    assert H.value == pytest.approx(4) and sweep.values == pytest.approx([1, 4])  # H̄ = P², as v = 0
    assert D.diffusivity[0, 0] == pytest.approx(1.5) and set(D.measure.x.array.round(9)) == {0.5, 1.5}
    assert u.period == 0.5 and u(u.probe_points) == pytest.approx(u.probes)


def test_saving_works_after_petsc_has_exposed_its_hdf5(python, tmp_path):
    script = "import sys, fehomog.fem, dolfinx.fem.petsc, fehomog as fh\n"
    script += "fh.solve_cell(fh.Linear(A=5.0), 1.0, n=4).save(sys.argv[1])"
    python("-W", "error", "-c", script, tmp_path)
    assert samples(fh.load(tmp_path).measure)[1] == pytest.approx(1)
