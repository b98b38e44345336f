"""Scores a fit of sparsegp, in the figures that the baselines store."""

import hashlib
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.datasets import Dataset
from benchmarks.methods import selection_scores
from benchmarks.runner import Row

MAX_TEST_ROWS = 2000
BELIEVABLE = (0.8, 1.25)
"""The range in which a stated error, over the held-out one, counts as right."""
STATED_NOTE = """\
Stated is the summary's leave-one-out RMSE over the RMSE of y on the test rows, as a geometric mean. A fit
that selects nothing states no error. Coverage is that of `predict_interval` at 95%."""
TRUST_NOTE = """\
A fit contradicts itself if it selects an input at a probability under 0.01, rejects one at over 0.99, or
selects a member of a credible set in place of a likelier one."""


def read_stated_error(summary: str) -> float:
    """Read the RMSE that a summary states, or return NaN if it states none."""
    found = re.search(r"\(RMSE\): (\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?)", summary)
    return float(found[1].replace(",", "")) if found else np.nan


def digest_support(selected: np.ndarray) -> str:
    """Digest a boolean mask of the inputs, so that two selections can be compared in a short field."""
    return hashlib.sha256(str(np.flatnonzero(selected).tolist()).encode()).hexdigest()[:8]


def score_fit(model: Any, data: Dataset) -> Row:
    """Score the selection, and the predictions if there are test rows.

    A real table has no known relevant inputs to miss. The summary computes importances, so do not time this.
    """
    chosen = selection_scores(model.get_support(), data)
    row = {
        "support": digest_support(model.get_support()),
        "n_selected": chosen["n_selected"],
        "rank": int(model.rank_),
        "noise_std": float(model.noise_std_),
    }
    if data.decoy.any():
        row["fpr"] = chosen["fpr"]
    if data.support.any() and not data.names:
        row["fnr"] = chosen["fnr"]
    if data.S is not None:
        row["rank_right"] = float(model.rank_ == len(data.S))
    return row | _score_predictions(model, data) if len(data.y_test) else row


def _score_predictions(model: Any, data: Dataset) -> Row:
    X, y = data.X_test[:MAX_TEST_ROWS], data.y_test[:MAX_TEST_ROWS]
    truth = y if data.f_test is None else data.f_test[:MAX_TEST_ROWS]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A few test rows are far away, or have new levels.
        mean, (lower, upper) = model.predict(X), model.predict_interval(X, level=0.95)
    return {
        "error": float(np.sqrt(np.mean((mean - truth) ** 2)) / (truth if np.ptp(truth) else y).std()),
        "stated": read_stated_error(model.summary()) / float(np.sqrt(np.mean((mean - y) ** 2))),
        "coverage": float(np.mean((lower <= y) & (y <= upper))),
    }


def score_trust(model: Any, data: Dataset) -> Row:
    """Score how often a fit is confidently wrong, or at odds with itself, if there are test rows."""
    if not len(y := data.y_test[:MAX_TEST_ROWS]):
        return {}
    with warnings.catch_warnings(action="ignore"):
        far = share_far_off(y, *model.predict(data.X_test[:MAX_TEST_ROWS], return_std=True))
    return {"far": far, "contradicts": float(_contradicts_itself(model))}


def share_far_off(y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> float:
    """The share of rows that a prediction misses by over 10 of its standard deviations."""
    return float(np.mean(abs(mean - y) > 10 * std))


def _contradicts_itself(model: Any) -> bool:
    """Whether the selection and the probabilities disagree, as `TRUST_NOTE` defines it."""
    table = model.importance()
    chances, selected = table["probability"], table["selected"]
    passed_over = (
        not selected[lead] and any(selected[j] and chances[j] < chances[lead] - 0.01 for j in others)
        for lead, *others in model.credible_sets()
    )
    return chances[selected].min() < 0.01 or chances[~selected].max() > 0.99 or any(passed_over)


def average_runs(runs: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Average the numeric fields of each group: the stated errors geometrically, since they are ratios."""
    numbers = runs.drop(columns=by).select_dtypes("number")
    ratios = [field for field in numbers if field.startswith("stated")]
    numbers[ratios] = np.log(numbers[ratios])
    means = numbers.groupby([runs[field] for field in by], sort=False).mean()
    means[ratios] = np.exp(means[ratios])
    return means


def count_believable(stated: pd.Series) -> str:
    """Say how many of the ratios of stated to held-out error are in the `BELIEVABLE` range."""
    return f"{stated.between(*BELIEVABLE).sum()} of {stated.count()}"
