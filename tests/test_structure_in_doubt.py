"""Predictions allow for what no training row shows: an edge's place, a pile's strays and the far side."""

import re

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.responses import draw_response
from sparsegp import SparseProjectionRegressor
from sparsegp._files.archive import read_archive, write_archive
from sparsegp._likelihoods.gaussian.predictive import WarpedNormal
from sparsegp._likelihoods.predictive import Calibration
from tests.support import holds_on

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def fit_and_test(seed, make, n_inputs=3):
    """The model, and on new rows its errors and its standard deviations."""
    rng = np.random.default_rng(seed)
    y = make(X := rng.uniform(size=(3150, n_inputs)), rng)
    gp = SparseProjectionRegressor().fit(X[:150], y[:150])
    mean, std = gp.predict(X[150:], return_std=True)
    return gp, y[150:] - mean, std


@pytest.mark.parametrize("region", [lambda X: X[:, 0] > 0.5, lambda X: (X[:, 0] > 0.5) & (X[:, 2] < 0.6)])
@holds_on(3, of=4)
def test_the_error_and_the_sd_allow_for_an_edges_place(region, seed):
    gp, errors, std = fit_and_test(
        seed, lambda X, rng: 5 * region(X) + X[:, 1] + 0.05 * rng.normal(size=len(X))
    )
    stated = float(re.search(r"\(RMSE\): ([\d.]+)", gp.summary())[1])
    assert 0.5 < stated / errors.std() < 2 and np.mean(abs(errors) > 10 * std) < 0.002
    assert np.median(std) < 0.07


def test_a_jump_between_two_settings_adds_no_error():
    X = np.c_[np.arange(120) % 12, np.random.default_rng(0).normal(size=120)]
    gp = SparseProjectionRegressor().fit(X, 5 * (X[:, 0] > 5) + 0.05 * np.cos(np.arange(120) ** 2))
    assert float(re.search(r"\(RMSE\): ([\d.]+)", gp.summary())[1]) < 0.06


@holds_on(3, of=4)
def test_a_pile_is_never_certain_but_its_intervals_stay_sharp(seed, tmp_path):
    def make(X, rng):
        return np.maximum(0, 6 * X[:, 0] + 3 * X[:, 1] - 4.5 + 0.3 * rng.standard_t(3, size=len(X)))

    gp, errors, std = fit_and_test(seed, make)
    assert gp.likelihood_ == "bounded" and std.min() > 0.01 and np.mean(abs(errors) > 10 * std) < 0.002
    np.testing.assert_allclose(gp.predict_interval([[0.02, 0.02, 0.5]]), 0, atol=1e-9)

    gp.save(path := tmp_path / "model.sgp")
    header, tensors = read_archive(path, "model", 4)
    del header["spread"]["worst_error"]  # As in format 3, whose fixture has no row deep in its pile.
    write_archive(path, "model", 4, header, tensors)
    assert gp.load(path).predict([[0.02, 0.02, 0.5]], return_std=True)[1] > 0.005


@holds_on(3, of=5)  # Measured: 17 of 20.
def test_grades_with_little_noise_are_ordinal_and_their_cuts_are_in_doubt(seed):
    gp, errors, std = fit_and_test(seed, lambda X, rng: np.round(2 * X[:, 0] + X[:, 1]))
    assert gp.likelihood_ == "ordinal" and gp.noise_std_ > errors.std() / 4
    assert np.mean(abs(errors) > 10 * std) < 0.002


def test_a_lucky_fit_of_twelve_runs_allows_for_the_noise_of_its_rivals():
    errors = []
    for data in (draw_response("plackett_burman", seed) for seed in range(16)):
        mean, std = SparseProjectionRegressor().fit(data.X, data.y).predict(data.X_test, return_std=True)
        errors.append(abs(data.y_test - mean) / std)
    errors = np.array(errors)  # Two of the first eight overfit. Without rivals, 2.4% of their rows are far.
    assert np.mean(errors[:8] > 10) < 0.002 and np.mean(errors < 1.96) > 0.9 and np.median(errors) > 0.25


@pytest.mark.parametrize("n_rows", [12, 20])
def test_unlikely_rivals_leave_a_few_noiseless_runs_their_sharp_intervals(n_rows):
    stds = []
    for seed in range(6):
        X = np.random.default_rng(seed).uniform(size=(n_rows + 300, 2))
        y = np.sin(3 * X[:, 0]) + X[:, 1] ** 2
        gp = SparseProjectionRegressor().fit(X[:n_rows], y[:n_rows])
        (mean, std), (lower, upper) = gp.predict(X[n_rows:], return_std=True), gp.predict_interval(X[n_rows:])
        error = np.sqrt(np.mean((y[n_rows:] - mean) ** 2))
        assert np.median(upper - lower) / 3.92 < 3 * error < (0.03 if n_rows == 20 else 0.3)
        stds.append(np.median(std) / error)
    assert np.median(stds) < 2


def test_intervals_and_samples_follow_the_mixture_of_the_rivals():
    chances, variances = np.array([0.89, 0.1, 0.01]), np.array([2.0, 8.0, 402.0])
    one, calibration = torch.ones(1).double(), Calibration(noisier=[[0.1, 6.0], [0.01, 400.0]])
    new = WarpedNormal(0 * one, one, one, calibration, None)
    draws = new.sample(
        torch.tensor(np.random.default_rng(0).normal(size=(200_000, 1))), np.random.RandomState(0)
    )
    assert [float(new.moments()[1]) ** 2, float(draws.var())] == pytest.approx(
        [chances @ variances] * 2, rel=0.1
    )
    for level in (0.5, 0.95, 0.999):
        lower, upper = new.interval(level)[:, 0].tolist()
        assert chances @ np.diff(stats.norm.cdf([[lower], [upper]], scale=variances**0.5), axis=0)[
            0
        ] == pytest.approx(level)
        assert float((abs(draws) < upper).double().mean()) == pytest.approx(level, abs=0.003)


@pytest.mark.parametrize("curve", [lambda x: x / (1 + x), lambda x: np.tanh(x / 3)])
@holds_on(3, of=4)
def test_a_curve_that_has_levelled_off_stays_level(curve, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, size=(100, 3))
    gp = SparseProjectionRegressor().fit(X, 100 * curve(X[:, 0]) + 2 * rng.normal(size=100))
    np.testing.assert_allclose(gp.predict([[20, 5, 5], [50, 5, 5]]), 100 * curve(np.r_[20, 50]), atol=25)


def test_where_a_line_is_held_its_interval_reaches_the_line():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(100, 2))
    gp = SparseProjectionRegressor().fit(X, 4 + 2 * X[:, 0] + 0.1 * rng.normal(size=100))
    lower, upper = gp.predict_interval([[2, 0.5], [5, 0.5], [50, 0.5]])
    assert (lower < [8, 14, 104]).all() and (upper > [8, 14, 104]).all() and upper[0] - lower[0] < 0.6
