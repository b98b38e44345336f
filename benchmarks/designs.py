"""Small simulated problems, one for each way in which real tables differ from the paper's simulation."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.datasets import Dataset, shuffled_split

TEST_ROWS = 1000


class Draw(NamedTuple):
    """Training rows first, and the relevant columns first. ``f`` is the mean of y."""

    X: np.ndarray
    f: np.ndarray
    y: np.ndarray
    n_relevant: int


def add_noise(X: np.ndarray, f: np.ndarray, noise: float, n_relevant: int, rng: Generator) -> Draw:
    """Add normal noise whose sd is ``noise`` times that of ``f``."""
    return Draw(X, f, f + noise * f.std() * rng.standard_normal(len(f)), n_relevant)


def _dense_direction(rng: Generator) -> Draw:
    """Forty inputs of about equal weight, through a gently bent link."""
    X = rng.standard_normal((110 + TEST_ROWS, 40))
    z = X @ (rng.choice([-1, 1], 40) * rng.uniform(0.7, 1.3, 40)) / 40**0.5
    return add_noise(X, z + 0.05 * z**2, 0.05, 40, rng)


def _weak_effects(rng: Generator) -> Draw:
    """Eighteen weak linear effects among 45 inputs."""
    X = rng.uniform(-1, 1, (150 + TEST_ROWS, 45))
    return add_noise(X, X[:, :18] @ rng.choice([-1, 1], 18), 0.5, 18, rng)


def _collinear_contrast(rng: Generator) -> Draw:
    """A small peak on a sloping baseline, seen in four channels of a spectrum."""
    n = 50 + TEST_ROWS
    peak, level, slope = rng.standard_normal((3, n))
    X = level[:, None] + np.outer(slope, np.linspace(0, 0.6, 4)) + np.outer(peak, [0, 0.02, 0.02, 0])
    return add_noise(X + 0.002 * rng.standard_normal((n, 4)), peak, 0.2, 4, rng)


def _fast_curve(rng: Generator) -> Draw:
    """Eleven periods of a wave in one of two inputs."""
    X = rng.uniform(size=(100 + TEST_ROWS, 2))
    return add_noise(X, np.cos(22 * np.pi * X[:, 0] + rng.uniform(0, 6)), 0.15, 1, rng)


def _few_exact_points(rng: Generator) -> Draw:
    """Seven noiseless points on one period of a wave."""
    X = np.append(np.linspace(-1, 1, 7), rng.uniform(-1, 1, TEST_ROWS))[:, None]
    return add_noise(X, np.sin(np.pi * X[:, 0] + rng.uniform(0, 6)), 0.0, 1, rng)


def _smooth_simulator(rng: Generator) -> Draw:
    """The three-hump camel function, without noise, beside an idle input."""
    X = rng.uniform(-2.5, 2.5, (180 + TEST_ROWS, 3))
    u, v = X[:, 0], X[:, 1]
    return add_noise(X, 2 * u**2 - 1.05 * u**4 + u**6 / 6 + u * v + v**2, 0.0, 2, rng)


def _sum_of_curves(rng: Generator) -> Draw:
    """A wave of its own in each of nine inputs, among 28."""
    X = rng.uniform(size=(200 + TEST_ROWS, 28))
    waves = np.cos(X[:, :9] * rng.uniform(4, 13, 9) + rng.uniform(0, 6, 9))
    return add_noise(X, waves.sum(axis=1), 0.14, 9, rng)


def _inputs_over_decades(rng: Generator) -> Draw:
    """Log-normal inputs that act through their logarithms, two of them in a product."""
    logs = rng.standard_normal((200 + TEST_ROWS, 12))
    f = np.tanh(logs[:, 0]) + 0.7 * logs[:, 1] + 0.3 * logs[:, 1] * logs[:, 2] + 0.4 * logs[:, 2]
    return add_noise(10**logs, f, 0.15, 3, rng)


def _three_curves(rng: Generator) -> Draw:
    X = rng.uniform(-1, 1, (200 + TEST_ROWS, 12))
    return add_noise(X, 8 + np.cos(3 * X[:, 0]) + 0.6 * X[:, 1] + 0.5 * np.abs(X[:, 2]), 0.12, 3, rng)


def _misplaced_decimal(rng: Generator) -> Draw:
    """One y is ten times too large."""
    draw = _three_curves(rng)
    draw.y[rng.integers(200)] *= 10
    return draw


def _gross_errors(rng: Generator) -> Draw:
    """One row in twenty has an error of many standard deviations."""
    draw = _three_curves(rng)
    rows = rng.choice(len(draw.y), len(draw.y) // 20, replace=False)
    draw.y[rows] += 7 * rng.standard_normal(len(rows))
    return draw


def _skewed_target(rng: Generator) -> Draw:
    """A log-normal response to a size that five log-normal inputs measure."""
    size = rng.standard_normal(150 + TEST_ROWS)
    X = np.exp(size[:, None] + 0.35 * rng.standard_normal((len(size), 5)))
    y = np.exp(0.9 * size + 0.3 * rng.standard_normal(len(size)))
    return Draw(X, np.exp(0.9 * size + 0.3**2 / 2), y, 5)


def _repeated_readings(rng: Generator) -> Draw:
    """Four readings of each of 36 specimens, whose own errors far exceed a reading's."""
    specimens = add_noise(
        X := rng.standard_normal((36 + TEST_ROWS, 7)), X[:, 0] + np.tanh(X[:, 1]), 0.25, 2, rng
    )
    rows = np.append(np.arange(36).repeat(4), np.arange(36, len(X)))
    return Draw(X[rows], specimens.f[rows], specimens.y[rows] + 0.03 * rng.standard_normal(len(rows)), 2)


def _unrelated_drifts(rng: Generator) -> Draw:
    """The inputs and y are independent random walks."""
    y, *inputs = rng.standard_normal((9, 250 + TEST_ROWS)).cumsum(axis=1)
    return Draw(np.column_stack(inputs), y, y, 0)


def _cauchy_noise(rng: Generator) -> Draw:
    """Noise with no variance, whose largest errors a rough kernel would interpolate."""
    draw = _three_curves(rng)
    return draw._replace(y=draw.f + 0.1 * rng.standard_cauchy(len(draw.f)))


def _many_typos(rng: Generator) -> Draw:
    """One training y in ten is ten times too large. Three of them lie side by side."""
    X = rng.uniform(-1, 1, (150 + TEST_ROWS, 4))
    X[[10, 20]] = X[0] + 0.03 * rng.standard_normal((2, 4))
    draw = add_noise(X, 8 + np.cos(3 * X[:, 0]) + X[:, 1], 0.1, 2, rng)
    draw.y[:150:10] *= 10
    return draw


def _odd_patients(rng: Generator) -> Draw:
    """Readings of thirty patients. Four have few readings, and levels unlike those of others of their age."""
    odd_ages, odd_levels = [0.11, 0.31, 0.51, 0.71], [2, -2, 2, -2]
    patients = np.arange(30).repeat([6] * 26 + [2] * 4)
    patients = np.append(patients, rng.choice(patients, TEST_ROWS))
    ages, levels = np.append(np.arange(26) / 30, odd_ages), np.append(np.zeros(26), odd_levels)
    X = np.column_stack([ages[patients], rng.uniform(size=(len(patients), 2))])
    return add_noise(X, (np.sin(6 * ages) + levels)[patients] + 0.3 * X[:, 1], 0.04, 2, rng)


def _prices_that_level_off(rng: Generator) -> Draw:
    """A log-normal price that grows with size, and levels off for a few new rows far larger than the rest."""
    X = rng.standard_normal((150 + TEST_ROWS, 6))
    X[-TEST_ROWS::200, :3] = 4
    f = np.exp(0.4 * X[:, :3].sum(axis=1).clip(max=5))
    return Draw(X, f * np.exp(0.2**2 / 2), f * np.exp(0.2 * rng.standard_normal(len(f))), 3)


_GENERATORS = (
    _dense_direction, _weak_effects, _collinear_contrast, _fast_curve, _few_exact_points, _smooth_simulator,
    _sum_of_curves, _inputs_over_decades, _misplaced_decimal, _gross_errors, _skewed_target,
    _repeated_readings, _unrelated_drifts, _cauchy_noise, _many_typos, _odd_patients, _prices_that_level_off,
)  # fmt: skip
DESIGNS: dict[str, Callable[[Generator], Draw]] = {draw.__name__[1:]: draw for draw in _GENERATORS}


def design(name: str, seed: int) -> Dataset:
    """One draw with shuffled columns and 1,000 test rows, whose true mean is known."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(name)])
    return split_draw(DESIGNS[name](rng), rng)


def split_draw(draw: Draw, rng: Generator) -> Dataset:
    """Shuffle the columns, and hold out the last `TEST_ROWS` rows with their true mean."""
    X, f, y, n_relevant = draw
    data = shuffled_split(X, y, len(X) - TEST_ROWS, n_relevant, rng)
    return replace(data, f_test=f[-TEST_ROWS:])
