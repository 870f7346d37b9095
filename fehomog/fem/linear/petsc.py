"""What the linear solvers share: users' options, direct solvers, constraints."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array
from fehomog.support.errors import InputError
from fehomog.support.options import Options
from fehomog.support.running import note_option

_PREFIX = "fehomog_"
_MUMPS_FROM = {1: np.inf, 2: 20_000, 3: 500}  # unknowns, from which it beats PETSc's own factorisation


@contextmanager
def configured(ksp: PETSc.KSP, options: Options, prefix: str = "") -> Iterator[None]:
    """Apply `options`, and keep them in PETSc's database for the block: set-up reads some only later.

    The user wrote them with this `prefix`.
    """
    if not options:
        yield
        return
    database = PETSc.Options(_PREFIX)
    ksp.setOptionsPrefix(_PREFIX)
    for key, value in options.items():
        database[key] = None if value is True else value
    try:
        ksp.setFromOptions()
        yield
    except PETSc.Error as error:
        said = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
        raise InputError(
            f"petsc_options: PETSc failed with {dict(options)}: {' '.join(said).strip()}"
        ) from None
    finally:
        for key in options:
            if ksp.comm.rank == 0:
                note_option(prefix + key, database.used(_PREFIX + key))
            del database[key]


def direct(space: Space, factor: str) -> Options:
    """Options for an exact solve by `factor`, which is lu or cholesky."""
    if space.dofs > _MUMPS_FROM[space.dim] and PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": factor, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    serial = {"pc_type": factor, "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
    if space.comm.size == 1:
        return serial
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in serial.items()}


def for_each_component(matrix: PETSc.Mat, space: Space) -> PETSc.Mat:
    """The Kronecker product of `matrix`, which is used up, with the identity. It stores no zero blocks."""
    from scipy import sparse

    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), shape=(space.owned, matrix.getSize()[1]))
    matrix.destroy()
    product = sparse.kron(rows, sparse.eye_array(space.dim), format="coo").tocsr()
    csr = (product.indptr.astype(PETSc.IntType), product.indices.astype(PETSc.IntType), product.data)
    size = (space.owned * space.dim, space.dofs)
    return PETSc.Mat().createAIJ((size, size), bsize=space.dim, csr=csr, comm=space.comm)


def constrain(matrix: PETSc.Mat, space: Space, free: Array | None) -> PETSc.Mat:
    """A regular version of `matrix`, which is used up.

    `free` holds each node's projector on the directions that no boundary condition fixes; the others
    get rows of their own. If it is None, the kernel is the constants, and one node is pinned. That
    leaves the solution for a consistent right-hand side as it is, up to a constant.
    """
    block = matrix.getBlockSize()
    diagonal = matrix.getDiagonal()
    size = np.abs(diagonal.array).reshape(-1, block).mean(axis=1)
    if free is None:
        if space.ghosts.start == 0 and space.owned:
            diagonal.array[:block] += size[0]
        matrix.setDiagonal(diagonal)
        diagonal.destroy()
        return matrix
    diagonal.destroy()

    def block_diagonal(blocks: Array) -> PETSc.Mat:
        rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType).reshape(-1, 1, block)
        stored = (blocks != 0) | np.eye(block, dtype=bool)
        starts = np.append(0, np.cumsum(stored.sum(axis=2))).astype(PETSc.IntType)
        csr = (starts, np.repeat(rows, block, axis=1)[stored], blocks[stored])
        return PETSc.Mat().createAIJ(matrix.getSizes(), bsize=block, csr=csr, comm=space.comm)

    projector, fixed = block_diagonal(free), block_diagonal(size[:, None, None] * (np.eye(block) - free))
    result = matrix.ptap(projector)
    result.axpy(1.0, fixed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    for used in (matrix, projector, fixed):
        used.destroy()
    return result


def project(free: Array | None, vector: Array) -> Array:
    """The part of `vector` that no boundary condition fixes."""
    return vector if free is None else np.einsum("nij,nj->ni", free, vector)
