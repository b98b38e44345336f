"""Values that read as numbers but are probably not measurements."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .table import counted

_DATE_RANGES = [(20_000, 60_000), (3e8, 3e9)]  # A spreadsheet's days, and Unix's seconds.
_MIN_DISTINCT = 10  # With fewer, a column may be a code or a setting, and gaps mean nothing.


def missing_marker_notes(columns: Mapping[str, pd.Series]) -> list[str]:
    """Point out values such as -999 that stand far from the rest of their column."""
    suspects = {value for values in columns.values() for value in _isolated_extremes(values)}
    notes = []
    for value in sorted(suspects):
        counts = {name: count for name, values in columns.items() if (count := (values == value).sum())}
        worst = max(counts, key=counts.__getitem__)
        notes.append(
            f"{value:.15g} looks like a marker for missing values, but WAS KEPT AS A NUMBER: it fills "
            f"{counted(sum(counts.values()), 'cell')} in {counted(len(counts), 'column')}, and "
            f"{counts[worst] / len(columns[worst]):.0%} of {worst!r}. "
            f"If it is one, pass --missing={value:.15g}"
        )
    return notes


def bookkeeping_notes(inputs: Mapping[str, pd.Series]) -> list[str]:
    """Point out inputs that look like row numbers, or like dates saved as numbers."""
    notes = []
    for name, values in inputs.items():
        present = values.dropna().to_numpy()
        in_date_range = any(low < present.min() and present.max() < high for low, high in _DATE_RANGES)
        if in_date_range and re.search("date|day|time|datum", name, re.IGNORECASE):
            kind = "dates saved as numbers"
        elif len(present) > _MIN_DISTINCT and (np.diff(present) == 1).all():
            kind = "row numbers"
        else:
            continue
        notes.append(f"column {name!r} looks like {kind}, but was kept as an input (--drop leaves it out)")
    return notes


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
