"""Recognising dates and times, and putting them in order."""

import re
import warnings

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .table import Table

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}([-/.]\d\d?){2}|\d{4}-\d\d|(\d\d?[-/.]){2}(\d\d){1,2}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[+-]\d\d:?(\d\d)?))?"
_DATE = re.compile(rf"({_DAY})((t|,? +)({_TIME}|\d\d\.\d\d\.\d\d))?|{_TIME}", re.IGNORECASE)
_MAX_FORMATS = 3


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, a time of day, or both."""
    return bool(_DATE.fullmatch(cell))


def read_times(table: Table, name: str, cells: pd.Series, date_format: str | None) -> pd.Series:
    """Times for ``cells``, which has no missing ones. Day and month may be in doubt if their order is not."""
    if date_format:
        readings = [pd.to_datetime(cells, format=date_format, errors="coerce", utc=True)]
    else:
        readings = [_read_guessing(cells, day_first) for day_first in (False, True)]
    complete = [times for times in readings if times.notna().all()]
    if not complete:
        unread = min((times.isna() for times in readings), key=lambda unread: unread.sum())
        raise ValueError(
            f"{table.describe_first(name, unread)} is not a number or a date in a known form; "
            "pass --date-format, such as '%d/%m/%Y %H:%M'"
        )
    for other in complete[1:]:
        if (differs := other.rank() != complete[0].rank()).any():
            raise ValueError(
                f"{table.describe_first(name, differs)} may have the day or the month first; "
                "pass --date-format, such as '%d/%m/%Y'"
            )
    return complete[0]


def _read_guessing(cells: pd.Series, day_first: bool) -> pd.Series:
    """Times, or NaT. A column may need several formats: spreadsheets leave out the time at midnight."""
    parts: list[pd.Series] = []
    unread = cells
    while len(unread) and len(parts) < _MAX_FORMATS:
        format_ = _guess_format(unread.iloc[0], day_first)
        parts.append(pd.to_datetime(unread, format=format_, errors="coerce", utc=True).dropna())
        unread = unread.drop(parts[-1].index)
    return pd.concat([part for part in parts if len(part)] or parts).reindex(cells.index)


def _guess_format(cell: str, day_first: bool) -> str:
    if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", cell):
        return "%H:%M:%S" if cell.count(":") == 2 else "%H:%M"
    if re.match(r"\d{4}-", cell):
        return "ISO8601"
    if short := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})( \d\d?:\d\d(:\d\d)?)?", cell):
        # Written out, since pandas does not guess years of two digits.
        fields = [*(("%d", "%m") if day_first else ("%m", "%d")), "%y" if len(short[2]) == 2 else "%Y"]
        return short[1].join(fields) + (" %H:%M" if short[3] else "") + (":%S" if short[4] else "")
    with warnings.catch_warnings(action="ignore"):
        # Nobody writes year, day, month.
        guess = guess_datetime_format(cell, dayfirst=day_first and not re.match(r"\d{4}", cell))
    contradicts = guess and re.match("%m.%d" if day_first else "%d.%m", guess)
    return guess if guess and not contradicts else "ISO8601"
