"""The cell problem by finite differences or the linear programme, as a `CellResult`."""

from functools import cache, partial
from typing import Any

import numpy as np

from fehomog.adapt.grids import GridResult, solve_on_grid
from fehomog.differences.plan import can_sample
from fehomog.fem.spaces.fields import by_cells, lazy_fields
from fehomog.fem.spaces.mesh import Grid, Mesh, grid_mesh
from fehomog.geometry.piecewise import Piecewise
from fehomog.media.description import describe
from fehomog.media.medium import Medium, restrict
from fehomog.media.phases.fractions import phase_fractions
from fehomog.operators.held import Held
from fehomog.results.cell import CellResult
from fehomog.results.fields import Fields
from fehomog.support.checks import Array
from fehomog.support.options import Progress, Settings
from fehomog.support.parallel import on_root
from fehomog.support.sharing import reuse


def solve_by_grid(medium: Medium, Q: Array, settings: Settings, comm: Any, report: Progress) -> CellResult:
    """Solve on rank 0, since these methods are serial, and give every rank the result."""
    sign, dim = medium.operator.sign, medium.dim
    options = {key: value for key, value in settings.grid_options.items() if value is not None}
    options |= {"n": settings.n, "tol": settings.tol, "max_dofs": settings.max_dofs, "progress": report}
    model_error = medium.operator.tighten(sign * Q[None], comm)[0]
    grid = on_root(comm, lambda: solve_on_grid(medium, sign * Q, settings.method, **options))
    parts = grid.error_parts and grid.error_parts | {"operator": grid.error_parts["operator"] + model_error}
    lower, frozen = _lower_means(grid, medium, sign * Q)
    return CellResult(
        Q=Q,
        value=grid.value,
        error_estimate=None if grid.error_estimate is None else grid.error_estimate + model_error,
        error_parts=parts,
        gradient=sign * grid.gradient + 0.0,
        gradient_error=None,
        h_bar=grid.h_bar - frozen,
        dual_value=grid.dual_value,
        negative_mass=grid.negative_mass,
        cordes_margin=None,
        method=settings.method,
        dofs=grid.dofs,
        newton_iterations=grid.iterations,
        linear_iterations=0,
        history=[{"dofs": grid.dofs, "degree": None, "value": grid.grid_value}],
        joint_measure=grid.joint_measure,
        joint_controls=grid.controls,
        converged=grid.converged,
        reason=None if grid.converged else grid.reason,
        warnings=[*medium.warnings, *grid.warnings],
        phase_fractions=phase_fractions(medium),
        convex=medium.operator.convex,
        seconds=0.0,
        problem=describe(medium),
        comm=comm,
        fields=_fields(grid, medium.cell.lattice(dim), medium.cell.origin(dim), sign, comm),
        **lower,
    )


def _lower_means(grid: GridResult, medium: Medium, Q: Array) -> tuple[dict[str, Any], float]:
    """b̄ and c̄ against the grid's own measure, and b̄·Du - c̄u, which its h̄ holds."""
    F, dim = medium.operator, medium.dim
    if not isinstance(F, Held):
        return {}, 0.0
    p, count = medium.sample(grid.points.reshape(-1, dim), grid.phases.ravel()), grid.measure.size
    mass = (grid.measure if grid.joint_measure is None else grid.joint_measure).reshape(count, -1) / count
    if can_sample(F, dim):
        controls = (grid.policy if grid.controls is None else grid.controls).reshape(mass.size, -1)
        drift, discount = F.F.lower_order(controls, restrict(p, np.arange(count).repeat(mass.shape[1])), dim)
    else:  # the scheme is then the standard one
        mass = mass.sum(axis=1)
        drift, discount = F.terms(Q + grid.hessian.reshape(count, dim, dim), p, None)[2:4]
    b, c = mass.ravel() @ np.broadcast_to(drift, (mass.size, dim)), float(np.sum(mass.ravel() * discount))
    return F.signed(b, c), float(b @ F.Du - c * F.u)


def _fields(grid: GridResult, lattice: Array, origin: Array, sign: int, comm: Any) -> Fields:
    """Each grid value fills the mesh cell around its point."""
    shape, dim = grid.measure.shape, len(lattice)
    split = np.array([1 if n > 2 else 4 // n for n in shape])  # a torus needs three cells along each axis

    def make() -> Mesh:
        mesh = grid_mesh(comm, Grid(tuple(np.linspace(0, 1, n + 1) for n in shape * split), True))
        x = mesh.native.geometry.x
        x[:, :dim] = origin + x[:, :dim] @ lattice
        return mesh

    torus = cache(lambda: reuse(comm, ("lattice", shape, lattice.tobytes(), origin.tobytes()), make))

    def piece(values: Array) -> Piecewise:
        return by_cells(torus(), values[tuple(torus().boxes // split[:, None])])

    arrays = {
        "phases": grid.phases,
        "corrector": sign * grid.corrector,
        "measure": grid.measure,
        "hessian": sign * grid.hessian,
        "policy": grid.policy[..., 0] if grid.policy.shape[-1] == 1 else grid.policy,
        "diffusion": grid.diffusion,
    }
    return lazy_fields(comm, torus, {name: partial(piece, values) for name, values in arrays.items()})
