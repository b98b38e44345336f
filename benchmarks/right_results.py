"""What counts as the right result on each kind of response, so that a study can say how often it is met."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.metrics import mean_absolute_error, root_mean_squared_error

from benchmarks.datasets import Dataset
from benchmarks.responses import CORROSION, find_selected_gaps, measure_symptom
from benchmarks.scoring import score_fit

_LEAST_COVERAGE = 0.88


class RightResult(NamedTuple):
    """A result in words, and the test of whether a fitted model gives it."""

    words: str
    holds: Callable[[Any, Dataset], bool]


def selects_exactly(model: Any, data: Dataset) -> bool:
    """Whether the selected inputs are the true ones."""
    return bool((model.get_support() == data.support).all())


def _states_its_error(model: Any, data: Dataset) -> bool:
    scores = score_fit(model, data)
    return bool(1.3 * scores["stated"] > 1 and scores["coverage"] >= _LEAST_COVERAGE)


def _nears_the_trees(model: Any, data: Dataset) -> bool:
    trees = GradientBoostingRegressor(random_state=0).fit(data.X, data.y)
    ours, theirs = (root_mean_squared_error(data.f_test, fit.predict(data.X_test)) for fit in (model, trees))
    return bool(ours < 1.5 * theirs)


def _nears_filled_gaps(model: Any, data: Dataset) -> bool:
    has_gap = find_selected_gaps(model, data)
    X, y = pd.DataFrame(data.X_test)[has_gap], data.y_test[has_gap]
    filled = X.fillna(pd.DataFrame(data.X).mean(numeric_only=True))
    given, other = (mean_absolute_error(y, model.predict(rows)) for rows in (X, filled))
    return bool(given < 1.25 * other)


RIGHT_RESULTS = {
    "plackett_burman": RightResult(
        "All three true factors are selected", lambda model, data: model.get_support()[data.support].all()
    ),
    "mostly_zero_noise": RightResult(
        "At most one input is selected", lambda model, _: np.sum(model.get_support()) <= 1
    ),
    "zero_or_one": RightResult("Exactly the true input is selected", selects_exactly),
    "small_counts": RightResult(
        "Exactly the true input is selected, and no interval goes below 0",
        lambda model, data: selects_exactly(model, data) and not measure_symptom("small_counts", model, data),
    ),
    "wide_table_error": RightResult(
        "The held-out error is under 1.3 times the stated one, and intervals cover 88%", _states_its_error
    ),
    "jump_in_a_corner": RightResult(
        "Exactly the true inputs are selected, and the error is under 1.5 times boosted trees'",
        lambda model, data: selects_exactly(model, data) and _nears_the_trees(model, data),
    ),
    "uneven_noise": RightResult(
        "Intervals cover 88% of the noisiest fifth of the rows",
        lambda model, data: measure_symptom("uneven_noise", model, data) >= _LEAST_COVERAGE,
    ),
    "morris_runs": RightResult(
        "The error is under 0.02 sd", lambda model, data: score_fit(model, data)["error"] < 0.02
    ),
    CORROSION: RightResult(
        "Rows with gaps have under 1.25 times the error of the same rows filled with means",
        _nears_filled_gaps,
    ),
}
