"""Results are plain data: fresh, loaded and unpickled ones do the same."""

import copy
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fehomog as fh
from fehomog.fem.spaces import fields

RELEASE = Path(__file__).parents[1] / "data" / "release-1"
PUCCI = fh.Pucci(a=1.0, b=fh.checkerboard(0.0, 2.0))
LAYERS = fh.Linear(A=fh.stripes(1.0, 3.0))
Q = np.array([[1.0, 0.3], [0.3, 0.5]])
FIXED = {"estimate": False, "check": False}
POINTS = np.vstack([np.random.default_rng(0).uniform(0, 0.7, (20, 2)), [[0.5, 0.5], [1, 0]]])


def unpickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture(params=["loaded", "saved twice", "unpickled", "loaded and unpickled"])
def again(request, tmp_path):
    def copy_of(result):
        if request.param != "unpickled":
            result.save(tmp_path)
            result = fh.load(tmp_path)
        if request.param == "saved twice":
            result.save(tmp_path)
            result = fh.load(tmp_path)
        return unpickled(result) if "unpickled" in request.param else result

    return copy_of


@pytest.fixture(scope="module")
def cell():
    return fh.solve_cell(PUCCI, Q, n=4, degree=2, **FIXED)


def test_a_cell_result(cell, again):
    other = again(cell)
    assert type(other) is fh.CellResult and other.summary() == cell.summary() and repr(other) == repr(cell)
    assert other.versions == cell.versions and other.lower_bound(np.eye(2)) == cell.lower_bound(np.eye(2))
    assert fh.invariant_measure(PUCCI, other.policy, Q).value == pytest.approx(cell.value, rel=1e-7)
    assert other.measure.function_space.mesh is other.hessian.function_space.mesh


@pytest.mark.parametrize(("domain", "cell_type"), [("box", "tensor"), ("box", "simplex"), ("disc", "tensor")])
def test_a_solution_is_callable(domain, cell_type, again):
    F = fh.Linear(A=1, sign=-1)
    u = again(
        fh.solve_dirichlet(F, domain, f=-2, g="x1^2 + x1*x2", n=2, degree=4, cell_type=cell_type, **FIXED)
    )
    x, y = POINTS.T
    np.testing.assert_allclose(u(POINTS), x**2 + x * y, atol=1e-7)
    np.testing.assert_allclose(u.gradient(POINTS), np.column_stack([2 * x + y, x]), atol=1e-6)
    np.testing.assert_allclose(u.hessian(POINTS), [[[2, 1], [1, 0]]] * len(x), atol=1e-6)
    with pytest.raises(fh.InputError, match="outside the domain"):
        u([1.001, 0])
    with pytest.raises(fh.InputError, match="homogenize returned"):
        u.two_scale(0.1)


def test_a_solution_of_version_1():
    u = fh.load(RELEASE / "dirichlet")
    np.testing.assert_allclose(u(u.probe_points), u.probes, atol=1e-14)
    assert u.error_parts is None and u.gradient([1, 0.3])[0, 1] == pytest.approx(1)  # g = x1*x2
    assert abs(u.two_scale(0.01)([0.2, 0.7]) - u.probes[1]) < 1e-4


@pytest.mark.parametrize("medium", [fh.Stripes(), fh.FormulaCell({"hard": "y1 < 0.25"}, rest="soft")])
def test_two_scale(medium, again):
    F = fh.Bellman([{"A": 1}, {"A": {0: 2, 1: "3 + y1"}, "h": -0.1}], cell=medium)
    u = fh.solve_dirichlet(fh.homogenize(F, n=4, degree=2), f=1, dim=1, n=2, **FIXED)
    x = POINTS[:, 0]
    np.testing.assert_allclose(again(u).two_scale(0.1).hessian(x), u.two_scale(0.1).hessian(x), atol=1e-10)


class Doubled(fh.Linear):
    def members(self, p):
        return [(2 * p["A"], p["h"])]


@pytest.mark.parametrize(
    ("F", "why"),
    [
        (fh.Linear(A=lambda y: 2 + np.sin(2 * np.pi * y[0])), "Python function"),
        (fh.Linear(A={0: 1, 1: 2}, cell=fh.ImageCell(np.array([0, 1, 1]))), "digest"),
        (Doubled(A=fh.stripes(1, 2)), "not one that a problem file can state"),
    ],
)
def test_two_scale_says_why_not(F, why, tmp_path):
    u = fh.solve_dirichlet(F, f=1, eps="homogenized", dim=1, n=2, **FIXED)
    u.save(tmp_path)
    with pytest.raises(fh.InputError, match=why):
        fh.load(tmp_path).two_scale(0.1)
    if why == "Python function":
        with pytest.raises(fh.InputError, match="lambda"):
            unpickled(u).two_scale(0.1)


def test_studies(again):
    for result in (
        fh.sweep(LAYERS, fh.eigenvalue_grid(np.arange(40.0)), n=4),
        fh.convergence_rates(LAYERS, [0.5, 0.25, 0.125], dim=1),
    ):
        other = again(result)
        assert type(other) is type(result) and other.summary() == result.summary()
        assert repr(other) == repr(result) and repr(result).count("\n") < 9


def test_operators_and_errors_pickle():
    F = fh.homogenize(fh.Linear(A=fh.inclusion(1, 3)), dim=1)
    assert (
        F(1) == pytest.approx(1.5) and len(unpickled(F)) == len(F) and unpickled(F)(-2) == pytest.approx(-3)
    )
    assert copy.copy(F).solver is F.solver
    assert unpickled(fh.load_effective(RELEASE / "effective.json")).origin["cell"]["pattern"] == "stripes"
    assert unpickled(fh.lower_bounds(LAYERS, 1.0)).constant.value == pytest.approx(1.5)
    with pytest.raises(fh.ConvergenceError) as caught:
        fh.solve_cell(PUCCI, Q, tol=1e-9, max_dofs=1500)
    error = unpickled(caught.value)
    assert str(error) == str(caught.value) and "NOT CONVERGED" in repr(error.result)
    assert sorted(error.result.measure.x.array) == sorted(caught.value.result.measure.x.array)


def test_old_results_let_their_meshes_go():
    kept = [fh.solve_cell(LAYERS, 1.0, n=4 + 2 * i, **FIXED) for i in range(fields._LIVE + 8)]
    assert sum(map(bool, fields._users.values())) == fields._LIVE and not kept[0].fields._makers
    assert set(kept[0].measure.x.array.round(9)) == {0.5, 1.5}


def test_users_text_stays_text(cell):
    page = replace(cell, converged=False, reason="<script>", warnings=["a & <b>"])._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page and "a &amp; &lt;b&gt;" in page


def test_a_solution_is_evaluated_without_dolfinx(python, tmp_path):
    script = "import pickle, sys; sys.modules.update(dolfinx=None, basix=None, mpi4py=None)\n"
    script += "import fehomog as fh; u = pickle.loads(pickle.dumps(fh.load(sys.argv[1])))\n"
    script += "u.save(sys.argv[2]); print(abs(fh.load(sys.argv[2])(u.probe_points) - u.probes).max())"
    assert float(python("-c", script, RELEASE / "dirichlet", tmp_path).stdout) < 1e-14


PARALLEL = """
import pickle, sys
from mpi4py import MPI
import numpy as np, pytest
import fehomog as fh
from fehomog.fem.spaces import fields

u = fh.solve_dirichlet(fh.Pucci(1, 2), f=1, n=2, degree=2, cell_type="simplex", estimate=False)
with pytest.raises(fh.FehomogError, match="spread over 3 ranks"):
    pickle.dumps(u)
u.save(sys.argv[1])
x = np.indices((5, 5)).reshape(2, -1).T / 4  # on the facets, where the Hessian jumps
for other in (fh.load(sys.argv[1]), pickle.loads(pickle.dumps(fh.load(sys.argv[1], MPI.COMM_SELF)))):
    np.testing.assert_allclose(other.hessian(x[6:9]), u.hessian(x[6:9]), atol=1e-12)
    np.testing.assert_allclose(other(x), u(x), atol=1e-14)

fields._LIVE = 2
kept = [fh.solve_cell(fh.Linear(A=fh.stripes(1, 3)), 1, n=4 + 2 * i, estimate=False) for i in range(4)]
assert sum(map(bool, fields._users.values())) == 2 and not u.fields._makers
assert set(kept[0].measure.x.array.round(9)) <= {0.5, 1.5} and np.allclose(other(x), u(x), atol=1e-14)
"""


def test_under_mpi(python, tmp_path):
    python("-c", PARALLEL, tmp_path, ranks=3)


def test_in_a_notebook(python):
    script = """
import nbclient, nbformat
sources = ["import fehomog as fh; r = fh.load(%r); r", "r.plot(fields='measure', dpi=40)"]
book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(text) for text in sources])
table, picture = (cell.outputs[-1].data for cell in nbclient.execute(book, timeout=200).cells)
assert "<table>" in table["text/html"] and "Effective value" in table["text/plain"]
assert len(picture["image/png"]) > 2000
"""
    python("-c", script % str(RELEASE / "cell"))
