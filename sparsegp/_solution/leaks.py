"""Noticing an input that gives y exactly, which is more often a copy of it than a cause."""

import numpy as np
from scipy.stats import rankdata

from sparsegp._solution.solution import Solution

# The correlation of ranks that counts as exact, which allows for rounding; and the fewest rows that show it.
_EXACT, _MIN_ROWS = 0.9999, 20
_MAX_ROWS = 4096


def find_leaks(solution: Solution) -> list[int]:
    """The user's selected columns that rise or fall exactly with y, or alone give every row's class."""
    likelihood = solution.likelihood
    if len(solution.x_mean) < 2 or len(solution.X) < _MIN_ROWS or not solution.selected:
        return []
    if likelihood.is_of_classes:
        return solution.selected if len(solution.selected) == 1 and likelihood.calibration.error == 0 else []
    rows = slice(None, None, 1 + len(solution.X) // _MAX_ROWS)
    X, y = (
        rankdata(own[rows].cpu().numpy(), axis=0)
        for own in (solution.X[:, : len(solution.selected)], solution.target.y)
    )
    X, y = X - X.mean(axis=0), y - y.mean()
    is_exact = np.abs(y @ X) > _EXACT * np.linalg.norm(X, axis=0) * np.linalg.norm(y)
    return [column for column, own in zip(solution.selected, is_exact, strict=True) if own]


def caution_leaks(solution: Solution, names: list[str]) -> list[str]:
    return [
        f"{names[column]!r} gives the target exactly, so it may be a leak: a copy of it, or worked out from "
        "it. If it is not known before the target is, leave it out and fit again."
        for column in find_leaks(solution)
    ]
