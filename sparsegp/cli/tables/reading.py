"""From a file to a table of named columns."""

from .binary import read_parquet, read_sheet
from .decoding import to_utf8
from .delimited import split_text
from .layout import find_table, unique_names
from .table import ReadOptions, Table
from .unpacking import ZIP_MAGIC, unpacked_bytes

_OLD_OFFICE_MAGIC = b"\xd0\xcf\x11\xe0"


def read_table(path: str, options: ReadOptions | None = None) -> Table:
    """Read delimited text, xlsx or Parquet, compressed or not."""
    options = options or ReadOptions()
    notes: list[str] = []
    data = unpacked_bytes(path, options, notes)
    if data.startswith(_OLD_OFFICE_MAGIC):
        raise ValueError("xls and password-protected workbooks are not read; save the sheet as xlsx or CSV")
    if data.startswith(b"PAR1\x15"):
        cells = read_parquet(data, options)
        table = Table(cells.set_axis(unique_names(list(cells.columns), notes), axis=1), notes=notes)
    elif data.startswith(ZIP_MAGIC):
        table = find_table(read_sheet(data, options, notes), None, options.header, notes)
    else:
        data = to_utf8(data, options.encoding, notes)
        if data[:100].lstrip().startswith((b'{"', b"{\n", b"[{", b"[\n", b"<!", b"<?", b"<html", b"<table")):
            raise ValueError("the file holds JSON, HTML or XML; save the table as CSV, xlsx or Parquet")
        grid, separator = split_text(data, options)
        table = find_table(grid, separator, options.header, notes)
    if table.cells.empty:
        raise ValueError("the table has no rows of data")
    table.decimal = options.decimal
    return table
