"""Rows that cannot be fitted as they stand: groups with one y, matched sets, and gaps in covariates."""

import math
from collections.abc import Collection

import numpy as np
import pandas as pd

from sparsegp._data.inputs import MIN_ROWS

MATCHED_CAUTION = (
    "Every group has the same number of cases, as matched sets do. Matched sets are not supported: the fit "
    "compares rows across the groups too, so it may miss inputs, and its probabilities are no risks. To "
    "compare within the sets, subtract each set's mean from the inputs."
)
# With fewer groups, equal numbers of cases may be chance.
_MIN_SETS = 10
# A number's effect is judged by the means in this many bins. More would follow the noise.
_BINS = 5


def average_groups(
    X: np.ndarray, y: np.ndarray, groups: np.ndarray | None, categories: Collection[int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """If each group has one y: its first row, and its mean inputs, with the commonest level of a category."""
    if groups is None:
        return None
    _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
    if not MIN_ROWS <= len(firsts) < len(y) or (y != y[firsts][numbers]).any():
        return None
    # Averaging the differences leaves a value that the group shares exactly as it is.
    by_group = pd.DataFrame(X).groupby(numbers)
    starts = by_group.first().to_numpy()
    means = starts + pd.DataFrame(X - starts[numbers]).groupby(numbers).mean().to_numpy()
    for j in categories:
        means[:, j] = by_group[j].agg(lambda codes: codes.mode().min())
    order = firsts.argsort()
    return firsts[order], means[order]


def are_matched_sets(y: np.ndarray, groups: np.ndarray | None) -> bool:
    """Whether y has two values, and every group has as many rows of one of them."""
    if groups is None or len(np.unique(y)) != 2:
        return False
    counts = pd.crosstab(groups, y)
    return len(counts) >= _MIN_SETS and bool((counts.nunique() == 1).any())


def find_confounded(
    X: np.ndarray,
    y: np.ndarray,
    covariate: int,
    gaps: np.ndarray,
    pool: list[int],
    categories: Collection[int],
) -> bool:
    """Whether a covariate's ``gaps`` would lend a proxy in ``pool`` an effect of over a standard error.

    The proxy would stand in for the covariate in those rows, which then cannot be said to be adjusted for it.
    """
    known, n_known = ~gaps, int((~gaps).sum())
    if n_known < _BINS * MIN_ROWS:
        return False

    def explain(values: np.ndarray, j: int) -> tuple[np.ndarray, float]:
        """The means of ``values`` by column j, and the share of the variance that luck would give them."""
        x = X[known, j]
        bins = np.unique(x, return_inverse=True)[1] if j in categories else _bin(x)
        counts = np.bincount(bins)
        freedom, surprise = np.count_nonzero(counts) - 1, math.log(1 + len(pool))
        luck = freedom + 2 * math.sqrt(freedom * surprise) + 2 * surprise  # Laurent and Massart's bound.
        return (np.bincount(bins, values) / counts.clip(1))[bins], luck / n_known

    effect, _ = explain(y[known], covariate)
    fits = (explain(effect, j) for j in pool)
    lent = max((means.var() - luck * effect.var() for means, luck in fits), default=0.0)
    return bool(lent * gaps.sum() ** 2 / len(y) > (y[known] - effect).var())


def _bin(x: np.ndarray) -> np.ndarray:
    """By quantile, with a bin of their own for the gaps."""
    shares = pd.Series(x).rank(pct=True).to_numpy()
    return np.nan_to_num(np.ceil(_BINS * shares)).astype(int)
