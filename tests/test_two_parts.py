"""A y that is often exactly zero."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit

from sparsegp import SparseProjectionRegressor
from sparsegp._likelihoods.gate import WithZeros
from sparsegp._likelihoods.gaussian.predictive import WarpedNormal
from sparsegp._likelihoods.predictive import Calibration
from sparsegp.report import render_report
from tests.support import holds_on

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")
FIXTURES = Path(__file__).parent / "fixtures"


def draw(seed, kind, n=200):
    """The first input sets the amount and the second its chance. Also returns the mean."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    size, chance = np.exp(2 + 0.5 * X[:, 0]), expit(-1.5 * X[:, 1])
    amounts = rng.poisson(size) if kind == "counts" else size * rng.gamma(5, 0.2, n)
    return X, amounts * (rng.random(n) < chance), size * chance


@pytest.fixture(scope="module", params=["counts", "amounts"])
def fitted(request):
    return SparseProjectionRegressor(likelihood="two-part").fit(*draw(0, request.param)[:2]), request.param


@pytest.mark.parametrize("kind", ["counts", "amounts"])
@holds_on(3, of=4)
def test_it_is_chosen_and_predicts_better_than_the_gaussian(kind, seed):
    X, y, mean = draw(seed, kind, 1200)
    gp, plain = (
        SparseProjectionRegressor(likelihood=own).fit(X[:200], y[:200]) for own in ("auto", "gaussian")
    )
    assert gp.likelihood_ == "two-part" and gp.get_support(indices=True).tolist() == [0, 1]
    assert np.std(gp.predict(X) - mean) < np.std(plain.predict(X) - mean)
    assert np.mean(((y - gp.predict(X)) / gp.predict(X, return_std=True)[1]) ** 2) == pytest.approx(
        1, abs=0.4
    )


@holds_on(3, of=4)
def test_plain_counts_with_many_zeros_stay_counts(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 3))
    assert SparseProjectionRegressor().fit(X, rng.poisson(np.exp(0.3 + X[:, 0]))).likelihood_ == "counts"


@holds_on(3, of=4)
def test_auto_keeps_the_gaussians_accuracy_where_a_few_cells_are_huge(seed):
    rng = np.random.default_rng(seed)
    X = np.stack(np.meshgrid(range(4), range(4), range(25)), axis=-1).reshape(-1, 3).astype(float)
    is_huge, is_busy = (X[:, :2] == 2).all(axis=1), X[:, 0] == X[:, 1]
    y = np.where(
        is_huge, 1e4 * rng.gamma(20, 0.05, 400), np.exp(3 + 3 * is_busy + 1.5 * rng.normal(size=400))
    )
    y, rows = y.round() * (is_huge | (rng.random(400) < 0.5)), rng.permutation(400)
    fits = (
        SparseProjectionRegressor(likelihood=own).fit(X[rows[:250]], y[rows[:250]])
        for own in ("auto", "gaussian")
    )
    auto, plain = (np.linalg.norm((gp.predict(X) - y)[rows[250:]]) for gp in fits)
    assert auto < 1.2 * plain


def test_the_chance_follows_the_amount_where_no_one_input_tells_it():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, size=(300, 2))
    f = X[:, 0] * X[:, 1]
    y = np.exp(f + 0.2 * rng.normal(size=300)) * (rng.random(300) < expit(1 + 2 * f))
    gp = SparseProjectionRegressor(likelihood="two-part").fit(X, y)
    shares = (gp.sample_y([[1, 1], [1, -1]], 2000) > 0).mean(axis=1)
    np.testing.assert_allclose(shares, expit([3, -1]), atol=0.12)


def test_the_mixture_against_scipy():
    mean, chances = torch.full((3,), 10.0, dtype=torch.float64), torch.tensor([0.01, 0.5, 0.99]).double()
    new = WithZeros(WarpedNormal(mean, 0 * mean, 1 + 0 * mean, Calibration(), None), chances, 100)
    p = chances.numpy()
    np.testing.assert_allclose(new.moments(), [10 * p, np.sqrt(101 * p - 100 * p**2)])
    ends = np.nan_to_num(stats.norm(10).ppf(1 - np.array([[0.95], [0.05]]) / p))
    np.testing.assert_allclose(new.interval(0.9), ends, atol=0.1)


def test_samples_intervals_and_the_covariance_agree(fitted):
    gp, kind = fitted
    X, y, _ = draw(1, kind, 1500)
    lower, upper = gp.predict_interval(X, 0.9)
    assert lower.min() == 0 and 0.88 < np.mean((lower <= y) & (y <= upper)) < 0.98
    draws, (mean, covariance) = gp.sample_y(X[:5], 6000), gp.predict(X[:5], return_cov=True)
    assert draws.min() == 0 and (draws == draws.round()).all() == (kind == "counts")
    np.testing.assert_allclose(draws.mean(axis=1), mean, rtol=0.15)
    np.testing.assert_allclose(draws.std(axis=1), np.sqrt(covariance.diagonal()), rtol=0.15)


def test_every_answer_counts_the_chance(fitted):
    gp, kind = fitted
    X, y, _ = draw(0, kind)
    table = gp.importance()
    assert table.at["x1", "acts"] == "on the chance of a zero" and table.at["x1", "probability"] > 0.99
    assert gp.sobol_indices().at["x1", "total"] > 0.3 and (gp.predict_gradient(X)[:, 1] <= 0).all()
    mean, std = gp.contrast([[0, -1, 0, 0]], [[0, 1, 0, 0]])
    assert abs(mean - np.exp(2) * (expit(1.5) - expit(-1.5))) < 3 * std < 4
    assert "two-part likelihood" in render_report(gp, X, y, target="y")


def test_a_covariate_of_the_chance_has_its_mean_slope():
    X, y, mean = draw(0, "counts", 400)
    slope = SparseProjectionRegressor(adjust=[1]).fit(X, y).coefficients().loc["x1"]
    assert slope["estimate"] == pytest.approx(np.polyfit(X[:, 1], mean, 1)[0], rel=0.3) and slope["upper"] < 0


def test_it_is_saved(fitted, tmp_path):
    gp, X = fitted[0], draw(1, fitted[1], 9)[0]
    gp.save(tmp_path / "m")
    loaded = SparseProjectionRegressor.load(tmp_path / "m")
    np.testing.assert_allclose(loaded.predict_interval(X), gp.predict_interval(X))
    assert loaded.summary() == gp.summary()


def test_a_saved_file_opens():
    expected = json.loads((FIXTURES / "version4_two_parts.json").read_text())
    gp = SparseProjectionRegressor.load(FIXTURES / "version4_two_parts.sgp")
    np.testing.assert_allclose(
        gp.predict(expected["queries"], return_std=True), expected["moments"], rtol=1e-6
    )


@pytest.mark.parametrize(("shift", "message"), [(-1, "numbers from 0, and y holds -1"), (1, "5 rows at 0")])
def test_a_y_that_does_not_suit_is_refused(shift, message):
    X, y, _ = draw(0, "counts")
    with pytest.raises(ValueError, match=message):
        SparseProjectionRegressor(likelihood="two-part").fit(X, y + shift)
