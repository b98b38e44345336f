"""Rows far from the fit: a real tail counts in every answer, and mistakes in none."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

from sparsegp import SparseProjectionRegressor
from sparsegp._likelihoods.gaussian.predictive import WarpedNormal
from sparsegp._likelihoods.predictive import Calibration
from sparsegp._likelihoods.tail import Tail, WithTail, mark_real
from tests.support import holds_on

FIXTURES = Path(__file__).parents[1] / "fixtures"


def trial(seed, n=200):
    """Of the treated, 15% gain about 20. Their gains come last."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"t": rng.integers(0, 2, n) * 1.0, "z": rng.normal(size=n), "idle": rng.normal(size=n)})
    gains = X.t * (rng.random(n) < 0.15) * rng.normal(20, 2, n)
    return X, 10 + X.z + rng.normal(size=n) + gains, gains


@cache
def fit():
    return SparseProjectionRegressor().fit(*trial(0)[:2])


def line(seed):
    X = (rng := np.random.default_rng(seed)).normal(size=(150, 3))
    return X, 50 + 5 * X[:, 0] + rng.normal(size=150), 50 + 5 * X[:, 0]


@pytest.mark.parametrize("adjust", [None, ["t"]])
@holds_on(4, of=5)  # Measured: 18 or 19 of 20 for each.
def test_responders_count_in_the_selection_and_the_contrast(adjust, seed):
    X, y, gains = trial(seed)
    gp, treated = SparseProjectionRegressor(adjust=adjust).fit(X, y), y[X.t > 0]
    mean, std = gp.contrast(X.assign(t=1.0), X.assign(t=0.0))
    assert gp.get_support()[:2].all() and gp.importance().at["t", "probability"] > 0.8
    assert mean == pytest.approx(gains[X.t > 0].mean(), abs=0.6)
    assert std == pytest.approx(stats.sem(treated), rel=0.3)
    if adjust:
        assert gp.coefficients().loc["t"].tolist()[:2] == pytest.approx([mean, std], rel=0.1)


def test_every_answer_has_the_tail_where_it_is_likely():
    gp, (_, _, gains), (X, y, _) = fit(), trial(0), trial(1, 4000)
    assert gp.outliers_.tolist() == np.flatnonzero(gains).tolist()
    assert "count as its tail" in gp.summary() and "robust=True" in gp.summary()
    assert gp.importance().at["t", "acts"] == "on the chance of a far value"
    queries = pd.DataFrame({"t": [0, 1, np.nan], "z": 0.0, "idle": 0.0})
    (mean, std), draws = gp.predict(queries, return_std=True), gp.sample_y(queries, 40_000)
    assert mean[0] < mean[2] < mean[1] and std[1] > 2.5 * std[0]
    np.testing.assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, std], rtol=0.05)
    np.testing.assert_allclose(gp.predict(queries, return_cov=True)[1].diagonal(), std**2)
    lower, upper = gp.predict_interval(X)
    assert ((lower <= y) & (y <= upper)).groupby(X.t).mean().between(0.92, 0.99).all()
    stated = float(gp.summary().split("(RMSE): ")[1].split(",")[0])
    assert stated == pytest.approx(np.std(trial(0)[1] - gp.predict(trial(0)[0])), rel=0.05)
    assert gp.sobol_indices().at["t", "total"] > 0.4


@holds_on(4, of=5)  # Measured: 20 of 20.
def test_a_tail_that_no_input_moves_is_predicted_as_recorded_unless_it_is_set_aside(seed):
    X, y, f = line(seed)
    y[:12] += np.linspace(40, 80, 12)
    recorded, cleaned = (SparseProjectionRegressor(robust=own).fit(X, y) for own in ("auto", True))
    mean, std = recorded.predict(X, return_std=True)
    assert recorded.get_support().tolist() == cleaned.get_support().tolist()
    assert np.std(mean - f) < 0.3 and mean.mean() == pytest.approx(y.mean(), abs=0.2)
    assert std.mean() == pytest.approx(np.std(y - f), rel=0.05)
    assert np.abs(cleaned.predict(X) - f).mean() < 0.3 and "set aside as gross errors" in cleaned.summary()


@pytest.mark.parametrize(
    ("count", "spoil"),
    [
        (2, lambda y: 7 * y),
        (12, lambda y: 10 * y),
        (8, lambda y: -1),
        (12, lambda y: 9999),
        (30, lambda y: 9999),
    ],
    ids=["typos", "decimal points", "-1", "9999", "many 9999"],
)
@holds_on(3, of=4)  # Measured: 19 or 20 of 20 for each.
def test_mistakes_and_codes_move_nothing(count, spoil, seed):
    X, y, f = line(seed)
    y[:count] = spoil(y[:count])
    gp = SparseProjectionRegressor().fit(X, y)
    mean, std = gp.predict(X, return_std=True)
    assert gp.outliers_[:count].tolist() == list(range(count)) and np.abs(mean - f).mean() < 0.3
    assert std.mean() < (1.3 if np.ptp(y[:count]) == 0 else 4)


@holds_on(3, of=5)  # Measured: 25 of 30.
def test_a_few_misplaced_values_widen_the_sd_of_a_close_fit_but_not_its_intervals(seed):
    X = (rng := np.random.default_rng(seed)).normal(size=(2200, 2))
    y = X[:, 0] + 0.01 * rng.normal(size=2200)
    y[::70] = rng.normal(size=len(y[::70]))
    gp = SparseProjectionRegressor().fit(X[:200], y[:200])
    (mean, std), (lower, upper) = gp.predict(X[200:], return_std=True), gp.predict_interval(X[200:])
    assert "set aside as gross errors" in gp.summary() and np.median(upper - lower) < 0.06
    assert 0.4 < std.mean() / np.std(y[200:] - mean) < 1.5


@pytest.mark.parametrize(
    ("errors", "n_real"),
    [([1.3, -3.2, 6.9, -13.7, 16], 5), ([1, -1.1, 1.2, 1.5, -2, 30, -40], 5), ([1, -1.1, 1.2, 1.5, 30], 0)],
)
def test_the_largest_errors_leave_a_tail_only_if_a_gap_parts_them_from_it(errors, n_real):
    is_real = mark_real(1000 + np.array(errors), np.array(errors), spread=0.1)
    assert is_real.tolist() == [i < n_real for i in range(len(errors))]


def test_a_tail_has_the_variance_of_a_new_error_given_so_few():
    errors = np.array([5.0, -9, 12, -4, 7, -11])
    new = stats.t(5, scale=errors.std(ddof=1) * (1 + 1 / 6) ** 0.5)
    assert Tail.of(np.arange(6), errors, 200).variance == pytest.approx(new.var())


def test_errors_to_both_sides_seldom_move_the_mean_and_those_to_one_side_do():
    draws = np.random.default_rng(0).normal(size=(2000, 20))
    either, one = (
        np.array([Tail.of(np.arange(20), errors, 200).mean / errors.mean() for errors in own])
        for own in (draws, abs(draws))
    )
    assert (either > 0.5).mean() < 0.007 and (one > 0.9).mean() > 0.99


def test_a_tail_of_counts_is_predicted_as_recorded():
    X, rng = line(0)[0], np.random.default_rng(1)
    y = rng.poisson(np.exp(0.5 * X[:, 0])) + (np.arange(150) < 10) * rng.integers(60, 90, 150)
    gp = SparseProjectionRegressor().fit(X, y)
    mean, std = gp.predict(X, return_std=True)
    assert gp.likelihood_ == "counts" and gp.outliers_.tolist() == list(range(10))
    assert (mean.mean(), std.mean()) == pytest.approx((y.mean(), y.std()), rel=0.05)


def test_a_tail_that_lies_near_ten_times_the_fit_is_no_slip_of_the_decimal_point():
    X, y, _ = line(0)
    y[:12] += 450
    assert SparseProjectionRegressor().fit(X, y).predict(X).mean() == pytest.approx(y.mean(), abs=0.3)


def test_a_far_row_that_keeps_recurring_is_fitted_and_a_tail_counts_by_its_share_of_all_the_rows():
    X, y, _ = line(0)
    y[:12] += np.linspace(40, 80, 12)
    rows = np.r_[:150, [0] * 3, np.arange(50, 150).repeat(3)]
    gp = SparseProjectionRegressor().fit(X[rows], y[rows])
    assert gp.outliers_[:11].tolist() == list(range(1, 12))
    assert gp.predict(X[rows]).mean() == pytest.approx(y[rows].mean(), abs=0.3)


def test_a_typo_beside_a_tail_is_no_part_of_it():
    X, y, _ = trial(0)
    y[X.t.argmin()] = 1e6
    np.testing.assert_allclose(SparseProjectionRegressor().fit(X, y).predict(X), fit().predict(X), atol=0.3)


def test_a_far_value_that_an_input_explains_is_no_code():
    X, y, _ = line(0)
    X[:, 1] = X[:, 1] > 1
    gp = SparseProjectionRegressor().fit(X, y := np.where(X[:, 1], 5000, y))
    assert not len(gp.outliers_) and gp.score(X, y) > 0.95


@pytest.mark.parametrize("rate", [0.001, 0.1, 0.4])
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_interval_is_that_of_the_mixture(rate, level):
    errors = stats.norm(12, 4).ppf((np.arange(200) + 0.5) / 200)
    zero, one = torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    usual = WarpedNormal(zero, zero, one, Calibration(), None)
    found = WithTail(usual, Tail.of(np.arange(200), errors, 1000), rate * one).interval(level)[:, 0]

    def excess(y, share):
        return (1 - rate) * stats.norm.cdf(y) + rate * stats.norm.cdf(y, 12, 4) - share

    expected = [optimize.brentq(excess, -9, 40, share) for share in ((1 - level) / 2, (1 + level) / 2)]
    np.testing.assert_allclose(found, expected, atol=0.1)


def test_a_file_of_version_4_with_a_tail_and_stored_answers_answers_as_it_did():
    expected = json.loads((FIXTURES / "version4_tail.json").read_text())
    gp, queries = SparseProjectionRegressor.load(FIXTURES / "version4_tail.sgp"), trial(1)[0][:3]
    np.testing.assert_allclose(gp.predict(queries, return_std=True), expected["moments"], rtol=1e-6)
    np.testing.assert_allclose(gp.predict_interval(queries), expected["interval"], rtol=1e-6)
    np.testing.assert_allclose(gp.importance()["probability"], expected["probability"])
    assert gp.contrast(queries.assign(idle=1), queries.assign(idle=0)).std > 0
