"""The user's rows as a plot of the fitted function needs them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sparsegp._checks.vectors import finite_vector
from sparsegp._solution.predictions import moments
from sparsegp._solution.probabilities import predict_logs
from sparsegp._solution.queries import Queries
from sparsegp.plots._canvas import label, spread_rows

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator


class PlotRows:
    """``X`` is encoded as numbers, with NaN for a gap or a new level. ``drawn`` rows have a y, if any has."""

    def __init__(self, estimator: SparseProjectionEstimator, X: ArrayLike, y: ArrayLike | None) -> None:
        solution = estimator._fitted
        self.estimator = estimator
        self.levels = {column: levels for column, levels in solution.levels.items() if levels}
        self.X = estimator._read_queries(X)[0]
        self.classes: Sequence[object] = getattr(estimator, "_fitted_classes", ())
        # A class or a censored time has no residual to draw.
        self.y = (
            None if y is None or not solution.likelihood.is_of_quantity else finite_vector(y, "y", gaps=True)
        )
        if self.y is not None and len(self.y) != len(self.X):
            raise ValueError(f"X has {len(self.X)} rows but y has {len(self.y)}")
        if self.y is not None and np.isnan(self.y).all():
            self.y = None
        known = np.arange(len(self.X)) if self.y is None else np.flatnonzero(~np.isnan(self.y))
        self.drawn = known[spread_rows(len(known))]

    def name_response(self, target: object, of_class: int | None = None) -> str:
        """``of_class`` is the position of a class. Of two, it is the second by default."""
        if self.estimator._fitted.likelihood.family.is_censored:
            return f"Log of {label(target or 'the time')}"
        if not len(self.classes):
            return label(target or "Response")
        if of_class is None and len(self.classes) > 2:
            return "Probability"
        name = label(self.classes[1 if of_class is None else of_class], 14)
        return f"Probability of {label(target, 18) + ' = ' if target else ''}{name}"

    def probabilities_at(self, X: np.ndarray) -> np.ndarray:
        """A column for each class."""
        queries = Queries(self.estimator._fitted, X)
        return np.asarray(np.exp(predict_logs(queries, self.estimator.predictor)))

    def mean_at(self, X: np.ndarray) -> np.ndarray:
        """Unlike `predict` it never warns: a plot's grid is bound to reach beyond the data."""
        if len(self.estimator._fitted.responses) > 1:  # How sure the likeliest class is.
            return np.asarray(self.probabilities_at(X).max(axis=1))
        return moments(Queries(self.estimator._fitted, X), self.estimator.predictor, with_std=False)[0]

    @cached_property
    def residuals(self) -> np.ndarray:
        """Of the drawn rows."""
        assert self.y is not None
        return np.asarray(self.y[self.drawn] - self.mean_at(self.X[self.drawn]))

    @cached_property
    def typical(self) -> np.ndarray:
        """Each input's median, or its commonest level."""
        found = np.array(self.estimator.x_mean_)
        for column in (*self.estimator._fitted.used, *self.estimator._fitted.alternatives.nominees):
            values = self.X[self.drawn, column]
            if len(values := values[~np.isnan(values)]):
                is_category = column in self.levels
                found[column] = np.bincount(values.astype(int)).argmax() if is_category else np.median(values)
        return found
