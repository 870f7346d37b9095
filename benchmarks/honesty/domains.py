"""Dirichlet problems with manufactured solutions. The error is the largest at many points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull
from scipy.special import exp1

import fehomog as fh
from benchmarks.honesty.draws import Draw, Random, pick, squared_distance, tensor
from fehomog.geometry.meshdata import MeshData
from fehomog.media.expression import Expression
from fehomog.support.checks import Array

_POINTS = 2000


def _draw(
    F: fh.Operator, domain: Any, f: Any, g: Any, u: Callable[[Array], Array], x: Array, tol: float
) -> Draw:
    solve = partial(fh.solve_dirichlet, F, domain, f, g)
    return Draw(solve, lambda result: (float(np.abs(result(x.T) - u(x)).max()), None), (1e-12, 0), tol)


def _domain(rng: Random) -> tuple[Any, Array]:
    """The box or the disc, and points in it."""
    t = rng.random((2, _POINTS))
    disc = 0.999 * np.sqrt(t[0]) * np.array([np.cos(7 * t[1]), np.sin(7 * t[1])])
    return pick(rng, ("box", t), ("disc", disc))


def dirichlet(rng: Random) -> Draw:
    """A smooth solution, for a linear or a Pucci operator. In the second case f has kinks."""
    (domain, x), (k, m), phase = _domain(rng), rng.normal(size=(2, 2)) * [[2], [0.7]], rng.uniform(0, 6)
    wave, growth = f"sin({k[0]}*x1 + {k[1]}*x2 + {phase})", f"exp({m[0]}*x1 + {m[1]}*x2)"
    a, b, c = (f"({m[i] * m[j]}*{growth} - {k[i] * k[j]}*{wave})" for i, j in ((0, 0), (0, 1), (1, 1)))
    A, strength = tensor(rng, 10), rng.uniform(0.5, 4)
    largest = f"max(0, ({a} + {c})/2 + hypot(({a} - {c})/2, {b}))"
    problems: list[tuple[fh.Operator, str]] = [
        (fh.Linear(A), f"{A[0, 0]}*{a} + {2 * A[0, 1]}*{b} + {A[1, 1]}*{c}"),
        (fh.Pucci(1, strength), f"{a} + {c} + {strength}*{largest}"),
    ]
    (F, f), g = pick(rng, *problems), f"{wave} + {growth}"
    return _draw(F, domain, f, g, Expression("u", g, 2, "x"), x, 1e-5)


def sources(rng: Random) -> Draw:
    """Laplace's equation with a unit mass in a small disc or Gaussian."""
    (domain, x), centre, size = _domain(rng), rng.uniform(0.2, 0.6, 2), 10 ** rng.uniform(-3.5, -1.5)
    r2, disc = squared_distance(centre, "x"), pick(rng, True, False)
    x[:, :200] = centre[:, None] + size * rng.normal(size=(2, 200))

    def u(x: Array) -> Array:
        q = ((x - centre[:, None]) ** 2).sum(axis=0) / size**2
        near = np.where(q < 1, q - 1 - np.log(q), 0) if disc else exp1(q)
        return (np.log(q * size**2) + near) / (4 * np.pi) + (x**2).sum(axis=0) / 4

    f = f"1 + {f'({r2} < {size}^2)' if disc else f'exp(-{r2}/{size}^2)'}/(pi*{size}^2)"
    return _draw(fh.Linear(1), domain, f, f"log({r2})/(4*pi) + (x1^2 + x2^2)/4", u, x, 1e-4)


def corners(rng: Random) -> Draw:
    """A polygon with one corner of any angle at 0, and the harmonic function that is singular there."""
    half, count = rng.uniform(0.3, 0.9) * np.pi, rng.integers(4, 9)
    rim = rng.uniform(0.6, 1, count) * np.exp(1j * np.linspace(-half, half, count))
    side, (s, t) = rng.integers(count - 1, size=_POINTS), rng.random((2, _POINTS))
    z = s * (t * rim[side] + (1 - t) * rim[side + 1])
    power, k = np.pi / 2 / half, rng.normal()
    g = f"hypot(x1, x2)^{power}*cos({power}*atan2(x2, x1)) + {k}*x1*x2 + x1^2/2"
    domain = fh.Polygon([(0, 0), *zip(rim.real, rim.imag, strict=True)])
    return _draw(fh.Linear(1), domain, 1, g, Expression("u", g, 2, "x"), np.array([z.real, z.imag]), 1e-4)


def polyhedra(rng: Random) -> Draw:
    """A prism with slanted ends and an obtuse edge, and a harmonic function that is singular there."""
    half, lean = rng.uniform(0.3, 0.42) * np.pi, rng.uniform(-0.3, 0.3, (2, 2))
    rim = np.array([0, *(rng.uniform(0.8, 1) * np.exp(1j * half * np.array([-1, 0, 1])))])
    base = np.column_stack([rim.real, rim.imag])
    corners = np.vstack([np.column_stack([base, side + base @ lean[side]]) for side in (0, 1)])
    corners[4:, 2] += 0.3  # so that the ends do not meet
    cells = np.column_stack([facets := ConvexHull(corners).simplices, np.full(len(facets), 8)])
    mesh = MeshData("tetrahedron", 1, np.vstack([corners, corners.mean(axis=0)]), cells, 0 * cells[:, 0])
    power, x = np.pi / 2 / half, (rng.dirichlet([0.1] * 8, _POINTS) @ corners).T
    g = f"hypot(x1, x2)^{power}*cos({power}*atan2(x2, x1))*(1 + {rng.normal()}*x3) + x3^2/2"
    return _draw(fh.Linear(1), mesh, 1, g, Expression("u", g, 3, "x"), x, 1e-3)


def _any_domain(rng: Random) -> tuple[Any, Array]:
    """The box, the disc, or a star-shaped polygon that may have a hole; and points in it."""
    if (kind := pick(rng, 0, 1, 2)) == 0:
        return _domain(rng)
    n = rng.integers(4, 9)
    rim = rng.uniform(0.5, 1, n) * np.exp(2j * np.pi * (np.arange(n) + rng.uniform(0, 0.5, n)) / n)
    side, (s, t) = rng.integers(n, size=_POINTS), rng.random((2, _POINTS))
    z, corners = (0.3 + 0.7 * s) * (t * rim[side] + (1 - t) * rim[(side + 1) % n]), np.c_[rim.real, rim.imag]
    return fh.Polygon(corners, holes=[0.29 * corners] * (kind == 2)), np.array([z.real, z.imag])


def fine(rng: Random) -> Draw:
    """The ε-problem on layers, oblique ones too, with a solution that is quadratic in each."""
    (domain, x), n = _any_domain(rng), np.array(pick(rng, (1, 0), (0, 1), (1, 1), (1, -2)))
    eps, share = rng.uniform(0.15, 0.6), rng.uniform(0.1, 0.9)
    A = np.array([a * tensor(rng, 5) for a in 10 ** rng.uniform(-1, 1, 2)])
    entry = np.vectorize(lambda a, b: f"where(frac({n[0]}*y1 + {n[1]}*y2) < {share}, {a}, {b})")
    bends = 1 / (n @ A @ n)
    mean = bends @ [share, 1 - share]

    def u(x: Array) -> Array:
        t = (n[0] * x[0] + n[1] * x[1]) / eps
        s = t - np.floor(t)
        wave = np.where(s < share, (bends[0] - mean) * s, (bends[1] - mean) * (s - 1)) * (s - share)
        return eps**2 / 2 * (mean * t**2 + wave)

    draw = _draw(fh.Linear(entry(*A).tolist()), domain, 1, u, u, x, 1e-4)
    return draw._replace(solve=partial(draw.solve, eps=eps))


def transport(rng: Random) -> Draw:
    """A smooth solution, for a convex operator or a game with drifts and discounts."""
    (domain, x), k = _any_domain(rng), 2 * rng.normal(size=2)
    angle = f"({k[0]}*x1 + {k[1]}*x2 + {rng.uniform(0, 6)})"
    g = f"(sin{angle} + x1*x2)"

    def control() -> tuple[dict[str, Any], str]:
        A, b = tensor(rng, 6), rng.normal(size=2) * 10 ** rng.uniform(-1, 1.5)
        c, h = pick(rng, 0, 10 ** rng.uniform(-1, 2)), rng.normal()
        waves = f"{-k @ A @ k}*sin{angle} + {b @ k}*cos{angle}"
        value = f"{waves} + {2 * A[0, 1] + h} + {b[0]}*x2 + {b[1]}*x1 - {c}*{g}"
        return {"A": A, "drift": list(b), "discount": c, "h": h}, value

    rows = [tuple(zip(control(), control(), strict=True)) for _ in range(pick(rng, 1, 2))]
    maxima = [f"max({', '.join(values)})" for _, values in rows]
    F = fh.Isaacs([row for row, _ in rows]) if len(rows) > 1 else fh.Bellman(rows[0][0])
    f = f"min({', '.join(maxima)})" if len(rows) > 1 else maxima[0]
    return _draw(F, domain, f, g, Expression("u", g, 2, "x"), x, 1e-5)
