"""Nonlinear operators on layers, oblique ones too, against `reference.laminate`."""

from typing import Any

import numpy as np

import fehomog as fh
from benchmarks.honesty.draws import Draw, Random, cell, hessian, pick, tensor


class _Layers:
    """Random coefficients that jump, and may vary smoothly, across one family of layers."""

    def __init__(self, rng: Random) -> None:
        self.rng, self.normal = rng, pick(rng, (1, 0), (1, 1), (1, -1), (1, 2), (2, -1))
        self.start, self.share, self.wave = rng.random(), rng.uniform(0.1, 0.9), pick(rng, 0, 0.3)
        self.t = f"({self.normal[0]}*y1 + {self.normal[1]}*y2 - {self.start})"

    def either(self, a: float, b: float) -> str:
        return f"where(frac{self.t} < {self.share}, {a}, {b})"

    def scalar(self, low: float, high: float) -> str:
        return f"{self.either(*self.rng.uniform(low, high, 2))}*(1 + {self.wave}*sin(2*pi*{self.t}))"

    def control(self, **more: Any) -> dict[str, Any]:
        A = np.vectorize(self.either)(tensor(self.rng, 6), tensor(self.rng, 6)).tolist()
        return {"A": A, "h": self.scalar(-1, 1), **more}

    def draw(self, F: fh.Operator, twin: fh.Operator | None = None, **frozen: Any) -> Draw:
        Q, breaks = hessian(self.rng), [self.start, self.start + self.share]
        exact = fh.reference.laminate(twin or F, Q, self.normal, breaks, **frozen)
        draw = cell(F, Q, exact.value, exact.gradient, 1e-3 if twin else 1e-5, **frozen)
        return draw._replace(doubt=(1e-11, 1e-8))


def oblique(rng: Random) -> Draw:
    layers = _Layers(rng)
    pucci = fh.Pucci(layers.scalar(0.5, 2), layers.scalar(0, 8))
    return layers.draw(pick(rng, pucci, fh.Bellman([layers.control() for _ in range(3)])))


def games(rng: Random) -> Draw:
    layers = _Layers(rng)
    isaacs = fh.Isaacs([[layers.control() for _ in range(2)] for _ in range(2)])
    return layers.draw(pick(rng, isaacs, fh.PucciMin(layers.scalar(0.5, 1), layers.scalar(2, 5))))


def drifts(rng: Random) -> Draw:
    """A drift and a discount, at a frozen gradient and value."""
    layers = _Layers(rng)
    terms = [{"drift": [layers.scalar(-2, 2) for _ in "12"], "discount": layers.scalar(0, 2)} for _ in "12"]
    F = fh.Bellman([layers.control(**more) for more in terms])
    return layers.draw(F, p=rng.normal(size=2), u=rng.normal())


def controls(rng: Random) -> Draw:
    """A box of controls that makes up Pucci's operator."""
    layers, start = _Layers(rng), rng.uniform(0, np.pi)
    b = layers.scalar(0.2, 5)

    def A(y: Any, alpha: Any, b: Any) -> Any:
        v = np.array([np.cos(alpha[0]), np.sin(alpha[0])])
        return np.eye(2)[:, :, None] + b * alpha[1] * v[:, None] * v

    return layers.draw(fh.ContinuousBellman(A, bounds=[(start, start + np.pi), (0, 1)], b=b), fh.Pucci(1, b))
