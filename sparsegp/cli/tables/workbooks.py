"""The cells of a workbook's sheet."""

import datetime
import io
from collections.abc import Sequence
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from sparsegp._checks.words import listed

from .limits import check_shape
from .numbers import is_quantity, unambiguous, write_hours
from .table import TEXT, ReadOptions, match_name

XLS_MAGIC = b"\xd0\xcf\x11\xe0"

# Under a clock's format, 26:00 arrives as a moment in the first days of one of Excel's two calendars.
_DAY_ZERO = {1900: pd.Timestamp("1899-12-31"), 1904: pd.Timestamp("1904-01-01")}
_FIRST_DAYS = pd.Timedelta(days=59)  # The library makes one date of days 59 and 60.


def read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """A sheet's cells as text, by row number. Formulas give the values saved with them."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _load(book, _choose_sheet(book, options, notes), options)
    except BaseException as error:
        # Some damage makes the library's Rust panic, with an error whose class cannot be imported.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise ValueError(
            f"the file is damaged, password-protected or not a readable workbook ({error}); "
            "save the sheet as xlsx or CSV, without a password"
        ) from error
    columns = zip(*sheet.to_python(skip_empty_area=False, preserve_errors=True), strict=True)
    grid = pd.DataFrame(dict(enumerate(map(_write_column, columns))), dtype=TEXT)
    return grid.set_axis(grid.index + 1)


def _load(book: CalamineWorkbook, name: str, options: ReadOptions) -> CalamineSheet:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    last_row, last_column = sheet.end or (0, 0)
    check_shape(last_row + 1, last_column + 1, options)
    return sheet


def _choose_sheet(book: CalamineWorkbook, options: ReadOptions, notes: list[str]) -> str:
    names, wanted = book.sheet_names, options.sheet
    if not names:
        raise ValueError("the workbook has no sheet of cells")
    if wanted is not None:
        if (name := match_name(wanted, names)) is None:
            raise ValueError(f"no sheet {wanted!r}; the sheets are {listed(names)}")
        return name
    if len(names) == 1:
        return names[0]
    visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
    tops = {name: _load(book, name, options).to_python(nrows=100) for name in visible or names}
    counts = {
        name: sum(is_quantity(_write(cell)) for row in top for cell in row) for name, top in tops.items()
    }
    # A cover sheet has a few numbers at most.
    name = next(name for name, count in counts.items() if count >= max(counts.values()) / 10)
    notes.append(f"read sheet {name!r} of {listed(names)} (--sheet chooses another)")
    return name


def _write_column(cells: Sequence[Any]) -> list[str]:
    """Times are lengths of time if any is one, or if all lie within an hour of zero, as minutes do."""
    hours = [cell.hour for cell in cells if isinstance(cell, datetime.time)]
    if hours and (not any(hours) or any(_is_long(cell) for cell in cells)):
        cells = [_as_duration(cell) for cell in cells]
    return [_write(cell) for cell in cells]


def _is_long(cell: Any) -> bool:
    return not isinstance(cell, datetime.time) and isinstance(_as_duration(cell), datetime.timedelta)


def _as_duration(cell: Any) -> Any:
    if isinstance(cell, datetime.time):
        return pd.Timedelta(cell.isoformat())
    if isinstance(cell, datetime.date) and cell.year in _DAY_ZERO:
        elapsed = pd.Timestamp(cell) - _DAY_ZERO[cell.year]
        return elapsed if elapsed < _FIRST_DAYS else cell
    return cell


def _write(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else unambiguous(cell)
    if isinstance(cell, datetime.timedelta):
        return write_hours(cell)
    if type(cell) is datetime.date:  # As its neighbours that have a time.
        return f"{cell} 00:00:00"
    return str(getattr(cell, "value", cell)).strip()  # An error's value is its text, such as #N/A.
