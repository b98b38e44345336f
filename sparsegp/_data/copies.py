"""Rows that were entered twice. They agree perfectly, which the likelihood takes for proof of no noise."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from sparsegp._data.inputs import MIN_ROWS
from sparsegp._data.rows import row_hashes

# The share of chance ties that pass for copies, and how many times that many it takes to believe in any.
_FALSE_ALARMS, _EXCESS = 0.05, 3
_MIN_NEAR_COPIES = 3
# Values of y this much closer than usual may be one value, rounded in two ways.
_ROUNDING = 0.21


def without_copies(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of one row of each set of copies, and how many exact copies it stands for."""
    rows, counts = np.arange(len(y)), np.ones(len(y))
    if len(np.unique(y)) < len(y):
        copies, occurrences = _exact_copies(X, y)
        if copies.any() and (~copies).sum() >= MIN_ROWS:
            X, y, rows, counts = X[~copies], y[~copies], rows[~copies], occurrences[~copies]
    if len(np.unique(y)) < len(y) and (copies := _near_copies(X, y)).any() and (~copies).sum() >= MIN_ROWS:
        rows, counts = rows[~copies], counts[~copies]
    return rows, counts


def coincide_by_chance(X: np.ndarray) -> bool:
    """Whether the inputs have so few settings that rows would repeat them without being copies."""
    n_repeats = len(X) - len(np.unique(row_hashes(X, slice(None))))
    if not n_repeats or n_repeats > len(X) * (1 - 1 / _EXCESS):
        return bool(n_repeats)
    chance = np.prod([np.square(np.unique(x, return_counts=True)[1] / len(X)).sum() for x in X.T])
    return bool(_EXCESS * chance * len(X) ** 2 / 2 > n_repeats)


def recurrences(counts: np.ndarray) -> np.ndarray:
    """How many times each row should count in a prediction.

    A row that is entered twice may be an accident. One that recurs more often is a common case, which is
    likely to come up again with the same y.
    """
    return np.asarray(np.maximum(counts // np.median(counts) - 1, 1))


def _exact_copies(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Identical rows, unless they look like repeated measurements, which mostly disagree; and counts."""
    rows = pd.DataFrame({"x": row_hashes(X, slice(None)), "y": y})
    copies = rows.duplicated().to_numpy()
    disagreeing = (rows.groupby("x")["y"].transform("nunique") > 1).sum()
    occurrences = rows.groupby(["x", "y"])["y"].transform("size").to_numpy(float)
    return copies & (copies.sum() > disagreeing), occurrences


def _near_copies(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Rows that were rounded differently, or that differ in some columns only, such as a serial number.

    They have the same y, and inputs far more alike than those of rows whose y is merely next in order.
    """
    order, copies = np.argsort(y, kind="stable"), np.zeros(len(y), dtype=bool)
    steps = np.diff(y[order])
    tied, nearly_tied = steps == 0, steps <= _ROUNDING * np.median(steps)
    if nearly_tied.mean() > 0.5:  # A tie in so coarse a y means nothing.
        return copies
    likeness = np.zeros(len(tied))  # Fisher's combination of how rare so small a gap is in each column.
    for column in X.T:
        gaps = np.abs(np.diff(column[order] / 2))
        # Rounded, so that equal gaps stay equal in any units.
        likeness -= np.log(rankdata(np.round(gaps / (gaps.max() or 1.0), 7), method="max"))
    alike = likeness > np.quantile(likeness[~nearly_tied], 1 - _FALSE_ALARMS) + 1e-9
    if (alike & tied).sum() >= _MIN_NEAR_COPIES + _EXCESS * _FALSE_ALARMS * tied.sum():
        copies[order[1:]] = alike & nearly_tied
    return copies
