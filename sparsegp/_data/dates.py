"""Dates and times: recognising them in text, and reading a column of them as days since 1970."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}([-/.]\d\d?){2}|\d{4}-\d\d|(\d\d?[-/.]){2}(\d\d){1,2}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[+-]\d\d:?(\d\d)?))?"
_DATE = re.compile(rf"({_DAY})((t|,? +)({_TIME}|\d\d\.\d\d\.\d\d))?|{_TIME}", re.IGNORECASE)
_MAX_FORMATS = 3
_CELLS_TO_JUDGE = 200


class DateForm(NamedTuple):
    """How a column's dates were given, so that new ones are read alike."""

    day_first: bool | None = None
    """None if the column did not show it."""
    zone: str | None = None
    """The time zone whose clock the fit went by."""


Dates = dict[int, DateForm]
"""By column."""


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, a time of day, or both."""
    return bool(_DATE.fullmatch(cell))


def are_dates(cells: pd.Series) -> bool:
    """Whether most of the different cells of a column of text have that shape."""
    distinct = cells.dropna().unique()[:_CELLS_TO_JUDGE]
    return sum(is_date(str(cell)) for cell in distinct) > len(distinct) / 2


def holds_dates(column: pd.Series) -> bool:
    """Whether a column is of dates or times by its type, and not merely as text."""
    kind = pd.api.types.infer_dtype(column)
    return kind in ("date", "datetime", "datetime64", "period", "time")


def parse_dates(cells: pd.Series, day_first: bool | None = None) -> tuple[pd.Series, bool | None]:
    """The times of text without gaps, in UTC, and whether it shows the day to come first.

    ``day_first`` settles a doubt. Otherwise that raises ValueError, as a cell that is no date does.
    """
    month, day = readings = [guess_dates(cells, own) for own in (False, True)]
    if not (complete := [own for own in (False, True) if readings[own].notna().all()]):
        unread = min((times.isna() for times in readings), key=lambda unread: unread.sum())
        raise ValueError(f"{cells[unread].iloc[0]!r} is not a date in a known form")
    if len(complete) == 1:
        return readings[complete[0]], complete[0]
    if day_first is None and (differs := month != day).any():
        raise ValueError(f"{cells[differs].iloc[0]!r} may have the day or the month first")
    return readings[bool(day_first)], day_first


def count_days(column: pd.Series, form: DateForm) -> tuple[np.ndarray, DateForm]:
    """The days since 1970 by the local clock, with NaN for a gap, and ``form`` with what the column shows."""
    known = column.reset_index(drop=True).dropna()
    kind = pd.api.types.infer_dtype(known)
    if kind == "period":
        times = pd.Series(pd.PeriodIndex(known).to_timestamp(), known.index)
    elif kind in ("date", "datetime", "datetime64"):
        zones = {getattr(cell, "tzinfo", None) for cell in known} if known.dtype == object else set()
        times = pd.to_datetime(known, utc=len(zones) > 1)
    elif len(known):
        times, day_first = parse_dates(known.astype(str).str.strip(), form.day_first)
        times, form = times.dt.tz_localize(None), form._replace(day_first=day_first)
    else:
        return np.full(len(column), np.nan), form
    if times.dt.tz is not None:
        form = form._replace(zone=form.zone or _name_zone(times))
        times = times.dt.tz_convert(form.zone).dt.tz_localize(None)
    days = (times - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(days=1).as_unit("s")
    return np.asarray(days.reindex(range(len(column))), dtype=float), form


def _name_zone(times: pd.Series) -> str:
    """A name that a file can hold. A zone that has none is taken for UTC."""
    try:
        times.dt.tz_convert(name := str(times.dt.tz))
    except (KeyError, ValueError):
        return "UTC"
    return name


def guess_dates(cells: pd.Series, day_first: bool) -> pd.Series:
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
