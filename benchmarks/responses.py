"""Kinds of response that a Gaussian likelihood suits badly, and the symptom by which some of them fail."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.linalg import circulant
from scipy.special import ndtr

from benchmarks.datasets import Dataset
from benchmarks.designs import TEST_ROWS, Draw, add_noise, split_draw


def _draw_screening(rng: Generator) -> Draw:
    """Draw Plackett and Burman's twelve runs of eleven factors, three of which have large effects."""
    squares = np.arange(11) ** 2 % 11  # Paley's construction.
    runs = np.vstack([circulant(np.where(np.isin(np.arange(11), squares), 1.0, -1.0)), np.full(11, -1.0)])
    X = np.vstack([rng.permutation(runs)[:, rng.permutation(11)], rng.choice([-1.0, 1.0], (TEST_ROWS, 11))])
    f = 20 + X[:, :3] @ (rng.choice([-1, 1], 3) * [2.4, 2.0, 1.6])
    return Draw(X, f, f + 0.5 * rng.standard_normal(len(f)), 3)


def _draw_mostly_zeros(rng: Generator) -> Draw:
    """Draw amounts that are zero in four rows of five, and that ignore the inputs."""
    X = rng.uniform(size=(220 + TEST_ROWS, 7))
    y = rng.binomial(1, 0.2, len(X)) * rng.gamma(4, 5, len(X))
    return Draw(X, np.full(len(X), 0.2 * 4 * 5), y, 0)


def _draw_two_classes(rng: Generator) -> Draw:
    """Draw balanced classes, as 0 and 1, from a steep probit in one of seven inputs."""
    X = rng.uniform(-1, 1, (160 + TEST_ROWS, 7))
    chance = ndtr(5 * X[:, 0])
    return Draw(X, chance, rng.binomial(1, chance).astype(float), 1)


def _draw_counts(rng: Generator) -> Draw:
    """Draw Poisson counts with a mean near 1, whose rate follows one of seven inputs."""
    X = rng.standard_normal((160 + TEST_ROWS, 7))
    rate = 0.7 * 2.2 ** X[:, 0]
    return Draw(X, rate, rng.poisson(rate).astype(float), 1)


def _draw_wide_trend(rng: Generator) -> Draw:
    """Draw 75 rows of 450 inputs that share eight factors. The response is the sum of 60 of them."""
    n = 75 + TEST_ROWS
    X = rng.standard_normal((n, 450)) + rng.standard_normal((n, 8)) @ rng.normal(0, 1 / 3, (8, 450))
    return add_noise(X, X[:, :60].sum(axis=1), 0.5, 60, rng)


def _draw_corner_jump(rng: Generator) -> Draw:
    """Draw a gentle curve in one input, and a large step where a second is low and a third is high."""
    X = rng.uniform(-1, 1, (160 + TEST_ROWS, 7))
    return add_noise(X, np.cos(1.5 * X[:, 0]) + 4.0 * ((X[:, 1] < -0.45) & (X[:, 2] > 0.45)), 0.04, 3, rng)


def _draw_uneven_noise(rng: Generator) -> Draw:
    """Draw noise whose sd grows thirtyfold along one input. The test rows run from quiet to noisy."""
    X = rng.uniform(size=(220 + TEST_ROWS, 7))
    X[220:] = X[220:][X[220:, 0].argsort()]
    f = np.cos(7 * X[:, 0]) + 1.2 * X[:, 1]
    return Draw(X, f, f + 0.03 * 30 ** X[:, 0] * rng.standard_normal(len(f)), 2)


def _draw_morris_runs(rng: Generator) -> Draw:
    """Draw Morris's one-at-a-time paths on four levels through a noiseless simulator, so many outputs tie."""
    n_paths, n_inputs = 10, 11
    starts = rng.integers(4, size=(n_paths, 1, n_inputs))
    turns = rng.permuted(np.tile(np.arange(n_inputs), (n_paths, 1, 1)), axis=2)
    has_moved = turns < np.arange(n_inputs + 1)[:, None]
    levels = ((starts + 2 * has_moved) % 4).reshape(-1, n_inputs)
    X = np.vstack([levels / 3, rng.uniform(size=(TEST_ROWS, n_inputs))])
    x = X.T
    return add_noise(X, 8 * x[0] * x[1] + 6 * x[2] ** 2 + 3 * x[3] + 2 ** (1 + x[4]), 0.0, 5, rng)


SIMULATED: dict[str, Callable[[Generator], Draw]] = {
    "plackett_burman": _draw_screening,
    "mostly_zero_noise": _draw_mostly_zeros,
    "zero_or_one": _draw_two_classes,
    "small_counts": _draw_counts,
    "wide_table_error": _draw_wide_trend,
    "jump_in_a_corner": _draw_corner_jump,
    "uneven_noise": _draw_uneven_noise,
    "morris_runs": _draw_morris_runs,
}
CORROSION = "corrosion_gaps"


def draw_response(name: str, seed: int) -> Dataset:
    """Draw one of the `SIMULATED` kinds, with shuffled columns and test rows whose true mean is known."""
    rng = np.random.default_rng([seed, *name.encode()])
    return split_draw(SIMULATED[name](rng), rng)


def split_corrosion(data_dir: Path, seed: int) -> Dataset:
    """Hold out a third of the corrosion table, as frames with all their text and gaps."""
    table = pd.read_csv(data_dir / "as-published" / "corrosion.csv", index_col=0)
    X, y = table.iloc[:, :-1], table.iloc[:, -1].to_numpy(float)
    test, train = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 3])
    return Dataset(X.iloc[train], y[train], X.iloc[test], y[test], np.zeros(X.shape[1], bool), names=list(X))


def _measure_negative_intervals(model: Any, data: Dataset) -> float:
    return float(np.mean(model.predict_interval(data.X_test, level=0.95)[0] < 0))


def _measure_noisy_coverage(model: Any, data: Dataset) -> float:
    noisiest = slice(-len(data.y_test) // 5, None)
    lower, upper = model.predict_interval(data.X_test[noisiest], level=0.95)
    return float(np.mean((lower <= data.y_test[noisiest]) & (data.y_test[noisiest] <= upper)))


def find_selected_gaps(model: Any, data: Dataset) -> np.ndarray:
    """Mark the test rows that have a gap in a selected input."""
    return pd.DataFrame(data.X_test).loc[:, model.get_support()].isna().any(axis=1).to_numpy()


def _measure_level_at_gaps(model: Any, data: Dataset) -> float:
    has_gap = find_selected_gaps(model, data)
    if not has_gap.any():
        return np.nan
    return float(model.predict(data.X_test[has_gap]).mean() / data.y_test[has_gap].mean())


class Symptom(NamedTuple):
    """A figure that shows a kind's fault where the scorecard's common ones do not."""

    words: str
    ideal: float
    measure: Callable[[Any, Dataset], float]


SYMPTOMS = {
    "small_counts": Symptom("Share of 95% intervals that go below 0", 0, _measure_negative_intervals),
    "uneven_noise": Symptom("Coverage in the noisiest fifth of the rows", 0.95, _measure_noisy_coverage),
    CORROSION: Symptom(
        "Mean prediction over mean y, in rows with a gap in a selected input", 1, _measure_level_at_gaps
    ),
}


def measure_symptom(name: str, model: Any, data: Dataset) -> float:
    """Measure the symptom of one of the kinds in `SYMPTOMS`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A few test rows are far away, or have new levels.
        return SYMPTOMS[name].measure(model, data)
