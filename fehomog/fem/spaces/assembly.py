"""The UFL forms, compiled and assembled into PETSc matrices."""

import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import ffcx
import ufl
from petsc4py import PETSc

from fehomog.fem.compiled.cache import compiler, entry
from fehomog.fem.forms import FIELDS
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.parallel import together

_compiled: dict[tuple[Any, ...], tuple[dolfinx.fem.forms.CompiledForm, list[ufl.Coefficient]]] = {}


def _compile(form: ufl.Form) -> dolfinx.fem.forms.CompiledForm:
    """Compile on this rank alone, through a cache that a killed job cannot damage."""
    built = []

    def load(directory: Path) -> dolfinx.fem.forms.CompiledForm:
        options = {"cache_dir": directory, "cffi_extra_compile_args": ["-O2", "-g0"]}
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": "float64"}, options)

    def build(directory: Path) -> None:
        compiler()
        built.append(load(directory))

    setting = (ffcx.__version__, ffcx.get_options(), sysconfig.get_config_vars("SOABI", "CFLAGS"))
    directory = entry("form", form.signature() + repr(setting), build)
    return built[0] if built else load(directory)


class Assembler:
    """The matrix of one of the bilinear integrands above, on scalars or on vectors."""

    def __init__(self, space: Space, integrand: Callable[..., Any], scalar: bool = False) -> None:
        self._space = space
        mesh, rule = space.mesh.native, space.element
        trial = rule.ufl if scalar else basix.ufl.blocked_element(rule.ufl, shape=(space.dim,))
        V = space.native if scalar else dolfinx.fem.functionspace(mesh, trial)
        self._data = []
        for rank in FIELDS.get(integrand, ()):
            shape = (space.dim,) * rank
            at_points = basix.ufl.quadrature_element(
                rule.cell, shape, points=rule.points, weights=rule.weights
            )
            self._data.append(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, at_points)))

        coordinates = mesh.ufl_domain().ufl_coordinate_element()
        key = (integrand, trial, coordinates)  # these fix the quadrature rule too
        for turn in (space.comm.rank == 0, True):  # the others then find it in the cache
            with together(space.comm):
                if turn and key not in _compiled:
                    domain = ufl.Mesh(coordinates)
                    W = ufl.FunctionSpace(domain, trial)
                    data = [ufl.Coefficient(ufl.FunctionSpace(domain, f.ufl_element())) for f in self._data]
                    dx = ufl.dx(domain, metadata={} if data else {"quadrature_degree": 2 * space.degree})
                    form = integrand(ufl.TrialFunction(W), ufl.TestFunction(W), *data) * dx
                    _compiled[key] = _compile(form), data
        compiled, data = _compiled[key]
        self._form = dolfinx.fem.create_form(
            compiled, [V, V], mesh, {}, dict(zip(data, self._data, strict=True)), {}
        )

    def assemble(self, *fields: Array) -> PETSc.Mat:
        """A new matrix, which the caller destroys. The Jacobian needs the field `B`."""
        for function, B in zip(self._data, fields, strict=True):
            cells = function.function_space.dofmap.list[: self._space.mesh.count]
            function.x.array.reshape(-1, *B.shape[1:])[cells] = self._space.by_cell(B)
        matrix = dolfinx.fem.petsc.assemble_matrix(self._form)
        matrix.assemble()
        return matrix
