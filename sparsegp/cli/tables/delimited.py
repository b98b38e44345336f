"""Splitting text into a grid of cells, at a separator that is detected unless given."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from .limits import check_shape
from .mixed import spaces_separate_too, with_names_quoted
from .numbers import is_number
from .table import TEXT, ReadOptions

WHITESPACE = " "

_SAMPLE_ROWS = 100
_CHUNK_CELLS = 500_000  # Cells stay Python strings only this many at a time.

_Record = tuple[int, list[str]]


def split_text(data: bytes, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """The cells of UTF-8 text by line number, NA past the end of a short row, and the separator."""
    declared = re.match(rb'"?sep=([,;|\t])"?[,;\t]*(?=[\r\n])', data, re.IGNORECASE)  # Excel's hint.
    if declared:
        data = data[declared.end() :]
    separator = options.separator or (declared[1].decode() if declared else _detect_separator(data))
    if separator == "\t" and not (options.separator or declared):
        lines = _first_lines(data, separator)
        if any("\t" in line for line in lines) and spaces_separate_too(lines):
            data, separator = with_names_quoted(data, lines), WHITESPACE
    try:
        return _grid_of(_records(data, separator, strict=True), options), separator
    except csv.Error:
        return _grid_of(_records(data, separator, strict=False), options), separator


def _grid_of(records: Iterator[_Record], options: ReadOptions) -> pd.DataFrame:
    """Collect numbered rows of any length into trimmed text columns."""
    chunks = []
    rows: dict[int, list[str]] = {}
    width = 0
    for n_rows, (line, row) in enumerate(records, 1):
        rows[line], width = row, max(width, len(row))
        check_shape(n_rows, width, options)
        if len(rows) * width >= _CHUNK_CELLS:
            chunks.append(_chunk(rows))
            rows = {}
    return pd.concat([*chunks, _chunk(rows)] if rows or not chunks else chunks)


def _chunk(rows: dict[int, list[str]]) -> pd.DataFrame:
    lines = pd.Index(rows, dtype="int64")
    columns = itertools.zip_longest(*rows.values())
    return pd.DataFrame(
        {i: pd.Series(cells, lines, TEXT).str.strip() for i, cells in enumerate(columns)}, lines
    )


def _lines(data: bytes, separator: str) -> Iterator[str]:
    for line in io.TextIOWrapper(io.BytesIO(data), encoding="utf-8"):
        line = line.replace("\0", "").replace("\x1a", "")  # Padding, and DOS's end-of-file mark.
        if separator == WHITESPACE:
            line = line.replace("\t", " ").strip() + "\n"
        yield line


def _records(data: bytes, separator: str, *, strict: bool) -> Iterator[_Record]:
    """Rows with their line numbers.

    Loose quoting is harmless within a line, but an unclosed quote would swallow the rows after it.
    So only strict reading lets a cell span lines.
    """
    reader = csv.reader(_lines(data, separator), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            if not strict and (reader.line_num > line or (row and "\n" in row[-1])):
                raise ValueError(f"line {line} opens a quote that it does not close")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise
        raise ValueError(f"line {line} has an unclosed quote or an overlong cell ({error})") from None


def _detect_separator(data: bytes) -> str:
    first, *others = _first_lines(data, ",") or [""]
    has_one_name = not re.search("[,;|\t]", first)
    if (
        has_one_name
        and others
        and all(is_number(line.strip()) and " " not in line.strip() for line in others)
    ):
        return "\t"  # One column, in which any commas are decimal marks.
    scores = {separator: _score(data, separator) for separator in ("\t", ";", "|", ",", WHITESPACE)}
    regularity, _ = scores["\t"]
    if regularity == 1 or scores[WHITESPACE][1] <= 0:  # Then spaces are part of the cells.
        del scores[WHITESPACE]
    best = max(scores, key=lambda separator: sum(scores[separator]))
    return best if scores[best][0] > 0 else "\t"  # One column.


def _first_lines(data: bytes, separator: str) -> list[str]:
    return list(itertools.islice(filter(str.strip, _lines(data, separator)), _SAMPLE_ROWS))


def _score(data: bytes, separator: str) -> tuple[float, float]:
    """How regular the rows' lengths are, and how well the cells read as numbers."""
    lines = _first_lines(data, separator)
    try:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    except csv.Error:
        return 0, 0
    rows = rows[len(rows) // 3 :]  # Past any title.
    lengths = Counter(len(row) for row in rows if len(row) > 1)
    if not lengths or lengths.total() < len(rows) / 3:
        return 0, 0
    cells = [cell.strip() for row in rows for cell in row[:200]]
    numbers = sum(map(is_number, cells))
    unsplit = sum(bool(re.search(r"[;|\t]", cell)) for cell in cells)
    return max(lengths.values()) / len(rows), (numbers - unsplit) / len(cells)
