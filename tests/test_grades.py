"""Ordered grades, as numbers and as labels."""

import json
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp.cli import main
from sparsegp.validation import holdout_score
from tests.internals import without_selection_doubt
from tests.support import finite_differences, holds_on

NAMES = ["none", "mild", "bad", "awful"]


def draw(seed, n=200):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    return X, np.digitize(X[:, 0] - 0.6 * X[:, 1] + rng.normal(size=n), [-1, 0.2, 1.2])


def as_labels(codes):
    return pd.Categorical.from_codes(codes, NAMES, ordered=True)


@cache
def fit(seed):
    X, codes = draw(seed)
    return SparseProjectionClassifier().fit(X, as_labels(codes))


@holds_on(3, of=4)  # Measured: 18 of 20.
def test_a_linear_case_agrees_with_statsmodels(seed):
    (X, codes), gp = draw(seed), fit(seed)
    reference = OrderedModel(codes, X[:, :2]).fit(method="bfgs", disp=False)
    assert gp.classes_.tolist() == NAMES and gp.get_support(indices=True).tolist() == [0, 1]
    np.testing.assert_allclose(gp.coefficients()["estimate"], reference.params[:2], atol=0.08)
    assert (
        abs(gp.predict_proba(X) - reference.predict(X[:, :2])).mean() < 0.03
    )  # The broad GP bends it a little.


@holds_on(2, of=3)  # Measured: 20 of 20.
def test_recoding_a_score_changes_nothing_and_nothing_leaves_the_scale(seed):
    X, y = draw(seed, n=150)
    first, second = (SparseProjectionRegressor().fit(X, y + shift) for shift in (0, 1))
    assert first.likelihood_ == second.likelihood_ == "ordinal"
    np.testing.assert_allclose(first.predict(X) + 1, second.predict(X))
    with pytest.warns(UserWarning, match="far outside"):
        assert set(np.ravel(first.predict_interval(5 * X))) == {0, 1, 2, 3}


@holds_on(3, of=5)  # Measured: 17 of 20.
def test_the_cuts_follow_the_fit_where_u_is_far_from_normal(seed):
    rng = np.random.default_rng(seed)
    X, cuts = rng.normal(size=(3300, 2)), np.array([-np.inf, 0, 1, 2.5, 6, np.inf])
    f = 1.5 * np.exp(X[:, 0])
    codes = np.digitize(f + rng.normal(size=3300), cuts[1:-1])
    gp = SparseProjectionClassifier().fit(X[:300], pd.Categorical(codes[:300], ordered=True))
    truth = np.diff(stats.norm.cdf(cuts - f[:, None]))
    assert np.log((truth / gp.predict_proba(X))[np.arange(3300), codes])[300:].mean() < 0.035


def test_fine_grades_without_noise_are_predicted_sharply():
    X = np.random.default_rng(0).normal(size=(2300, 4))
    f = X[:, 0] + np.sin(X[:, 1])
    codes = np.digitize(f, np.quantile(f[:300], np.arange(1, 20) / 20))
    gp = SparseProjectionClassifier().fit(X[:300], pd.Categorical(codes[:300], ordered=True))
    log_loss = -np.log(gp.predict_proba(X)[np.arange(2300), codes])[300:].mean()
    assert log_loss < 0.18  # On eight seeds it is 0.10 to 0.16, and 0.20 or more with a noise of 1e-3.


def test_gradients_and_contrasts_are_those_of_the_probabilities():
    gp, X = fit(10), draw(0)[0][:4]
    expected = finite_differences(lambda row: gp.predict_proba(row[None])[0], X[0])
    np.testing.assert_allclose(gp.predict_gradient(X)[0], expected.T, atol=1e-5)
    raised = X + np.eye(4)[0]
    mean, std = gp.contrast(raised, X)
    assert (abs(mean - (gp.predict_proba(raised) - gp.predict_proba(X)).mean(axis=0)) < 2 * std).all()
    with without_selection_doubt():
        own = gp.contrast(raised, X).mean
    np.testing.assert_allclose(own, (gp.predict_proba(raised) - gp.predict_proba(X)).mean(axis=0))
    spread = np.std([fit(seed).contrast(raised, X).mean for seed in range(10, 15)], axis=0, ddof=1)
    assert mean[0] < 0 < mean[-1] and 0.4 < std.mean() / spread.mean() < 2.5


def test_the_order_survives_polars_a_file_and_a_holdout(tmp_path):
    X, codes = draw(10)
    enum = pl.Series(np.array(NAMES)[codes], dtype=pl.Enum([*NAMES, "unused"]))
    SparseProjectionClassifier().fit(X, enum).save(tmp_path / "m")
    loaded = SparseProjectionClassifier.load(tmp_path / "m")
    assert loaded.classes_.tolist() == NAMES and loaded.summary() == fit(10).summary()
    np.testing.assert_allclose(loaded.predict_proba(X), fit(10).predict_proba(X))
    score = holdout_score(SparseProjectionClassifier(), X, pd.Series(as_labels(codes)), random_state=0)
    assert score.estimator.classes_.tolist() == NAMES and score.log_loss < score.baseline_log_loss


def test_of_two_ordered_labels_the_later_is_the_positive_one():
    X, codes = draw(0, n=80)
    gp = SparseProjectionClassifier().fit(X, as_labels(3 * (codes > 1)))
    assert gp.classes_.tolist() == ["none", "awful"] and gp.contrast(np.eye(4)[:1], np.zeros((1, 4))).mean > 0


@holds_on(2, of=2)  # Measured: 10 of 10.
def test_a_step_that_is_sharper_than_the_others_is_allowed_for(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3300, 1))
    codes = (x[:, 0] + 0.3 * rng.normal(size=3300) > 0) * rng.integers(1, 4, 3300)
    gp = SparseProjectionClassifier().fit(x[:300], as_labels(codes[:300]))
    losses = []
    for _ in range(2):
        losses.append(-np.log(gp.predict_proba(x)[np.arange(3300), codes][300:]).mean())
        gp._solution.likelihood.calibration.leanings.clear()
    assert np.log(3) / 2 < losses[0] < losses[1] - 0.01


def test_weights_count_rows():
    X, codes = draw(0, n=120)
    weights = 1 + 2 * (codes == 1)
    gp = SparseProjectionClassifier().fit(X, as_labels(codes), weights)
    shares = np.bincount(codes, weights) / weights.sum()
    np.testing.assert_allclose(np.average(gp.predict_proba(X), axis=0, weights=weights), shares, atol=0.02)


def test_the_command_takes_the_grades_in_their_order(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, codes = draw(0, n=100)
    pd.DataFrame(X, columns=list("abcd")).assign(y=as_labels(codes)).to_csv("t.csv", index=False)
    fit_on = ["fit", "t.csv", "--target", "y", "--grades"]
    assert main([*fit_on, ", ".join(NAMES), "--json", "--out", "m", "--report", "r.html"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["classes"] == NAMES and found["likelihood"] == "ranks" and "a" in found["selected"]
    assert main(["predict", "m", "t.csv"]) == 0
    assert capsys.readouterr().out.startswith("class,p_none,p_mild,p_bad,p_awful,far")
    assert main([*fit_on, "none,mild,bad"]) == 1
    assert "holds 'awful', which --grades does not name" in capsys.readouterr().err
