from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import Dataset
from benchmarks.scoring import average_runs, digest_support, read_stated_error, score_fit, score_trust
from sparsegp import SparseProjectionRegressor
from tests.support import make_data


@pytest.mark.parametrize(
    ("text", "value"), [("0.25", 0.25), ("12", 12), ("4,089", 4089), ("1.5e-05", 1.5e-5)]
)
def test_a_stated_error_is_read_in_every_format(text, value):
    assert read_stated_error(f"Leave-one-out error (RMSE): {text}, against 9,000 for the mean.") == value


def test_a_summary_may_state_no_error():
    assert np.isnan(read_stated_error("0 of 3 inputs selected from 20 rows"))


def test_selections_of_one_size_have_different_digests():
    assert len({digest_support(mask) for mask in np.eye(30, dtype=bool)}) == 30


def test_a_fit_is_scored_against_its_known_noise():
    X, y = make_data(1150, noise=0.2)
    f, decoy = np.sin(X[:, 0] - 0.7 * X[:, 2]), np.array([False, True, False, True, True])
    data = Dataset(X[:150], 5000 * y[:150], X[150:], 5000 * y[150:], decoy, f_test=5000 * f[150:])
    row = score_fit(SparseProjectionRegressor().fit(data.X, data.y), data)
    assert row["stated"] == pytest.approx(1, abs=0.25)  # The error of y. That of f would give about 4.
    assert row["error"] < 0.2 and row["coverage"] > 0.87 and row["fnr"] == 0


def test_stated_errors_are_averaged_as_ratios():
    runs = pd.DataFrame({"name": "a", "stated": [0.5, 2, np.nan], "error": [1, 2, 6]})
    assert average_runs(runs, ["name"]).loc["a"].tolist() == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("chances", "sets", "contradicts"),
    [([0.6, 0.4], [("a", "b")], 0), ([0.4, 0.6], [("b", "a")], 1), ([0.005, 0], [], 1), ([1, 0.995], [], 1)],
)
def test_far_misses_and_contradictions_are_counted(chances, sets, contradicts):
    model = SimpleNamespace(
        predict=lambda X, return_std: (np.zeros(4), np.ones(4)),
        importance=lambda: pd.DataFrame({"selected": [True, False], "probability": chances}, ["a", "b"]),
        credible_sets=lambda: sets,
    )
    data = SimpleNamespace(X_test=np.zeros((4, 2)), y_test=np.array([0, 9, -11, 1]))
    assert score_trust(model, data) == {"far": 0.25, "contradicts": contradicts}
