"""What the report shows of a held-out score beyond the score's own fields."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegp._checks.vectors import Z_95, finite_vector, take_rows
from sparsegp._checks.warnings import FarWarning, NewLevelWarning
from sparsegp.validation import HoldoutScore


class HeldOut:
    """``X`` and ``y`` need not be the table that was split. If they are not, the intervals may be unknown."""

    def __init__(self, score: HoldoutScore, X: Any, y: ArrayLike) -> None:
        values, rows = finite_vector(y, "y", gaps=True), score.test_rows
        is_whole = rows.max() < len(values) and np.array_equal(values[rows], score.observed)
        self.score, self.error = score, math.sqrt(score.mse)
        training_mean = np.nanmean(np.delete(values, rows) if is_whole else values)
        self.baseline = math.sqrt(np.mean((score.observed - training_mean) ** 2))
        self._queries = take_rows(X if hasattr(X, "shape") else np.asarray(X), rows) if is_whole else None

    def interval(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The intervals that the score's coverage counted."""
        score = self.score
        low, high = score.mean - Z_95 * score.std, score.mean + Z_95 * score.std
        if self._queries is not None and hasattr(score.estimator, "predict_interval"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FarWarning)
                warnings.simplefilter("ignore", NewLevelWarning)
                std = score.estimator.predict(self._queries, return_std=True)[1]
                # Weighted rows are scored by standard deviations of their own, and normal intervals.
                if np.allclose(std, score.std, atol=0):
                    low, high = score.estimator.predict_interval(self._queries)
        coverage = np.mean((low <= score.observed) & (score.observed <= high))
        return (low, high) if math.isclose(coverage, score.coverage) else None
