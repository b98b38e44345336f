"""Values that read as numbers but are probably not measurements."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from sparsegp._checks.words import counted

from .doubts import Bookkeeping, Doubt

_DATE_RANGES = [(20_000, 60_000), (3e8, 3e9)]  # A spreadsheet's days, and Unix's seconds.
_MIN_DISTINCT = 10  # With fewer, a column may be a code or a setting, and gaps mean nothing.
_COUNTER_NAME = re.compile(r"(?<![a-z])(rec|row|index|idx|counter|seq|scan|id\b|no\b|nr\b)", re.IGNORECASE)
_CALENDAR_NAME = re.compile(r"(?<![a-z])(year|yr|month|week|day|doy|hour|hr|minute|age)", re.IGNORECASE)


def missing_marker_notes(columns: Mapping[str, pd.Series]) -> list[str]:
    """Point out values such as -999 that stand far from the rest of their column."""
    suspects = {value for values in columns.values() for value in _isolated_extremes(values)}
    notes: list[str] = []
    for value in sorted(suspects):
        counts = {name: count for name, values in columns.items() if (count := (values == value).sum())}
        worst = max(counts, key=counts.__getitem__)
        notes.append(
            Doubt(
                f"{value:.15g} looks like a marker for missing values, but WAS KEPT AS A NUMBER: it fills "
                f"{counted(sum(counts.values()), 'cell')} in {counted(len(counts), 'column')}, and "
                f"{counts[worst] / len(columns[worst]):.0%} of {worst!r}. "
                f"If it is one, pass --missing={value:.15g}"
            )
        )
    return notes


def bookkeeping_notes(inputs: Mapping[str, pd.Series]) -> list[str]:
    """Point out inputs that look like row numbers, or like dates saved as numbers."""
    notes: list[str] = []
    for name, values in inputs.items():
        present = values.dropna().to_numpy()
        in_date_range = any(low < present.min() and present.max() < high for low, high in _DATE_RANGES)
        if in_date_range and re.search("date|day|time|datum", name, re.IGNORECASE):
            kind = "dates saved as numbers"
        elif _is_counter(name, present):
            kind = "row numbers"
        else:
            continue
        notes.append(Bookkeeping.on(name, kind))
    return notes


def _is_counter(name: str, values: np.ndarray) -> bool:
    """Whether the values count up by one, apart from a logger's restarts, repeats and lost records."""
    if len(values) <= _MIN_DISTINCT:
        return False
    steps = np.diff(values)
    n_counted, n_moves = (steps == 1).sum(), np.count_nonzero(steps)
    if n_counted == len(steps):
        return True
    if _COUNTER_NAME.search(name):
        return bool(n_counted > 3 and n_counted >= 0.6 * n_moves)
    # Hours, a panel's years and a swept setting count up too, but in equal rounds. A sorted column
    # of whole numbers mostly stands still.
    rounds = np.diff(np.flatnonzero(steps < 0))
    is_cycle = len(rounds) > 1 and np.ptp(rounds) == 0
    counts_up = n_counted >= 0.8 * n_moves and n_counted >= 0.45 * len(steps)
    return bool(counts_up and not is_cycle and not _CALENDAR_NAME.search(name))


def _isolated_extremes(values: pd.Series) -> list[float]:
    distinct, counts = np.unique(values.dropna(), return_counts=True)
    if len(distinct) <= _MIN_DISTINCT:
        return []
    found = []
    for end, nearest, farthest in ((0, 1, -1), (-1, -2, 0)):
        value = distinct[end]
        is_far = abs(value - distinct[nearest]) > abs(distinct[nearest] - distinct[farthest])
        is_nines = bool(re.fullmatch(r"-?99+(\.9+)?", f"{value:.15g}"))
        is_only_negative = value < 0 <= distinct[nearest] and value.is_integer()
        is_repeated = counts[end] > 1 and value != 0
        if (is_far or is_only_negative) and (is_nines or is_repeated):
            found.append(float(value))
    return found
