"""The scikit-learn classifier, which has the regressor's search under a likelihood of classes."""

from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils import check_consistent_length

from sparsegp._checks.arguments import check_level
from sparsegp._checks.words import listed
from sparsegp._data.inputs import from_tensor
from sparsegp._data.labels import check_labels, declared_order, encode_labels, keep_fitted
from sparsegp._data.rows import RowFacts
from sparsegp._estimator import Outcome, SparseProjectionEstimator
from sparsegp._inference.class_intervals import bound_probabilities
from sparsegp._inference.contrasts import LOG, LOGIT, Link
from sparsegp._likelihoods import Classes, Ranks
from sparsegp._solution import probabilities

__all__ = ["SparseProjectionClassifier"]

# Its exponential is 0, but scikit-learn's calibration refuses an infinite score.
_LOG_OF_NONE = -1000.0


class Ratio(NamedTuple):
    """A ratio of risks or odds, with the ends of an interval."""

    ratio: float | np.ndarray
    lower: float | np.ndarray
    upper: float | np.ndarray


class SparseProjectionClassifier(ClassifierMixin, SparseProjectionEstimator):
    """Gaussian process classification on a sparse projection ``S x``, with one selection for all classes.

    Parameters
    ----------
    kernel, rank, max_rank, selection, fdr, include, exclude, adjust, n_blocks, predictor
        These choose the model, as they do for :class:`SparseProjectionRegressor`.
    device, checkpoint, n_jobs, verbose, random_state
        These say how the fit runs, as they do for the regressor.
    criterion, robust, distributed
        These must keep their defaults. The paper's rule, gross errors and fits over several processes are
        for a numeric y alone.

    Attributes
    ----------
    classes_ : ndarray
        The labels, in the order of the columns of `predict_proba`: their own if y is ordered, and otherwise
        sorted. A class whose rows all have a weight of 0 is among them, with a probability of 0.
    projection_, rank_, kernel_, levels_, x_mean_, x_scale_, n_rows_, interrupted_, metadata_
        As for the regressor. Each of three or more classes has its own weights in a linear trend, and the
        trend's row of ``projection_`` is then the leading direction of those.
    """

    _kind = "Classifier"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, order: Any = None) -> Self:
        """Select the inputs that tell the classes apart, and fit the model on them.

        Parameters
        ----------
        X, y : arrays, tensors or data frames of shapes (n, p) and (n,)
            X is as for the regressor. y holds text, whole numbers or Booleans, and a row without a label is
            left out. An ordered pandas Categorical or a Polars Enum is fitted as ranks.
        sample_weight : array-like of shape (n,), optional
            How much each row counts. Only ratios matter, and a weight of 0 drops the row. More weight on a
            class raises its probabilities.
        groups : array-like of shape (n,), optional
            Each row's patient, batch or site. The rows of a group share a leaning that X does not explain.
        order : array-like of shape (n,), optional
            Each row's time, or anything that sorts as time does. That leaning may drift along it.
        """
        return self._fit(X, y, sample_weight, groups, order)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row."""
        with self._queries(X) as queries:
            logs = probabilities.predict_logs(queries, self.predictor)
        return np.asarray(self._fitted_classes[logs.argmax(axis=1)])

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, of shape (n, classes). It allows for the doubt in the fit."""
        with self._queries(X) as queries:
            return self._for_all_classes(np.exp(probabilities.predict_logs(queries, self.predictor)), 0.0)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        with self._queries(X) as queries:
            return self._for_all_classes(probabilities.predict_logs(queries, self.predictor), _LOG_OF_NONE)

    def decision_function(self, X: Any) -> np.ndarray:
        """For two classes, the log odds of the second, of shape (n,). For more, `predict_log_proba`."""
        with self._queries(X) as queries:
            logs = probabilities.predict_logs(queries, self.predictor)
        return (
            logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else self._for_all_classes(logs, _LOG_OF_NONE)
        )

    def predict_proba_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends between which each true probability lies, of shape (n, classes)."""
        with self._queries(X) as queries:
            ends = bound_probabilities(queries, self._inference.doubt, self.predictor, check_level(level))
        return self._for_all_classes(ends[0], 0.0), self._for_all_classes(ends[1], 0.0)

    def risk_ratio(self, X1: Any, X0: Any, level: float = 0.95) -> Ratio:
        """The mean probability of the rows ``X1`` over that of ``X0``. The rows are as for `contrast`.

        For two classes it is of the second. With more, each result is an array in the order of ``classes_``.
        """
        return self._divide(X1, X0, LOG, level)

    def odds_ratio(self, X1: Any, X0: Any, level: float = 0.95) -> Ratio:
        """As `risk_ratio`, for the odds of those two mean probabilities."""
        return self._divide(X1, X0, LOGIT, level)

    def _divide(self, X1: Any, X0: Any, link: Link, level: float) -> Ratio:
        z, (mean, std) = NormalDist().inv_cdf((1 + check_level(level)) / 2), self._compare(X1, X0, link)
        ends = np.exp(np.array([mean, mean - z * std, mean + z * std]))
        return Ratio(*(ends if ends.ndim > 1 else ends.tolist()))

    def predict_gradient(self, X: Any) -> np.ndarray:
        """The gradient of each class's probability, of shape (n, classes, p), for a unit of each input.

        It is 0 for an unused input. Any other gives NaN if it is a category, and where it has a gap.
        """
        with self._queries(X) as queries:
            return self._for_all_classes(probabilities.differentiate(queries, self.predictor), 0.0)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the rows whose class `predict` gets right. Rows without a label do not count."""
        labels, predicted, weights = check_labels(y), self.predict(X), from_tensor(sample_weight)
        check_consistent_length(labels, predicted, weights)
        known = pd.notna(labels)
        weights = None if weights is None else np.asarray(weights)[known]
        if {isinstance(label, str) for label in labels[known]} != {isinstance(predicted[0], str)}:
            raise ValueError(f"y needs labels of the fit's kind, such as {listed(self.classes_.tolist(), 2)}")
        return float(np.average(labels[known] == predicted[known], weights=weights))

    def _read_target(self, y: Any, n_rows: int, facts: RowFacts) -> Outcome:
        self._refuse_numeric_options("classes")
        self.classes_, codes = encode_labels(y, n_rows)
        self._present, codes = keep_fitted(self.classes_, codes, facts.rows_to_fit(codes))
        are_ranks = len(self._present) > 2 and declared_order(y) is not None
        return Outcome(codes, (Ranks if are_ranks else Classes).name)
