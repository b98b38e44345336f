"""The estimator of times to an event, which has the regressor's search under a censored likelihood."""

from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils import check_consistent_length

from sparsegp._checks.arguments import check_level
from sparsegp._checks.vectors import finite_vector
from sparsegp._data.events import concordance, read_events
from sparsegp._data.inputs import checked_target
from sparsegp._data.rows import RowFacts
from sparsegp._estimator import Outcome, SparseProjectionEstimator
from sparsegp._likelihoods import Survival
from sparsegp._solution import predictions

__all__ = ["SparseProjectionSurvival", "TimeRatio"]


class TimeRatio(NamedTuple):
    """How many times as long it takes until the event, with the ends of an interval."""

    ratio: float
    lower: float
    upper: float


class SparseProjectionSurvival(SparseProjectionEstimator):
    """A Gaussian process for the log of a time that may be censored, which selects its own inputs.

    It follows scikit-survival's conventions. `coefficients`, `contrast` and the plots are of the log time.

    Parameters
    ----------
    kernel, rank, max_rank, selection, fdr, include, exclude, adjust, n_blocks, predictor
        These choose the model, as they do for :class:`SparseProjectionRegressor`.
    device, checkpoint, n_jobs, verbose, random_state
        These say how the fit runs, as they do for the regressor.
    criterion, robust, distributed
        These must keep their defaults.

    Attributes
    ----------
    projection_, rank_, kernel_, levels_, x_mean_, x_scale_, n_rows_, interrupted_, metadata_
        As for the regressor.
    """

    _kind = "Survival"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, order: Any = None) -> Self:
        """Select the inputs that predict the time to the event, and fit the model on them.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n, p)
            As for the regressor.
        y : structured array or data frame of n rows
            Its first field is True or 1 for an event, and False or 0 for a censored time. Its second is that
            time. A row that lacks either is left out.
        sample_weight, groups, order : array-like of shape (n,), optional
            As for the regressor. The rows of a group share a frailty.
        """
        return self._fit(X, y, sample_weight, groups, order)

    def predict(self, X: Any) -> np.ndarray:
        """Each row's risk, of which higher is sooner: minus the mean of its log time."""
        with self._queries(X) as queries:
            return -predictions.moments(queries, self.predictor, with_std=False)[0]

    def predict_survival_function(self, X: Any, times: Any) -> np.ndarray:
        """The probability that each row's event comes after each of ``times``, of shape (n, times)."""
        with np.errstate(divide="ignore"):
            logs = np.log(finite_vector(np.atleast_1d(times), "times").clip(0))
        with self._queries(X) as queries:
            return predictions.shares_above(queries, self.predictor, logs)

    def predict_median_time(self, X: Any) -> np.ndarray:
        """The time by which each row's event has an even chance of having come."""
        with self._queries(X) as queries:
            return np.asarray(np.exp(predictions.interval(queries, self.predictor, level=0.0)[0]))

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of an interval for each row's time."""
        level = check_level(level)
        with self._queries(X) as queries:
            lower, upper = np.exp(predictions.interval(queries, self.predictor, level))
        return lower, upper

    def time_ratio(self, X1: Any, X0: Any, level: float = 0.95) -> TimeRatio:
        """The geometric mean time of the rows ``X1`` over that of ``X0``: the exponential of `contrast`."""
        z = NormalDist().inv_cdf((1 + check_level(level)) / 2)
        mean, std = self.contrast(X1, X0)
        return TimeRatio(*np.exp(mean + z * std * np.array([0, -1, 1])).tolist())

    def score(self, X: Any, y: Any) -> float:
        """Harrell's C, which is 1 if `predict` ranks every pair of rows rightly, and 0.5 by chance."""
        y, risk = read_events(y), self.predict(X)
        check_consistent_length(y, risk)
        known = ~np.isnan(y["time"])
        if np.isnan(found := concordance(y["event"][known], y["time"][known], risk[known])):
            raise ValueError("y has no event that comes before another row's time, so no pair can be ranked")
        return found

    def _read_target(self, y: Any, n_rows: int, facts: RowFacts) -> Outcome:
        self._refuse_numeric_options("times to an event")
        y = read_events(y)
        time = checked_target(y["time"], n_rows)
        rows = facts.rows_to_fit(time)
        # A time of 0 has no logarithm, and is taken for half of the next.
        time = time.clip(time[rows][time[rows] > 0].min(initial=np.inf) / 2) if time[rows].any() else time
        if (count := len(np.unique(time[rows][y["event"][rows]]))) < 2:
            found = "events at one time alone" if count else "no event"
            raise ValueError(f"y has {found}, and a fit needs events at two times or more")
        return Outcome(np.log(time), Survival.name, censored=~y["event"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
