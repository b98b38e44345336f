"""Finding the inputs that other inputs go far to predict."""

import numpy as np
from scipy import stats

# The share of an input's variance that others explain. Two inputs reach it at a correlation of 0.5.
_STRONG = 0.25
# About how often independent inputs are reported all the same.
_CHANCE = 0.002
_MAX_LEVELS = 12
# With fewer rows, ranks agree by chance far more often than the test allows for.
_MIN_ROWS = 10


def entangled(X: np.ndarray, is_category: list[bool]) -> list[int]:
    """The positions of the columns that depend on others: on one of them, or on several together."""
    blocks = [_contrasts(column, category) for column, category in zip(X.T, is_category, strict=True)]
    owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    if len(X) < _MIN_ROWS or len(np.unique(owners)) < 2:
        return []
    n, size = len(X), len(owners)
    correlation = np.corrcoef(np.hstack(blocks), rowvar=False)
    by_one = (correlation**2 * (owners != owners[:, None])).max(axis=1)
    found = _is_strong(by_one, n, 1, n_tests=size**2)
    if n > 2 * size:
        precision = np.linalg.inv(correlation + 1e-6 * np.eye(size))
        for own in (owners == owner for owner in np.unique(owners)):
            by_all = 1 - np.linalg.inv(precision[np.ix_(own, own)]).diagonal()
            found[own] |= _is_strong(by_all, n, size - int(own.sum()), n_tests=size)
    return np.unique(owners[found]).tolist()


def _contrasts(column: np.ndarray, is_category: bool) -> np.ndarray:
    """Indicators of the commonest levels, or else the rank and its square, which shows a bend."""
    if is_category:
        levels, counts = np.unique(column, return_counts=True)
        block = column[:, None] == levels[np.argsort(-counts, kind="stable")[:_MAX_LEVELS]]
        # Two rare levels may meet in one row by chance.
        block = block[:, block.sum(axis=0) >= 5].astype(float)
    else:
        block = (2 * stats.rankdata(column) - len(column) - 1)[:, None] ** [1, 2]
    return block[:, np.ptp(block, axis=0) > 0]


def _is_strong(explained: np.ndarray, n_rows: int, n_predictors: int, n_tests: int) -> np.ndarray:
    """Whether each R² is large after adjustment, and beyond what chance gives."""
    spare = n_rows - n_predictors - 1
    by_chance = stats.beta.isf(_CHANCE / n_tests, n_predictors / 2, spare / 2)
    return np.asarray((1 - (1 - explained) * (n_rows - 1) / spare > _STRONG) & (explained > by_chance))
