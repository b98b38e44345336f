"""A column of dates or times, as an order or as an input."""

import pandas as pd

from sparsegp._data.dates import DateForm, are_dates, complete_form, parse_dates, settle_centuries

from .table import RawTable


def read_times(table: RawTable, name: str, cells: pd.Series, date_format: str | None) -> pd.Series:
    """Times for ``cells``, which has no missing ones. Day and month may be in doubt if their order is not."""
    if date_format and (unread := _read_as(cells, date_format).isna()).any():
        raise ValueError(f"{table.describe_first(name, unread)} does not fit --date-format {date_format!r}")
    try:
        month, day = (read_dates(cells, date_format, DateForm(own))[0] for own in (False, True))
    except ValueError as error:
        raise ValueError(
            f"column {name!r} is not a number or a date in every row: {error}; "
            "pass --date-format, such as '%d/%m/%Y %H:%M'"
        ) from error
    if (differs := day.rank() != month.rank()).any():
        raise ValueError(
            f"{table.describe_first(name, differs)} may have the day or the month first; "
            "pass --date-format, such as '%d/%m/%Y'"
        )
    return month


def holds_dates(cells: pd.Series, date_format: str | None) -> bool:
    """Whether most of a column of text is dates, in a usual form or in ``date_format``."""
    return are_dates(cells) or bool(
        date_format and _read_as(cells.dropna(), date_format).notna().mean() > 0.5
    )


def read_dates(cells: pd.Series, date_format: str | None, form: DateForm) -> tuple[pd.Series, DateForm]:
    """`parse_dates` for an input, which may have gaps. ``date_format`` is tried first."""
    if (known := cells.dropna()).empty:
        return pd.Series(pd.NaT, cells.index), form
    if date_format and (times := _read_as(known, date_format)).notna().all():
        times = settle_centuries(times, form.year) if "%y" in date_format else times
        return times.reindex(cells.index), complete_form(form, times)
    times, form = parse_dates(known, form)
    return times.reindex(cells.index), form


def _read_as(cells: pd.Series, date_format: str) -> pd.Series:
    """Workbooks and ARFF files give their dates in ISO 8601, whatever form they show."""
    times = pd.to_datetime(cells, format=date_format, errors="coerce", utc="%z" in date_format.lower())
    if times.isna().all() and cells.str.match(r"\d{4}-\d\d-").all():
        return parse_dates(cells)[0]
    return times
