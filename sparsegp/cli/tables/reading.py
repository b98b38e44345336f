"""From a file to a table of named columns."""

from .arff import is_arff, read_arff
from .decoding import to_utf8
from .delimited import split_text
from .layout import find_table, unique_names
from .parquet import read_parquet
from .summaries import summary_lines
from .table import RawTable, ReadOptions
from .unpacking import ZIP_MAGIC, unpacked_bytes
from .workbooks import XLS_MAGIC, read_workbook


def read_table(path: str, options: ReadOptions | None = None) -> RawTable:
    """Read delimited text, ARFF, a workbook or Parquet, compressed or not."""
    options = options or ReadOptions()
    notes: list[str] = []
    data = unpacked_bytes(path, options, notes)
    if data.startswith(b"PAR1\x15"):
        cells = read_parquet(data, options)
        names = unique_names(list(cells.columns), notes)
        table = RawTable(cells.set_axis(names, axis=1), decimal=options.decimal, notes=notes)
        table.cells = table.cells.drop(index=summary_lines(table))
    elif data.startswith((ZIP_MAGIC, XLS_MAGIC)):
        table = find_table(read_workbook(data, options, notes), None, options, notes)
    else:
        table = _read_text(to_utf8(data, options.encoding, notes), options, notes)
    if table.cells.empty:
        raise ValueError("the table has no rows of data")
    return table


def _read_text(data: bytes, options: ReadOptions, notes: list[str]) -> RawTable:
    if data[:100].lstrip().startswith((b'{"', b"{\n", b"[{", b"[\n", b"<!", b"<?", b"<html", b"<table")):
        raise ValueError("the file holds JSON, HTML or XML; save the table as CSV, xlsx or Parquet")
    if is_arff(data):
        return read_arff(data, options, notes)
    grid, separator = split_text(data, options)
    return find_table(grid, separator, options, notes)
