"""The Laplacian on an image: degree 1 on an even, periodic grid.

After an FFT along all axes but the first, each wave has a cyclic tridiagonal matrix along that one,
c (1 - r z)(1 - r/z) for the shift z. Its factors are two recurrences. They cost less than an FFT, and
the ranks pass each other one plane instead of the whole array.
"""

import copy
import ctypes
from collections.abc import Callable
from functools import reduce
from math import prod

import numpy as np

from fehomog.fem.compiled.library import address, library
from fehomog.fem.linear.preconditioner import SINGLE_FROM, SINGLE_NOISE, Laplacian
from fehomog.fem.spaces.space import Space
from fehomog.support.checks import Array

_FROM = 20_000  # unknowns, below which dense eigenvectors are as fast
_LONGEST = 20_000  # cells along an axis, up to which single precision leaves two digits
_PIECE = 65536  # entries that are transformed together, in the cache


def is_image(space: Space) -> bool:
    """Whether `VoxelLaplacian` suits the space."""
    grid, layered = space.mesh.grid, space.mesh.layers is not None
    even = space.uniform and space.degree == 1 and space.dim > 1
    return bool(grid and grid.periodic and layered and even and space.dofs >= _FROM)


class VoxelLaplacian(Laplacian):
    """`right` is the transpose of `left`, and gives vectors of mean zero."""

    def __init__(self, space: Space, scalar: bool, code: ctypes.CDLL) -> None:
        grid, layers = space.mesh.grid, space.mesh.layers
        assert grid and layers
        self.comm, self._code, self._layers = space.comm, code, layers
        self._components = 1 if scalar else space.dim
        self._shape = (space.owned // prod(grid.shape[1:]), *grid.shape[1:], self._components)
        self.size = prod(self._shape)
        # Two components are one complex number, whose FFT is faster on awkward lengths.
        self._complex = self._shape[2:] == (2,)
        h, *widths = (np.ptp(x) / (len(x) - 1) for x in grid.nodes)
        values, masses, norms = zip(*map(self._axis, grid.shape[1:], widths), strict=True)
        value, mass, norm = (
            reduce(combine.outer, parts).repeat(self._components)
            for combine, parts in ((np.add, values), (np.multiply, masses), (np.multiply, norms))
        )
        # The symbol along axis 0 runs from value·h at the longest wave to 4/h + value·h/3 at the shortest.
        low, high = np.sqrt(value * h), np.sqrt(4 / h + value * h / 3)
        self._ratio, scale = (high - low) / (high + low), 2 / (high + low) / np.sqrt(mass)
        self._ratio[: self._components] = scale[: self._components] = 0  # the constant wave is singular
        self._scales = scale / np.sqrt(norm), scale * np.sqrt(norm)  # the inverse FFT divides by the norm
        self._powers = {count: self._ratio**count for count in {layers[-1], *np.diff(layers).tolist()}}
        sines = np.sin(np.pi * np.arange(1, layers[-1] // 2 + 1) / layers[-1])
        self._constant = np.append(0, np.sqrt(h / mass[0] / norm[0]) / (2 * sines))[:, None]
        self._cells = max(grid.shape)
        self._single = (
            library(self.comm, "recurrence", REAL=4)
            if space.dofs >= SINGLE_FROM and self._cells < _LONGEST
            else None
        )

    def _axis(self, count: int, width: float) -> tuple[Array, Array, Array]:
        """For each wave in the FFT's order: stiffness over mass, mass, and squared length."""
        wave = np.arange(count) if self._complex else (np.arange(count) + 1) // 2
        square = np.sin(np.pi * wave / count) ** 2
        mass = width * (1 - 2 * square / 3)
        whole = self._complex | (wave == 0) | (2 * wave == count)
        return 4 * square / (width * mass), mass, np.where(whole, count, count / 2)

    def _transform(self, source: Array, target: Array, inverse: bool) -> None:
        from scipy import fft, fftpack  # the latter maps n real numbers to n real numbers

        step = max(1, _PIECE // prod(self._shape[1:]))
        for start in range(0, len(source), step):
            piece = source[start : start + step].astype(self.dtype)
            if self._complex:
                pairs = piece.view(np.result_type(self.dtype, np.complex64))
                piece = (fft.ifft if inverse else fft.fft)(pairs, axis=1, overwrite_x=True).view(self.dtype)
            for axis in () if self._complex else range(1, piece.ndim - 1):
                piece = (fftpack.irfft if inverse else fftpack.rfft)(piece, axis=axis, overwrite_x=True)
            target[start : start + step] = piece

    def _along_first(self, source: Array, target: Array, inverse: bool) -> None:
        """The recurrence upward, or for `right` downward. `target` may be `source`."""
        comm, layers, sign = self.comm, self._layers, -1 if inverse else 1
        source, target = (array.reshape(len(array), -1) for array in (source, target))
        constant = np.concatenate(comm.allgather(source[:, : self._components].astype(float)))
        scale, state = self._scales[inverse], np.zeros(source.shape[1])
        tables = (self._ratio, scale, state, source[::sign])
        sweep = (len(source), len(state), sign * len(state), *map(address, tables))

        # What flows into this rank's layers is what flows out of all, taken once round the torus.
        self._code.sweep(*sweep, None)
        outflows = np.empty((comm.size, len(state)))
        comm.Allgather(state, outflows)
        state[:] = 0
        for rank in (comm.rank + sign * np.arange(comm.size)) % comm.size:
            state *= self._powers[layers[rank + 1] - layers[rank]]
            state += outflows[rank]
        state /= 1 - self._powers[layers[-1]]
        self._code.sweep(*sweep, address(target[::sign]))

        factors = self._constant * (prod(self._shape[1:-1]) if inverse else 1)
        constant = np.fft.irfft(factors * np.fft.rfft(constant, axis=0), len(constant), axis=0)
        target[:, : self._components] = constant[layers[comm.rank] : layers[comm.rank + 1]]

    def _left(self, residual: Array, out: Array) -> Array:
        y = out.reshape(self._shape)
        self._transform(residual.reshape(self._shape), y, False)
        self._along_first(y, y, False)
        return out

    def _right(self, y: Array, work: Array, out: Array) -> Array:
        self._along_first(np.ascontiguousarray(y, dtype=self.dtype).reshape(self._shape), work, True)
        self._transform(work, out.reshape(self._shape), True)
        return out.reshape(-1, self._components)

    def left(self, residual: Array) -> Array:
        return self._left(residual, np.empty(self.size, self.dtype))

    def right(self, y: Array) -> Array:
        work = np.empty(self._shape, self.dtype)
        return self._right(y, work, work)

    def fastest(self) -> Laplacian:
        if self._single is None:
            return self
        single = copy.copy(self)
        single._code, single.dtype, single.noise = self._single, np.float32, SINGLE_NOISE * self._cells
        return single

    def between(self, action: Callable[[Array], Array]) -> Callable[[Array, Array], None]:
        x = np.empty(self.size)

        def operator(y: Array, out: Array) -> None:
            self._left(action(self._right(y, out.reshape(self._shape), x)), out)

        return operator
