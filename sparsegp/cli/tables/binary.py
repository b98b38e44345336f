"""The cells of xlsx workbooks and Parquet files."""

import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .delimited import grid_of
from .limits import check_bytes, check_shape
from .numbers import is_number, unambiguous
from .table import TEXT, ReadOptions, listed, match_name


def read_sheet(data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """A sheet's cells as text, by row number. Formulas give the values saved with them."""
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, not values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options.sheet, notes)
            return grid_of(enumerate(_rows(sheet), 1), options).fillna("")
    except (KeyError, OSError, SyntaxError, TypeError) as error:
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from error


def _choose_sheet(sheets: list[Any], wanted: str | None, notes: list[str]) -> Any:
    by_name = {sheet.title: sheet for sheet in sheets}
    if wanted is not None:
        if (name := match_name(wanted, list(by_name))) is None:
            raise ValueError(f"no sheet {wanted!r}; the sheets are {listed(by_name)}")
        return by_name[name]
    if len(sheets) == 1:
        return sheets[0]
    counts = {
        name: sum(is_number(cell) for row in itertools.islice(_rows(sheet), 100) for cell in row)
        for name, sheet in by_name.items()
        if sheet.sheet_state == "visible"
    }
    # A cover sheet has a few numbers at most.
    name = next(name for name, count in counts.items() if count >= max(counts.values()) / 10)
    notes.append(f"read sheet {name!r} of {listed(by_name)} (--sheet chooses another)")
    return by_name[name]


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs record them wrongly.
    for values in sheet.iter_rows(values_only=True):
        row = ["" if v is None else unambiguous(v) if isinstance(v, float) else str(v) for v in values]
        while row and not row[-1]:
            row.pop()
        yield row


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Numeric columns as they are and the others as text, by row number."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_shape(about.num_rows, about.num_columns, options)
        check_bytes(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)), options)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged or cut off ({error})") from error
    cells = pd.DataFrame({i: _parquet_column(column) for i, column in enumerate(table.columns)})
    # pandas saves its row labels under such a name. Without it they are treated like a CSV's.
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    return cells.set_axis(names, axis=1).set_axis(cells.index + 1)


def _parquet_column(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_floating(column.type):
        return column.to_pandas().astype(float)
    try:  # Integers too: as floats, long identifiers and times would lose digits.
        text = column.cast(pa.string()).to_pandas()
    except pa.ArrowException:
        text = pd.Series([None if value is None else str(value) for value in column.to_pylist()])
    return text.astype(TEXT).fillna("").str.strip()
