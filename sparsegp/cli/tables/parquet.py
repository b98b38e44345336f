"""The cells of Parquet files."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .limits import check_bytes, check_shape
from .numbers import write_hours
from .table import TEXT, ReadOptions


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
    if pa.types.is_duration(column.type):  # As in a workbook. The raw unit is the file's own choice.
        return column.to_pandas().map(write_hours, na_action="ignore").astype(TEXT).fillna("")
    try:  # Integers too: as floats, long identifiers and times would lose digits.
        text = column.cast(pa.string()).to_pandas()
    except pa.ArrowException:
        text = pd.Series([None if value is None else str(value) for value in column.to_pylist()])
    return text.astype(TEXT).fillna("").str.strip()
