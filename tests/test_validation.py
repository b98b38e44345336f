import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from sklearn.linear_model import BayesianRidge
from sklearn.metrics import mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sparsegp.validation import holdout_score, predictive_scores

rng = np.random.default_rng(0)
X = rng.normal(size=(50, 3))
y = X[:, 0] + 0.1 * rng.normal(size=50)


def test_scores_equal_scipy_and_scikit_learn():
    mean, std = X[:, 0], np.linspace(0.02, 0.2, 50)
    low, high = stats.norm.interval(0.95, mean, std)
    assert predictive_scores(y[:, None], mean, std) == pytest.approx(
        (
            mean_squared_error(y, mean),
            -stats.norm.logpdf(y, mean, std).mean(),
            np.mean((low < y) & (y < high)),
        )
    )


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, pl.DataFrame, torch.tensor, np.ndarray.tolist])
def test_the_clone_sees_only_the_other_rows(wrap):
    class AnyInput(BayesianRidge):
        def fit(self, X, y):
            return super().fit(np.asarray(X), y)

        def predict(self, X, return_std=False):
            return super().predict(np.asarray(X), return_std)

    estimator = AnyInput()
    score = holdout_score(estimator, wrap(X), y, random_state=1)
    train = np.setdiff1d(np.arange(50), score.test_rows)
    expected = BayesianRidge().fit(X[train], y[train]).predict(X[score.test_rows])
    assert len(score.test_rows) == 10
    assert score.mse == pytest.approx(mean_squared_error(y[score.test_rows], expected))
    assert not hasattr(estimator, "coef_")


def test_the_seed_decides_the_split():
    first, again, other = (holdout_score(BayesianRidge(), X, y, random_state=s).test_rows for s in (0, 0, 1))
    assert list(first) == list(again) != list(other)


def test_the_latest_rows_are_held_out_and_ties_stay_together():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(50)[::-1] // 4, unit="D")
    assert list(holdout_score(BayesianRidge(), X, y, order=days, test_size=0.22).test_rows) == list(range(10))


def test_groups_stay_together():
    groups = np.array(list("abcdefghij") * 5)
    rows = holdout_score(BayesianRidge(), X, y, groups=groups, random_state=0).test_rows
    assert len(rows) == 10
    assert set(groups[rows]).isdisjoint(np.delete(groups, rows))


def test_the_clone_has_its_own_checkpoint():
    class Checkpointed(BayesianRidge):
        def __init__(self, checkpoint=None):
            super().__init__()
            self.checkpoint = checkpoint

    assert holdout_score(Checkpointed("run"), X, y).estimator.checkpoint == "run.holdout"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"test_size": 1}, "between 0 and 1"),
        ({"order": y, "groups": y}, "not both"),
        ({"groups": np.zeros(50)}, "2 different groups"),
        ({"order": np.arange(49)}, "each of the 50 rows"),
        ({"order": np.r_[np.arange(49), np.nan]}, "missing in row 49"),
        ({"y": y[:-1]}, "50 rows but y has 49"),
        ({"y": np.r_[np.inf, y[1:]]}, "infinity in row 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        holdout_score(BayesianRidge(), X, **({"y": y} | arguments))


def test_weights_reach_the_last_step_of_a_pipeline():
    alone, piped = (
        holdout_score(each, X, y, sample_weight=np.arange(1, 51), random_state=0)
        for each in (BayesianRidge(), make_pipeline(FunctionTransformer(), BayesianRidge()))
    )
    assert alone.mse == piped.mse != holdout_score(BayesianRidge(), X, y, random_state=0).mse


def test_a_score_prints_its_figures_and_not_its_rows():
    score = holdout_score(BayesianRidge(), X, X[:, 0] + np.cos(np.arange(50) ** 2), random_state=0)
    assert f"mse={score.mse}" in repr(score) and len(repr(score)) < 200
