"""Rows that were entered twice. They agree perfectly, which the likelihood takes for proof of no noise."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from sparsegp._data.inputs import MIN_ROWS
from sparsegp._data.rows import FEW_SETTINGS, row_hashes

# The share of chance ties that pass for copies, and how many times that many it takes to believe in any.
_FALSE_ALARMS, _EXCESS = 0.05, 3
_MIN_NEAR_COPIES = 3
# Values of y this much closer than usual may be one value, rounded in two ways.
_ROUNDING = 0.21
# Copies agree in y. Where over this share of the repeated settings do not, the repeats are measurements.
_DISAGREEING = 0.25


def find_originals(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each row, the position of the row that it copies, or its own. ``X`` has no gaps."""
    if len(np.unique(y)) == len(y):
        return np.arange(len(y))
    originals = _exact_copies(X, y)
    distinct, places = np.unique(originals, return_inverse=True)
    originals = distinct[_near_copies(X[distinct], y[distinct])][places]
    return originals if len(np.unique(originals)) >= MIN_ROWS else np.arange(len(y))


def coincide_by_chance(X: np.ndarray) -> bool:
    """Whether the inputs have so few settings that rows would repeat them without being copies."""
    n_settings = len(np.unique(row_hashes(X, slice(None))))
    if n_settings == len(X) or n_settings < min(FEW_SETTINGS, len(X) / _EXCESS):
        return n_settings < len(X)
    chance = np.prod([np.square(np.unique(x, return_counts=True)[1] / len(X)).sum() for x in X.T])
    return bool(_EXCESS * chance * len(X) ** 2 / 2 > len(X) - n_settings)


def recurrences(counts: np.ndarray) -> np.ndarray:
    """How many times each row counts in a prediction: as often as it occurs, beside the rarer rows.

    A row that occurs just twice as often may be an accident, and counts once.
    """
    ratios = counts // np.quantile(counts, 0.25, method="lower")
    return np.where(ratios > 2, ratios, 1.0)


def _exact_copies(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`find_originals` for identical rows. They are evidence, unless they could not have come by chance."""
    rows = pd.DataFrame({"x": row_hashes(X, slice(None)), "y": y})
    alike = rows.groupby(["x", "y"])
    kinds, turns, counts = alike.ngroup().to_numpy(), alike.cumcount().to_numpy(), alike.size().to_numpy()
    # In a table that was pasted in again, every count is a multiple. Few rows many times over are a design.
    times = np.gcd.reduce(counts)
    counts = counts // times if len(counts) > times**3 else counts
    once = turns < counts[kinds]
    cells = rows[once].groupby("x")["y"].agg(["size", "nunique"]).query("size > 1")
    if not ((cells["nunique"] > 1).mean() > _DISAGREEING or coincide_by_chance(X[once])):
        counts = np.ones_like(counts)
    return np.asarray(rows.index.to_series().groupby([kinds, turns % counts[kinds]]).transform("first"))


def _near_copies(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`find_originals` for rows that were rounded differently, or that have their own serial numbers.

    They have the same y, and inputs far more alike than those of rows whose y is merely next in order.
    """
    order, originals = np.argsort(y, kind="stable"), np.arange(len(y))
    if len(y) < MIN_ROWS:
        return originals
    steps = np.diff(y[order])
    tied, nearly_tied = steps == 0, steps <= _ROUNDING * np.median(steps)
    if nearly_tied.mean() > 0.5 or not tied.any():  # A tie in so coarse a y means nothing.
        return originals
    likeness = np.zeros(len(tied))  # Fisher's combination of how rare so small a gap is in each column.
    for column in X.T:
        gaps = np.abs(np.diff(column[order] / 2))
        # Rounded, so that equal gaps stay equal in any units.
        likeness -= np.log(rankdata(np.round(gaps / (gaps.max() or 1.0), 7), method="max"))
    alike = likeness > np.quantile(likeness[~nearly_tied], 1 - _FALSE_ALARMS) + 1e-9
    if (alike & tied).sum() >= _MIN_NEAR_COPIES + _EXCESS * _FALSE_ALARMS * tied.sum():
        is_first = np.r_[True, ~(alike & nearly_tied)]
        originals[order] = order[is_first][is_first.cumsum() - 1]
    return originals
