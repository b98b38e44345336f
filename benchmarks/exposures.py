"""Simulated studies with a known answer: weak effects, twins, a confounder, and a pair that acts together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

Function = Callable[[np.ndarray], np.ndarray]
SHAPES: dict[str, Function] = {
    "line": lambda x: x,
    "wave": lambda x: 1.4 * np.sin(2 * x),
    "plateau": lambda x: 1.3 * np.tanh(2 * x),
    "bowl": lambda x: 1.6 * np.abs(x),
}
"""Each has a spread of about 1, in a standard normal input."""
PAIRS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "product": lambda a, b: 0.7 * a * b,
    "gate": lambda a, b: 0.9 * np.tanh(2 * a) * np.sin(1.5 * b),
    "synergy": lambda a, b: 2.0 * np.maximum(a, 0) * np.maximum(b, 0),
}


class Exposures(NamedTuple):
    """``f`` gives the mean of y. The first ``n_true`` columns matter."""

    X: np.ndarray
    y: np.ndarray
    f: Function
    n_true: int


def _sum_curves(sizes: np.ndarray, rng: Generator, shape: str = "any") -> Function:
    names = rng.choice(list(SHAPES), len(sizes)) if shape == "any" else [shape] * len(sizes)
    signed = sizes * rng.choice([-1, 1], len(sizes))
    return lambda X: signed @ np.stack([SHAPES[name](x) for name, x in zip(names, X.T, strict=False)])


def _observe(X: np.ndarray, f: Function, noise: float, n_true: int, rng: Generator) -> Exposures:
    return Exposures(X, f(X) + noise * rng.standard_normal(len(X)), f, n_true)


def draw_weak_effects(rng: Generator, shape: str) -> Exposures:
    """Three to eight effects among 12 or 30 inputs, from a tenth of the noise's size to all of it."""
    X, n_true = rng.standard_normal((rng.choice([120, 250]), rng.choice([12, 30]))), int(rng.integers(3, 9))
    return _observe(X, _sum_curves(10 ** rng.uniform(-1, 0, n_true), rng, shape), 1.0, n_true, rng)


def draw_power_law(rng: Generator) -> Exposures:
    """A product of powers of two to five inputs, each with 30 idle ones, under noise as large as itself."""
    n_true = int(rng.integers(2, 6))
    X, powers = rng.uniform(1, 5, (300, 31 * n_true)), rng.choice([-2, -1, -0.5, 0.5, 1, 2], n_true)

    def f(rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.prod(rows[:, :n_true] ** powers, axis=1))

    return _observe(X, f, float(f(X).std()), n_true, rng)


def draw_twins(rng: Generator, correlation: float, shape: str) -> Exposures:
    """Two true inputs among ten. The last one to three are idle twins of the first."""
    X = rng.standard_normal((rng.choice([100, 200]), 10))
    for j in range(10 - int(rng.integers(1, 4)), 10):
        X[:, j] = correlation * X[:, 0] + np.sqrt(1 - correlation**2) * X[:, j]
    return _observe(X, _sum_curves(np.array([1.0, 0.7]), rng, shape), rng.choice([0.5, 1.0]), 2, rng)


def draw_confounded(rng: Generator, shape: str) -> Exposures:
    """Three true inputs among eight. The ninth is a covariate of slope 0.5, correlated with the first."""
    X, curves = rng.standard_normal((200, 9)), _sum_curves(np.array([1.0, 0.6, 0.3]), rng, shape)
    X[:, -1] = 0.7 * X[:, 0] + np.sqrt(1 - 0.7**2) * X[:, -1]
    return _observe(X, lambda rows: curves(rows) + 0.5 * rows[:, -1], 0.7, 3, rng)


def draw_pair(rng: Generator, pair: str | None) -> Exposures:
    """Curves in five inputs among nine. The first two also act together, unless ``pair`` is None."""
    X, curves = rng.standard_normal((rng.choice([150, 300]), 9)), _sum_curves(rng.uniform(0.5, 1, 5), rng)

    def f(rows: np.ndarray) -> np.ndarray:
        return curves(rows) + (PAIRS[pair](rows[:, 0], rows[:, 1]) if pair else 0)

    return _observe(X, f, rng.choice([0.1, 0.3, 0.6]), 5, rng)


def draw_family(rng: Generator, size: float) -> Exposures:
    """Eight weak lines of this slope, among sixteen inputs in two loosely correlated families."""
    common = rng.standard_normal((250, 2)).repeat(8, axis=1)
    X = np.sqrt(0.2) * common + np.sqrt(0.8) * rng.standard_normal((250, 16))
    return _observe(X, lambda rows: size * rows[:, :8].sum(axis=1), 1.0, 8, rng)


def draw_one_curve(rng: Generator, shape: str, size: float) -> Exposures:
    """One input among eight has this shape and size, and a second has a line."""
    X = rng.standard_normal((200, 8))
    return _observe(X, lambda rows: size * SHAPES[shape](rows[:, 0]) + 0.5 * rows[:, 1], 1.0, 2, rng)


def draw_block_of_copies(rng: Generator, count: int) -> Exposures:
    """The first two markers act. The last ``count`` differ from the first in a few rows."""
    X = rng.binomial(2, 0.3, (300, 40 + count)).astype(float)
    copies = [0, *range(40, 40 + count)]
    X[:, copies] = np.where(
        rng.random((300, count + 1)) < 0.005, X[:, copies], rng.binomial(2, 0.3, (300, 1))
    )
    return _observe(X, lambda rows: 0.8 * rows[:, 0] + 0.6 * rows[:, 1], 1.0, 2, rng)
