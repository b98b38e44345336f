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
# The whole name says so, in words that `_split_words` has parted. A scan rate or a price index does not.
_SERIAL_NAME = re.compile(
    r"(.* )?(id|idx|nr)|.+ no|(row|record|rec|line|obs|observation|case|sample|run|serial|seq) ?"
    r"(number|num|no|nr|id|index|idx|#)|row|record|obs|index|counter|seq|#"
)
_TIME_NAME = re.compile(r"(?<![a-z])(time|date|sec|min)", re.IGNORECASE)
_YEARS = (1700, 2100)
_INTEGER_LIMITS = {-128, 127, 255, -32_768, -32_767, 32_767, 65_535, -(2**31), 2**31 - 1, 2**32 - 1}
_NINES = re.compile(r"-?99+(\.9+)?")
# Such as -1, -200, 1000, 9.99, 9998, -7999 and 888.
_CODE = re.compile(r"-\d0*|-?(10{3,}|9\.9+|9+[678]|\d9{3,}|77+|88+|666|(\d)\2{3,})")
# In widths of the rest of the column. No measurement lies so far from it.
_ABSURD = 1000
# A correlation between the ranks of the target and the order of the rows.
_SORTED = 0.5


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


def bookkeeping_notes(inputs: Mapping[str, pd.Series], target: pd.Series | None = None) -> list[str]:
    """Point out inputs that look like row numbers, or like dates saved as numbers."""
    notes: list[str] = []
    is_sorted = target is not None and _follows_rows(target)
    for name, values in inputs.items():
        present = values.dropna().to_numpy()
        in_date_range = any(low < present.min() and present.max() < high for low, high in _DATE_RANGES)
        if in_date_range and re.search("date|day|time|datum", name, re.IGNORECASE):
            kind = "dates saved as numbers"
        elif _is_counter(name, present, is_sorted):
            kind = "row numbers"
        else:
            continue
        notes.append(Bookkeeping.on(name, kind))
    return notes


def _follows_rows(target: pd.Series) -> bool:
    """Whether the table is roughly sorted by its target, which any rising number would then seem to cause."""
    ranks = target.dropna().rank().to_numpy()
    return bool(len(set(ranks)) > 1 and abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > _SORTED)


def _is_counter(name: str, values: np.ndarray, is_sorted: bool) -> bool:
    """Whether the values count up by one, apart from a logger's restarts, repeats and lost records."""
    if len(values) <= _MIN_DISTINCT:
        return False
    steps = np.diff(values)
    n_counted, n_moves = (steps == 1).sum(), np.count_nonzero(steps)
    is_serial = (values == values.round()).all() and len(np.unique(values)) == len(values)
    if is_serial and _SERIAL_NAME.fullmatch(_split_words(name)):  # Rows may have been filtered or shuffled.
        return True
    if _COUNTER_NAME.search(name):
        return bool(n_counted > 3 and n_counted >= 0.6 * n_moves)
    if _CALENDAR_NAME.search(name) or _YEARS[0] <= values.min() <= values.max() <= _YEARS[1]:
        return False
    may_be_thinned = is_serial and not _TIME_NAME.search(name)
    if n_counted == len(steps) or (may_be_thinned and _is_thinned(values, is_sorted)):
        return True
    # Hours, a panel's years and a swept setting count up too, but in equal rounds. A sorted column
    # of whole numbers mostly stands still.
    rounds = np.diff(np.flatnonzero(steps < 0))
    is_cycle = len(rounds) > 1 and np.ptp(rounds) == 0
    counts_up = n_counted >= 0.8 * n_moves and n_counted >= 0.45 * len(steps)
    return bool(counts_up and not is_cycle)


def _split_words(name: str) -> str:
    """Lower-case words with spaces between them, from such as RowNumber or sample_no."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def _is_thinned(values: np.ndarray, is_sorted: bool) -> bool:
    """Whether distinct whole numbers look like what a filter left of a count.

    Unless the table ``is_sorted`` by its target, they must also be dense, and begin near 0.
    """
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if (steps <= 0).any():
        return False
    # Sorted measurements that are this dense would have 3 ties or more on average, and seldom none.
    is_dense = len(steps) / (2 * steps.mean()) >= 3 and 0 <= values.min() <= 5 * steps.mean()
    if not (is_dense or is_sorted):
        return False
    # A swept setting has a common step, or steps that only grow, or a finer stretch in the middle.
    turns = np.diff(steps)
    is_irregular = min((turns > 0).sum(), (turns < 0).sum()) >= max(2, len(steps) / 10)
    is_periodic = any((steps[lag:] == steps[:-lag]).all() for lag in range(1, 5))
    return bool(is_irregular and not is_periodic and np.gcd.reduce(steps.astype(int)) == 1)


def _isolated_extremes(values: pd.Series) -> list[float]:
    """Ends of the column that stand apart, and that somebody seems to have chosen and not measured."""
    distinct, counts = np.unique(values.dropna(), return_counts=True)
    if len(distinct) <= _MIN_DISTINCT:
        return []
    found = []
    for end, nearest, farthest in ((0, 1, -1), (-1, -2, 0)):
        value, count = distinct[end], counts[end]
        gap, width = abs(value - distinct[nearest]), abs(distinct[nearest] - distinct[farthest])
        is_only_negative = value < 0 <= distinct[nearest] and value.is_integer()
        if value == 0 or not (gap > width or (is_only_negative and not _tapers(distinct, counts))):
            continue
        # Rows of one site or one batch share a real value too, but then so do the other rows.
        is_spike = count >= max(5, 0.1 * counts.sum()) and count > 3 * np.delete(counts, end).max()
        is_chosen = is_spike or gap > _ABSURD * width or _is_code(value, distinct)
        if _NINES.fullmatch(f"{value:.15g}") or value in _INTEGER_LIMITS or (count > 1 and is_chosen):
            found.append(float(value))
    return found


def _tapers(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the least value just ends a thin tail, as a winter's one degree of frost does."""
    gaps, lowest = np.diff(distinct[:5]), distinct <= distinct[0] + np.ptp(distinct) / 4
    is_thin = counts[lowest].sum() < 0.15 * counts.sum()
    return bool(is_thin and gaps[0] <= 2 * gaps[1:].max() and counts[0] <= counts[1:4].max() + 1)


def _is_code(value: float, distinct: np.ndarray) -> bool:
    """Whether a value is spelt as markers are. Among round settings, a round one is just the next."""
    is_among_round = np.mean([bool(re.fullmatch(r"\d0+", f"{each:.15g}")) for each in distinct[-5:]]) > 0.5
    return bool(_CODE.fullmatch(f"{value:.15g}")) and not (value > 0 and value % 10 == 0 and is_among_round)
