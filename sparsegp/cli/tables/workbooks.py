"""The cells of Excel workbooks, xlsx and the older xls."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from sparsegp._checks.words import listed

from .delimited import grid_of
from .elapsed import UNIT, is_elapsed, unify_hours, write_hours
from .numbers import is_number, unambiguous
from .table import ReadOptions, match_name

# Office's container, then the bare streams of Excel 2, 3 and 4 that some instruments still write.
XLS_MAGIC = (b"\xd0\xcf\x11\xe0", b"\x09\x00\x04\x00", b"\x09\x02\x06\x00", b"\x09\x04\x06\x00")


class _Sheet(NamedTuple):
    is_visible: bool
    values: Callable[[], Iterator[Iterable[object]]]


def read_xlsx(data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """A sheet's cells as text, by row number. Formulas give the values saved with them."""
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, not values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {
                sheet.title: _Sheet(sheet.sheet_state == "visible", partial(_xlsx_values, sheet))
                for sheet in book.worksheets
            }
            return _grid(sheets, options, notes)
    except (KeyError, OSError, SyntaxError, TypeError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from error


def read_xls(data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Like `read_xlsx`, for the format of Excel 2003 and earlier."""
    import xlrd

    try:  # Without a log of its own, xlrd prints to standard output.
        load = partial(xlrd.open_workbook, file_contents=data, logfile=io.StringIO(), ragged_rows=True)
        try:
            book = load(encoding_override=options.encoding, formatting_info=True)
        except Exception:  # Some programs write faulty styles around sound values.
            book = load(encoding_override=options.encoding)
    except Exception as error:  # Damage shows as almost any kind of error.
        raise ValueError(
            f"the file is damaged, password-protected or not an xls workbook ({error}); "
            "save the sheet as xlsx or CSV, without a password"
        ) from error
    sheets = {
        sheet.name: _Sheet(not sheet.visibility, partial(_xls_values, sheet)) for sheet in book.sheets()
    }
    return _grid(sheets, options, notes)


def _xlsx_values(sheet: Any) -> Iterator[Iterable[object]]:
    from openpyxl.styles.numbers import is_date_format
    from openpyxl.utils.datetime import from_excel

    def value_of(cell: Any) -> object:
        if cell.data_type != "n" or cell.value is None or not cell.has_style:
            return cell.value
        # A cell may name a style that the workbook lacks, or have a date's format and be none.
        with contextlib.suppress(IndexError, OverflowError, ValueError):
            if is_elapsed(cell.number_format, cell.value):
                return write_hours(cell.value)
            if is_date_format(cell.number_format):
                return from_excel(cell.value, sheet.parent.epoch)
        return cell.value

    # openpyxl would make one date of days 59 and 60, so the cells must reach `value_of` as numbers.
    sheet.parent._date_formats = set()
    sheet.reset_dimensions()  # Some programs record them wrongly.
    return (map(value_of, row) for row in sheet.iter_rows())


def _xls_values(sheet: Any) -> Iterator[Iterable[object]]:
    """The format keeps dates, truth values and errors as numbers, which must not pass for measurements."""
    import xlrd

    formats = {key: each.format_str for key, each in sheet.book.format_map.items()}
    styles = {index: formats.get(style.format_key) for index, style in enumerate(sheet.book.xf_list)}

    def value_of(cell: Any) -> object:
        is_numeric = cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER)
        if is_numeric and is_elapsed(styles.get(cell.xf_index) or "", cell.value):
            return write_hours(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            with contextlib.suppress(OverflowError, ValueError):  # Then a number has a date's format.
                moment = xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        is_whole = isinstance(cell.value, float) and cell.value.is_integer() and abs(cell.value) < 1e16
        return int(cell.value) if is_whole else cell.value

    return (map(value_of, row) for row in sheet.get_rows())


def _grid(sheets: dict[str, _Sheet], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    sheet = sheets[_choose_sheet(sheets, options.sheet, notes)]
    return unify_hours(grid_of(enumerate(_rows(sheet), 1), options).fillna(""))


def _choose_sheet(sheets: dict[str, _Sheet], wanted: str | None, notes: list[str]) -> str:
    if not sheets:
        raise ValueError("the workbook has no sheet of cells")
    if wanted is not None:
        if (name := match_name(wanted, list(sheets))) is None:
            raise ValueError(f"no sheet {wanted!r}; the sheets are {listed(sheets)}")
        return name
    if len(sheets) == 1:
        return next(iter(sheets))
    counts = {
        name: sum(
            is_number(cell.removesuffix(UNIT))
            for row in itertools.islice(_rows(sheets[name]), 100)
            for cell in row
        )
        for name in [name for name, sheet in sheets.items() if sheet.is_visible] or sheets
    }
    # A cover sheet has a few numbers at most.
    name = next(name for name, count in counts.items() if count >= max(counts.values()) / 10)
    notes.append(f"read sheet {name!r} of {listed(sheets)} (--sheet chooses another)")
    return name


def _rows(sheet: _Sheet) -> Iterator[list[str]]:
    for values in sheet.values():
        row = ["" if v is None else unambiguous(v) if isinstance(v, float) else str(v) for v in values]
        while row and not row[-1]:
            row.pop()
        yield row
