"""Any geometry, by harmonic means.

If D²:C = 0, the measure of A = aC is 1/a up to a factor, so Ā = mean(C) / mean(1/a). C varies, so that
neither the corrector nor the discrete measure is trivial.
"""

from itertools import product
from math import pi
from typing import Any

import numpy as np
from scipy.spatial import Voronoi

import fehomog as fh
from benchmarks.honesty.draws import Draw, Random, cell, hessian, pick, squared_distance, tensor
from fehomog.geometry.meshdata import merged
from fehomog.media.expression import Expression


def _draw(
    rng: Random, a: Any, mean_inverse: float, dim: int = 2, on: Any = None, tightest: float = 1e-6
) -> Draw:
    """`a` is a formula, or a table of numbers by phase."""
    C, Q = tensor(rng, 4 if dim == 2 else 2, dim), hessian(rng, dim)
    entries = C.astype(str).astype(object)
    for i in range(dim):
        size = rng.uniform(0, 0.8 if dim == 2 else 0.3) * np.linalg.eigvalsh(C)[0]
        entries[i, i] += f" + {size}*sin(2*pi*(y{(i + 1) % dim + 1} + {rng.random()}))"

    def times(factor: Any) -> list[list[str]]:
        return [[f"({factor})*({entry})" for entry in row] for row in entries]

    A = {phase: times(value) for phase, value in a.items()} if on else times(a)
    return cell(fh.Linear(A, cell=on), Q, (C * Q).sum() / mean_inverse, C / mean_inverse, tightest)


def _two_phases(rng: Random, condition: str, volume: float, dim: int = 2) -> Draw:
    inside = 10 ** rng.uniform(-1.5, 1.5)
    a, mean = f"where({condition}, {inside}, 1)", 1 - volume + volume / inside
    return _draw(rng, a, mean, dim, tightest=1e-6 if dim == 2 else 1e-3)


def _small(rng: Random, dim: int, size: float) -> tuple[str, float]:
    """A scalar coefficient whose small feature holds much of the measure, and the mean of its inverse."""
    centre = rng.uniform(0.15, 0.85, dim)
    r2, offsets = squared_distance(centre), [f"abs(y{i + 1} - {c})" for i, c in enumerate(centre)]
    shape, volume = pick(
        rng,
        (f"({r2} < {size}^2)", (pi if dim == 2 else 4 * pi / 3) * size**dim),
        (f"(max({', '.join(offsets)}) < {size})", (2 * size) ** dim),
        (f"exp(-{r2}/{size}^2)", (pi**0.5 * size) ** dim),
        (f"exp(-({offsets[-1]}/{size})^2)", pi**0.5 * size),
        (f"(abs(frac(y1 + y2 + {centre[0]}) - 0.5) < {size})", 2 * size),
    )
    height = min(10 ** rng.uniform(-2, 0) / volume, 1e6)
    return f"1/(1 + {pick(rng, 0, 0.5)}*sin(2*pi*y1) + {height}*{shape})", 1 + height * volume


def features(rng: Random) -> Draw:
    """Small inclusions, spikes and thin layers in formulas."""
    dim = pick(rng, 2, 2, 2, 2, 3)
    a, mean = _small(rng, dim, 10 ** rng.uniform(-4 if dim == 2 else -2.3, -1.7))
    return _draw(rng, a, mean, dim, tightest=1e-5 if dim == 2 else 1e-2)


def functions(rng: Random) -> Draw:
    """The same in Python functions, down to the limit of the manual."""
    a, mean = _small(rng, 2, 10 ** rng.uniform(-3, -1.7))
    formula, C, Q = Expression("a", a, 2), tensor(rng, 4), hessian(rng)
    F = fh.Linear(lambda y: formula(y) * C[:, :, None])
    return cell(F, Q, (C * Q).sum() / mean, C / mean, 1e-4)


def _local(rng: Random) -> tuple[str, str]:
    """Turned coordinates about a random point. Shapes in them may cross the faces of the cell."""
    u, v = (f"(frac(y{i} + {rng.random()}) - 0.5)" for i in (1, 2))
    c, s = np.cos(angle := rng.uniform(0, pi)), np.sin(angle)
    return f"({c}*{u} + {s}*{v})", f"({c}*{v} - {s}*{u})"


def curved(rng: Random) -> Draw:
    """Ellipses, rings, overlapping discs, stars and balls."""
    (u, v), (small, large) = _local(rng), np.sort(rng.uniform(0.05, 0.45, 2))
    r, d, centre = large / 2, rng.uniform(0.1, 0.95) * large / 2, rng.uniform(0.46, 0.54, 3)
    lens = 2 * r**2 * np.arccos(d / r) - 2 * d * np.sqrt(r**2 - d**2)
    star = f"hypot({u}, {v}) < 0.3 + {small / 4}*cos({rng.integers(3, 6)}*atan2({v}, {u}))"
    shapes: list[Any] = [
        (f"({u}/{small})^2 + ({v}/{large})^2 < 1", pi * small * large),
        (f"{small} < hypot({u}, {v}) < {large}", pi * (large**2 - small**2)),
        (f"hypot({u} - {d}, {v}) < {r} or hypot({u} + {d}, {v}) < {r}", 2 * pi * r**2 - lens),
        (star, pi * (0.09 + small**2 / 32)),
        (f"{squared_distance(centre)} < {large}^2", 4 * pi / 3 * large**3, 3),
    ]
    return _two_phases(rng, *pick(rng, *shapes))


def polygons(rng: Random) -> Draw:
    """Convex polygons, as formulas."""
    (u, v), count = _local(rng), rng.integers(3, 8)
    z = rng.uniform(0.1, 0.45) * np.exp(2j * pi * (np.arange(count) + rng.uniform(0, 0.7, count)) / count)
    sides = np.roll(z, -1) - z
    tests = (f"{e.real}*({v} - {p.imag}) > {e.imag}*({u} - {p.real})" for p, e in zip(z, sides, strict=True))
    return _two_phases(rng, " and ".join(tests), (z.conj() * sides).imag.sum() / 2)


def voronoi(rng: Random) -> Draw:
    """A user's periodic mesh, each of whose grains is a fan of triangles."""
    grains = rng.integers(5, 15)
    seeds = rng.random((grains, 2))
    diagram = Voronoi(np.concatenate([seeds + shift for shift in product((0, -1, 1, -2, 2), repeat=2)]))
    ridges = zip(diagram.ridge_points, diagram.ridge_vertices, strict=True)
    fans = [(k, ends) for pair, ends in ridges for k in pair[pair < grains]]
    corners = np.array([[seeds[k], *diagram.vertices[ends]] for k, ends in fans])
    phases, a = np.array([k for k, _ in fans]), 10 ** rng.uniform(-1, 1, grains)
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    mesh = fh.MeshCell(merged("triangle", 1, corners, phases), lattice=np.eye(2))
    return _draw(rng, dict(enumerate(a)), areas @ (1 / a[phases]), on=mesh, tightest=1e-5)


def images(rng: Random) -> Draw:
    """Pixels of three phases."""
    n, a = rng.integers(3, 13), 10 ** rng.uniform(-1, 1, 3)
    image = rng.permutation(np.arange(n * n) % 3).reshape(n, n)
    return _draw(rng, dict(enumerate(a)), (1 / a[image]).mean(), on=fh.ImageCell(image), tightest=1e-5)
