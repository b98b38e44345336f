"""Dates and times: recognising them in text, and reading a column of them as days since 1970."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}([-/.]\d\d?){2}|\d{4}-\d\d|(\d\d?[-/.]){2}(\d\d){1,2}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d{1,3}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_OFFSET = r"z|utc|gmt|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?"
_DATE = re.compile(
    rf"(?P<day>{_DAY})?((^|t|,? +)(?P<time>{_TIME}|(?<=.)\d\d\.\d\d\.\d\d) ?(?P<offset>{_OFFSET})?)?",
    re.IGNORECASE,
)
_IN_FIGURES = r"^(\d\d?)[-/.](\d\d?)[-/.](\d+)$"
_FIRST_DAY = "1900-01-01"  # Of a time that has none.
_CELLS_TO_JUDGE = 200
# Years of two digits end at most this far ahead. More would put old dates in the future.
_YEARS_AHEAD = 10


class DateForm(NamedTuple):
    """How a column's dates were given, so that new ones are read alike. What is None is yet to be seen."""

    day_first: bool | None = None
    zone: str | None = None
    """The time zone whose clock the fit went by, or "" if its dates had none."""
    year: int | None = None
    """The middle of the fit's years. A year of two digits is the one nearest to it."""


Dates = dict[int, DateForm]
"""By column."""
FORMAT_3_FORM = DateForm(zone="UTC", year=2019)
"""What files of formats 1 to 3 leave unsaid: offsets led to UTC, and years ran from 1969 to 2068."""


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, a time of day, or both."""
    return bool(cell and _DATE.fullmatch(cell))


def are_dates(cells: pd.Series) -> bool:
    """Whether most of the different cells of a column of text have that shape."""
    distinct = cells.dropna().unique()[:_CELLS_TO_JUDGE]
    return sum(is_date(str(cell)) for cell in distinct) > len(distinct) / 2


def holds_dates(column: pd.Series) -> bool:
    """Whether a column is of dates or times by its type, and not merely as text."""
    kind = pd.api.types.infer_dtype(column)
    return kind in ("date", "datetime", "datetime64", "period", "time")


def parse_dates(cells: pd.Series, form: DateForm | None = None) -> tuple[pd.Series, DateForm]:
    """The times of text without gaps, and ``form`` with what the text shows.

    They are in a zone if the text has offsets. A cell that is no date, or is in doubt, raises ValueError.
    """
    form, cells = form or DateForm(), cells.astype(object)
    parts = cells.str.extract(rf"^(?:{_DATE.pattern})$", flags=re.IGNORECASE)
    # Days and clocks are far fewer than the cells, so each is read once.
    of_day, days = pd.factorize(parts["day"].fillna(_FIRST_DAY))
    of_clock, clocks = pd.factorize(parts["time"].fillna("0:00"))
    days, clocks = pd.Series(days, days, object), pd.Series(clocks, dtype=object)
    clocks = clocks.str.replace(r"^(\d\d)\.(\d\d)\.", r"\1:\2:", regex=True)
    # No clock shows 26:00, which is that many hours into the day.
    hours = clocks.str.extract(r"^(\d+):[^mM]*$")[0].fillna("0").astype(int).where(lambda own: own > 23, 0)
    clocks = f"{_FIRST_DAY} " + clocks.mask(hours > 0, clocks.str.replace(r"^\d+", "0", regex=True))
    plain, day_first = _put_year_first(days, form.day_first)
    read = pd.to_datetime(pd.concat([plain, clocks], ignore_index=True), format="mixed", errors="coerce")
    midnights, moments = read[: len(days)].copy(), read[len(days) :].reset_index(drop=True)
    if (is_short := days.str.fullmatch(r"\d\d?\D.*\D\d\d").to_numpy(bool) & midnights.notna()).any():
        midnights[is_short] = settle_centuries(midnights[is_short], form.year)
    elapsed = moments - pd.Timestamp(_FIRST_DAY) + pd.to_timedelta(hours, "h")
    times = pd.Series(midnights.to_numpy()[of_day] + elapsed.to_numpy()[of_clock], cells.index)
    if (unread := times.isna() | (parts["day"].isna() & parts["time"].isna())).any():
        raise ValueError(f"{cells[unread].iloc[0]!r} is not a date in a known form")
    if parts["offset"].notna().any() and form.zone != "":
        times = _apply_offsets(times, parts, form.zone)
    return times, complete_form(form._replace(day_first=day_first), times)


def settle_centuries(times: pd.Series, year: int | None) -> pd.Series:
    """Move times into the hundred years around ``year``, or else into the shortest recent span."""
    if year is None:
        endings = np.unique(times.dt.year % 100)
        gaps = np.diff(endings, append=endings[0] + 100)
        horizon = datetime.date.today().year + _YEARS_AHEAD
        year = horizon - (horizon - endings[gaps.argmax()]) % 100 - (100 - gaps.max()) // 2
    centuries = (year + 49 - times.dt.year) // 100
    return times.groupby(centuries).transform(lambda own: own + pd.DateOffset(years=100 * int(own.name)))


def count_days(column: pd.Series, form: DateForm) -> tuple[np.ndarray, DateForm]:
    """The days since 1970 by the fit's clock, with NaN for a gap, and ``form`` with what the column shows."""
    known = column.reset_index(drop=True).dropna()
    if known.empty:
        return np.full(len(column), np.nan), form
    if (kind := pd.api.types.infer_dtype(known)) == "period":
        times = pd.Series(pd.PeriodIndex(known).to_timestamp(), known.index)
    elif kind == "date":
        times = pd.Series(np.array(known, "datetime64[us]"), known.index)
    elif (times := known.infer_objects()).dtype.kind != "M":  # Times in several zones are read as text.
        times, form = parse_dates(known.astype(str).str.strip(), form)
    form = complete_form(form, times)
    if times.dt.tz is not None:
        times = (times.dt.tz_convert(form.zone) if form.zone else times).dt.tz_localize(None)
    days = (times - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(days=1).as_unit("s")
    return np.asarray(days.reindex(range(len(column))), dtype=float), form


def complete_form(form: DateForm, times: pd.Series) -> DateForm:
    """``form`` with the zone and the middle year of these times, unless it has its own."""
    middle = (int(times.dt.year.min()) + int(times.dt.year.max())) // 2
    return form._replace(zone=_name_zone(times) if form.zone is None else form.zone, year=form.year or middle)


def _put_year_first(days: pd.Series, day_first: bool | None) -> tuple[pd.Series, bool | None]:
    """Rewrite dates such as 31/12/24, and say whether the day came first. ``day_first`` settles a doubt."""
    figures = days.str.extract(_IN_FIGURES).astype(float)
    first, second = figures[0], figures[1]
    if (first > 12).any() or (second > 12).any():
        day_first = bool((first > 12).sum() > (second > 12).sum())
    elif day_first is None and (differs := (first - second).abs() > 0).any():
        raise ValueError(f"{differs.idxmax()!r} may have the day or the month first")
    days = days.str.replace(_IN_FIGURES, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)
    return days.mask(first.notna(), days.str.replace(r"^(\d\d-)", r"20\1", regex=True)), day_first


def _apply_offsets(clocks: pd.Series, parts: pd.DataFrame, zone: str | None) -> pd.Series:
    """The instants, in ``zone`` or else in one that has these offsets. A cell without one is in that zone."""
    minutes = (60 * parts["hours"].astype(float) + parts["minutes"].astype(float).fillna(0)).fillna(0)
    offsets = pd.to_timedelta(minutes.mask(parts["sign"] == "-", -minutes).astype(int), "min")
    instants, is_given = (clocks - offsets).dt.tz_localize("UTC"), parts["offset"].notna()
    zone = zone or _find_zone(instants[is_given], offsets[is_given])
    local = clocks.dt.tz_localize(zone, ambiguous=np.ones(len(clocks), bool), nonexistent="shift_forward")
    return instants.dt.tz_convert(zone).where(is_given, local)


def _find_zone(instants: pd.Series, offsets: pd.Series) -> str:
    """A zone whose clocks change as these offsets do, or else the commonest offset."""
    some = slice(None, None, 1 + len(offsets) // _CELLS_TO_JUDGE)
    pairs = list(zip(instants[some], offsets[some], strict=True))
    for name in sorted(zoneinfo.available_timezones()) if offsets.nunique() > 1 else ():
        if all(instant.tz_convert(name).utcoffset() == offset for instant, offset in pairs):
            return name
    return str(datetime.timezone(offsets.mode()[0].to_pytimedelta()))


def _name_zone(times: pd.Series) -> str:
    """A name that a file can hold. A zone that has none is taken for UTC."""
    if times.dt.tz is None:
        return ""
    try:
        times.dt.tz_convert(name := str(times.dt.tz))
    except (KeyError, ValueError):
        return "UTC"
    return name
