"""Excel's elapsed times, which it keeps as days and tells from moments only by their format."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from .numbers import unambiguous

UNIT = " hours"
# Quoted and escaped text, and brackets that hold a colour, a locale or a condition.
_DECORATION = re.compile(r'"[^"]*"|[\\_*].|\[(?!(h+|m+|s+)\])[^\]]*\]|general')
# A moment that is shown without its date has a count of days that is decades long.
_MAX_DAYS = 366


def is_elapsed(number_format: str, days: float) -> bool:
    """Whether a cell is a length of time. Under a clock's format, it is one if no clock could show it."""
    fields = _find_fields(number_format)
    if "[" in fields or fields in ("ms", "s"):
        return True
    return fields in ("h", "hm", "hms", "dh", "dhm", "dhms") and not 0 <= days < 1 and days < _MAX_DAYS


def write_hours(days: float) -> str:
    """A cell with its unit, to the millisecond, which is as fine as Excel goes."""
    hours = float(np.round(days * 86_400_000) / 3_600_000)
    return (unambiguous(hours) if abs(hours) >= 1 else np.format_float_positional(hours, trim="0")) + UNIT


def unify_hours(grid: pd.DataFrame) -> pd.DataFrame:
    """Read times of day as elapsed too, in a column that has any. Excel gives 8:00 and 26:00 two formats."""
    for column, cells in grid.items():
        if cells.str.fullmatch(rf"-?\d+\.\d+{UNIT}").any():
            clocks = cells[cells.str.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?")]
            grid.loc[clocks.index, column] = [
                write_hours(pd.Timedelta(c) / pd.Timedelta(days=1)) for c in clocks
            ]
    return grid


@lru_cache(maxsize=256)
def _find_fields(number_format: str) -> str:
    """A letter for each part of a date or a time that a format shows, and a bracket if it does not wrap."""
    bare = _DECORATION.sub("", number_format.lower()).partition(";")[0]
    return "".join(field[0][0] for field in re.finditer(r"\[|([ydhms])\1*", bare))
