"""A y from 0 to 1, under whichever likelihood the evidence chooses."""

import numpy as np
import pytest
from scipy.special import expit

from sparsegp import SparseProjectionRegressor

PROPORTIONS = {
    "near a half": lambda f, rng: rng.beta(8 * expit(f / 2), 8 * expit(-f / 2)),
    "share of trials": lambda f, rng: rng.binomial(40, expit(1.5 * f)) / 40,
    "even noise": lambda f, rng: np.clip(0.5 + 0.3 * f + 0.07 * rng.normal(size=len(f)), 0.001, 0.999),
}


def draw(name, seed, n):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.5, 1.5, (n, 4))
    return X, PROPORTIONS[name](1.2 * np.sin(1.5 * X[:, 0]), rng)


@pytest.mark.parametrize("name", PROPORTIONS)
def test_intervals_and_samples_keep_to_the_range_and_still_cover(name, tmp_path):
    (X, y), covered = draw(name, 99, 500), []
    fits = [SparseProjectionRegressor().fit(*draw(name, seed, 60)) for seed in range(200, 206)]
    assert "gaussian" in [gp.likelihood_ for gp in fits]
    for gp in fits:
        lower, upper = gp.predict_interval(X)
        values = np.r_[lower, upper, gp.sample_y(X[:50], 100).ravel()]
        assert values.min() >= 0 and values.max() <= 1
        covered.append(np.mean((lower <= y) & (y <= upper)))
        gp.save(tmp_path / "model.sgp")
        loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
        np.testing.assert_allclose(loaded.predict_interval(X), [lower, upper], atol=1e-9)
    assert np.mean(covered) > 0.92


def test_a_named_gaussian_and_a_y_rescaled_by_its_extremes_are_not_cut_off():
    X, y = draw("even noise", 0, 60)
    for likelihood, values in (("gaussian", y), ("auto", (y - y.min()) / np.ptp(y))):
        gp = SparseProjectionRegressor(likelihood=likelihood).fit(X, values)
        assert abs(np.subtract(gp.predict_interval(X, 0.999), 0.5)).max() > 0.5


def test_a_trend_that_leaves_the_range_keeps_its_interval():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(60, 2))
    gp = SparseProjectionRegressor().fit(X, 0.5 + 0.4 * X[:, 0] + 0.01 * rng.normal(size=60))
    with pytest.warns(UserWarning, match="far outside"):
        (lower,), (upper,) = gp.predict_interval([[2.0, 0.5]])
    assert 1 < lower < 1.3 < upper
