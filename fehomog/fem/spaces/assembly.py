"""The UFL forms, compiled by FFCx and assembled by DOLFINx."""

import os
import shlex
import sysconfig
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import ffcx
import numpy as np
import ufl
from petsc4py import PETSc

from fehomog.fem import forms
from fehomog.fem.compiled.cache import entry
from fehomog.fem.compiled.compiler import compiler
from fehomog.fem.spaces.kernel import JACOBIAN, LAPLACIAN, TRANSPOSED, Action, Symmetric
from fehomog.fem.spaces.layout import Layout
from fehomog.support.checks import Array
from fehomog.support.errors import InstallationError
from fehomog.support.fenics import numbered_space
from fehomog.support.parallel import together

type Shape = tuple[int, ...] | None
"""Of a field at the quadrature points; None stands for the Lagrange space."""

_compiled: dict[tuple[Any, ...], tuple[dolfinx.fem.forms.CompiledForm, list[ufl.Coefficient]]] = {}


def _compile(form: ufl.Form) -> dolfinx.fem.forms.CompiledForm:
    """Compile on this rank alone, through a cache that a killed job cannot damage."""

    def load(directory: Path) -> dolfinx.fem.forms.CompiledForm:
        options = {"cache_dir": directory, "cffi_extra_compile_args": ["-O2", "-g0"]}
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": "float64"}, options)

    def build(directory: Path) -> dolfinx.fem.forms.CompiledForm:
        command, before = shlex.join(compiler()), os.environ.get("CC")
        os.environ["CC"] = command  # the only way to tell setuptools
        try:
            return load(directory)
        except Exception as error:
            if type(error).__name__ != "VerificationError":  # of cffi, which is FFCx's dependency
                raise
            raise InstallationError(f"{command} could not compile a form ({error}); check CC") from None
        finally:
            del os.environ["CC"]
            os.environ.update({} if before is None else {"CC": before})

    setting = (ffcx.__version__, ffcx.get_options(), sysconfig.get_config_vars("SOABI", "CFLAGS"))
    return entry("form", form.signature() + repr(setting), build, load)


class _Form:
    """The integral of `integrand(*arguments, *data)`, by the space's quadrature rule."""

    def __init__(
        self, space: Layout, integrand: Callable[..., Any], V: Any, arguments: list[Shape], data: list[Shape]
    ) -> None:
        mesh, rule = space.mesh.native, space.element

        def at_points(shape: tuple[int, ...]) -> Any:
            points = basix.ufl.quadrature_element(rule.cell, shape, points=rule.points, weights=rule.weights)
            return dolfinx.fem.functionspace(mesh, points)

        weighted = space.density is not None
        data = [*data, ()] if weighted else data
        spaces = [V if shape is None else at_points(shape) for shape in arguments + data]
        self.spaces, self._shapes = spaces[: len(arguments)], data
        self._data = [dolfinx.fem.Function(W) for W in spaces[len(arguments) :]]
        coordinates = mesh.ufl_domain().ufl_coordinate_element()
        key = (integrand, V.ufl_element(), coordinates, weighted)  # these fix the quadrature rule too
        for turn in (space.comm.rank == 0, True):  # the others then find it in the cache
            with together(space.comm):
                if turn and key not in _compiled:
                    domain = ufl.Mesh(coordinates)
                    abstract = [ufl.FunctionSpace(domain, W.ufl_element()) for W in spaces]
                    tests = [ufl.Argument(W, n) for n, W in enumerate(abstract[: len(arguments)])][::-1]
                    given = [ufl.Coefficient(W) for W in abstract[len(arguments) :]]
                    metadata = {
                        "quadrature_rule": "custom",
                        "quadrature_points": rule.points,
                        "quadrature_weights": rule.weights,
                    }
                    *fields, density = given if weighted else [*given, 1]
                    form = density * integrand(*tests, *fields) * ufl.dx(domain, metadata=metadata)
                    _compiled[key] = _compile(form), given
        compiled, given = _compiled[key]
        coefficients = dict(zip(given, self._data, strict=True))
        self._form = dolfinx.fem.create_form(compiled, self.spaces, mesh, {}, coefficients, {})

    def given(self, space: Layout, *data: Any) -> dolfinx.fem.Form:
        """The form with these vectors and fields. None stands for zero."""
        data += () if space.density is None else (space.density,)
        for function, shape, values in zip(self._data, self._shapes, data, strict=True):
            if values is None:
                function.x.array[:] = 0
            elif shape is None:
                function.x.array[:] = space.with_ghosts(values).ravel()
            else:
                cells = function.function_space.dofmap.list[: space.mesh.count]
                function.x.array.reshape(-1, *shape)[cells] = space.by_cell(values)
        return self._form


def _vector_space(space: Layout) -> Any:
    element, dofmap = basix.ufl.blocked_element(space.element.ufl, shape=(space.dim,)), space.native.dofmap
    return numbered_space(space.mesh.native, element, dofmap.index_map, dofmap.list)


class Assembler:
    """The matrix of one of the bilinear integrands of `forms`, on scalars or on vectors."""

    def __init__(self, space: Layout, integrand: Callable[..., Any], scalar: bool = False) -> None:
        self._space = space
        data: list[Shape] = [(space.dim,) * rank for rank in forms.FIELDS.get(integrand, ())]
        self._form = _Form(
            space, integrand, space.native if scalar else _vector_space(space), [None] * 2, data
        )

    def assemble(self, *fields: Symmetric) -> PETSc.Mat:
        """A new matrix, which the caller destroys. The `fields` are those of the integrand."""
        matrix = dolfinx.fem.petsc.assemble_matrix(self._form.given(self._space, *fields))
        matrix.assemble()
        return matrix


_INTEGRANDS: dict[Any, Callable[..., Any]] = {
    JACOBIAN: lambda z, w, B, s: forms.scheme(ufl.inner(B, ufl.grad(w)) + s, w, z),
    TRANSPOSED: lambda z, w, B, s: forms.jacobian(z, w, B) + s * ufl.inner(B, ufl.grad(z)),
    LAPLACIAN: lambda z, w: forms.laplacian(w, z),
    "gradient": lambda T, w: ufl.inner(ufl.grad(w), T),
    "values": lambda T, w: ufl.inner(w, T),
    "load": lambda z, f: ufl.inner(f, z),
}


class Assembled:
    """What `Kernel` does, by UFL."""

    def __init__(self, space: Layout) -> None:
        self._space: Layout = weakref.proxy(space)  # which owns this
        self._V, self._forms = _vector_space(space), dict[Any, _Form]()
        self._jacobian: Assembler | None = None

    def _assemble(self, name: Any, test: Shape, *data: tuple[Shape, Any]) -> Array:
        """A vector; or if the `test` functions are at the points, the field that they are tested against."""
        space = self._space
        if name not in self._forms:
            self._forms[name] = _Form(space, _INTEGRANDS[name], self._V, [test], [shape for shape, _ in data])
        form = self._forms[name].given(space, *(values for _, values in data))
        dofmap = self._forms[name].spaces[0].dofmap
        local = np.zeros((dofmap.index_map.size_local + dofmap.index_map.num_ghosts, *(test or [space.dim])))
        dolfinx.fem.assemble_vector(local.reshape(-1), form)
        if test is None:
            return space.summed(local)
        return space.to_field((local[dofmap.list[: space.mesh.count]].T / space.by_cell(space.weights).T).T)

    def _gradient(self, w: Array) -> Array:
        return self._assemble("gradient", (self._space.dim,) * 2, (None, w))

    def gradients(self, w: Array, size: int) -> Iterator[tuple[slice, Array]]:
        Dw = self._gradient(w)
        parts = [slice(start, min(start + size, len(Dw))) for start in range(0, len(Dw), size)]
        return ((part, Dw[part].transpose(1, 2, 0).copy().transpose(2, 0, 1)) for part in parts)

    def divergence(self, w: Array) -> Array:
        return np.trace(self._gradient(w), axis1=1, axis2=2)

    def values(self, w: Array) -> Array:
        return self._assemble("values", (self._space.dim,), (None, w))

    def load(self, field: Array) -> Array:
        return self._assemble("load", None, ((self._space.dim,), field))

    def apply(self, form: int, w: Array | None, B: Symmetric | None, s: Array | float) -> tuple[Array, float]:
        space = self._space
        if form == LAPLACIAN:
            return self._assemble(form, None, (None, w)), 0.0
        factor = s = s + np.zeros(len(space.weights))
        if w is not None and B is not None:
            factor = factor + (
                self.divergence(w) if form == TRANSPOSED else np.einsum("nij,nij->n", B, self._gradient(w))
            )
        vector = self._assemble(form, None, (None, w), ((space.dim, space.dim), B), ((), s))
        return vector, float(np.sum(space.weights * factor))

    @contextmanager
    def jacobian(self, form: int, B: Symmetric) -> Iterator[Action]:
        space = self._space
        self._jacobian = self._jacobian or Assembler(space, forms.jacobian)
        # The integral of the first factor is the other form, tested with w.
        integral = self.apply(JACOBIAN if form == TRANSPOSED else TRANSPOSED, None, B, 1.0)[0]
        matrix = self._jacobian.assemble(B)
        x, y = matrix.createVecs()

        def action(w: Array) -> tuple[Array, float]:
            x.array_w[:] = w.ravel()
            (matrix.multTranspose if form == TRANSPOSED else matrix.mult)(x, y)
            return y.array_r.reshape(w.shape).copy(), float(np.vdot(integral, w))

        try:
            yield action
        finally:
            for part in (matrix, x, y):
                part.destroy()
