"""A column of dates or times, as an order or as an input."""

import pandas as pd

from sparsegp._data.dates import are_dates, guess_dates, parse_dates

from .table import Table


def read_times(table: Table, name: str, cells: pd.Series, date_format: str | None) -> pd.Series:
    """Times for ``cells``, which has no missing ones. Day and month may be in doubt if their order is not."""
    if date_format:
        readings = [_read_as(cells, date_format)]
    else:
        readings = [guess_dates(cells, day_first) for day_first in (False, True)]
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


def holds_dates(cells: pd.Series, date_format: str | None) -> bool:
    """Whether most of a column of text is dates, in a usual form or in ``date_format``."""
    return are_dates(cells) or bool(
        date_format and _read_as(cells.dropna(), date_format).notna().mean() > 0.5
    )


def read_dates(
    cells: pd.Series, date_format: str | None, day_first: bool | None
) -> tuple[pd.Series, bool | None]:
    """`parse_dates` for an input, which may have gaps. ``date_format`` is tried first."""
    known = cells.dropna()
    times = _read_as(known, date_format) if date_format else None
    if times is None or times.isna().any():
        times, day_first = parse_dates(known, day_first) if len(known) else (_read_as(known, "%Y"), day_first)
    return times.dt.tz_localize(None).reindex(cells.index), day_first


def _read_as(cells: pd.Series, date_format: str) -> pd.Series:
    """Workbooks and ARFF files give their dates in ISO 8601, whatever form they show."""
    times = pd.to_datetime(cells, format=date_format, errors="coerce", utc=True)
    if times.isna().all() and cells.str.match(r"\d{4}-\d\d-").all():
        return pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    return times
