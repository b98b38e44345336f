"""Finding the table in a grid: its header, and the titles, units and totals around it."""

import re
import statistics
from collections import Counter

import pandas as pd

from sparsegp._checks.words import counted, listed, shortened

from .cells import is_value, is_word
from .delimited import WHITESPACE
from .summaries import summary_lines
from .table import UNNAMED, RawTable, ReadOptions, tidy

_SAMPLE_ROWS = 200
_UNIT = re.compile(r"[(\[].*[)\]]|[-:=]+|[%°].?|\w{1,4}/\w{1,4}|[kcmµ]?[gms]|k?(Pa|Wh?|Hz)|hPa|pp[mb]|min")


def find_table(grid: pd.DataFrame, separator: str | None, options: ReadOptions, notes: list[str]) -> RawTable:
    """Cut the table out of ``grid``."""
    header = options.header
    filled = (grid.fillna("") != "").any(axis=1)
    if not filled.any():
        raise ValueError("the file is empty")
    lines = grid.index[filled]
    sample = _Sample(grid.loc[lines[lines >= (header or 0)][:_SAMPLE_ROWS]])
    if header and header not in sample.rows:
        raise ValueError(f"--header {header}: that line is empty or past the end")
    header = sample.header_line() if header is None else header
    first = sample.first_data_line(header)
    rows = lines[lines >= first]
    candidates = grid.loc[rows[rows <= _last_data_line(grid, rows, sample)]]
    summaries = summary_lines(RawTable(candidates, decimal=options.decimal, separator=separator, notes=notes))
    last = _last_data_line(grid, rows.drop(summaries), sample)
    around = lines[(lines < first) | (lines > last)].drop([header, *summaries], errors="ignore")
    for line in around[:10]:
        content = shortened(tidy(" ".join(grid.loc[line].dropna())))
        notes.append(f"skipped line {line}, {'above' if line < first else 'below'} the data: {content!r}")
    if separator and (n_empty := grid.loc[lines[-1] + 1 :, 0].count()):
        notes.append(f"skipped {counted(n_empty, 'empty row')} at the end")

    body = grid.loc[first:last]
    names = _header_cells(grid.loc[header], separator) if header else []
    if max(len(names), sample.width) > 1:  # In a single column, a blank line is a missing value.
        body = body[filled.loc[first:last] | (body.notna().sum(axis=1) > 1)]
    body = body.drop(index=summaries, errors="ignore")
    if body.empty:
        raise ValueError("the table has no rows of data")
    if header:
        body = _without_repeated_header(body, grid.loc[header], notes)
        names = ["", *names] if _has_row_labels(body, len(names)) else names
        if sum(map(is_value, names)) > len(names) / 2:
            notes.append(f"took line {header} as the header, numbers and all (--header 0 reads it as data)")
    else:
        notes.append("the table has no header, so its columns are named column1, column2 and so on")
    _check_row_lengths(body, names, separator)
    return RawTable(_named(body.fillna(""), names, notes), bool(header), options.decimal, separator, notes)


def unique_names(cells: list[str], notes: list[str]) -> list[str]:
    """Tidy names, with a column's number standing in for an empty one and setting a repeat apart."""
    names: dict[str, None] = {}
    for number, cell in enumerate(cells, 1):
        name = wanted = tidy(cell) or f"{UNNAMED}{number}"
        while name in names:
            name += f"_{number}"
        if name != wanted:
            notes.append(f"column {number} repeats the name {wanted!r}, so it is called {name!r}")
        names[name] = None
    return list(names)


class _Sample:
    """The first rows that hold anything. The later half of them shows what a row of data is like."""

    def __init__(self, grid: pd.DataFrame) -> None:
        self.rows: dict[int, list[str]] = dict(
            zip(grid.index, grid.fillna("").to_numpy().tolist(), strict=True)
        )
        later = list(self.rows.values())[len(self.rows) // 2 :]
        self.width = statistics.median_high([sum(map(bool, row)) for row in later] or [0])
        self.value_columns = [
            i
            for i, cells in enumerate(zip(*later, strict=True))
            if sum(map(is_value, cells)) >= max(1, sum(map(is_word, cells)))
        ]

    def has_words(self, row: list[str]) -> bool:
        """Whether there are words where the data has numbers or dates."""
        return any(is_word(row[i]) for i in self.value_columns)

    def has_values(self, row: list[str]) -> bool:
        return any(is_value(row[i]) for i in self.value_columns)

    def is_wide(self, row: list[str]) -> bool:
        return sum(map(bool, row)) >= max(self.width / 2, min(self.width, 2))

    def header_line(self) -> int:
        """The line above the data that is most like a row of names, or 0."""
        wide = {line: row for line, row in self.rows.items() if self.is_wide(row)}
        if not self.value_columns:
            return next(iter(wide))
        ranks: dict[int, tuple[bool, float, float, int]] = {}
        for line, row in wide.items():
            cells = [cell for cell in row if cell]
            if self.has_values(row) and not self.has_words(row):
                is_default_header = len(cells) > 2 and cells == [str(i) for i in range(len(cells))]
                if is_default_header and not ranks:  # As pandas writes for unnamed columns.
                    return line
                break
            if self.has_words(row):
                is_units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells) / 2
                words = min(len(set(filter(is_word, cells))), self.width)
                ranks[line] = (not is_units, words, -abs(len(cells) - self.width), line)
        return max(ranks, key=ranks.__getitem__, default=0)

    def first_data_line(self, header: int) -> int:
        """The line after the header and any rows of units, or after the title if there is no header."""
        start = header + 1
        for line, row in self.rows.items():
            if line <= header:
                continue
            if header:
                is_rule = len(row) > 1 and set(row) <= {"-", ""}
                is_data = self.has_values(row) or not (is_rule or (self.has_words(row) and self.width > 1))
            else:
                is_data = not self.has_words(row) or (self.has_values(row) and self.is_wide(row))
            if is_data:
                return start if header else line
            start = line + 1
        return start


def _last_data_line(grid: pd.DataFrame, lines: pd.Index, sample: _Sample) -> int:
    """The line before any footnotes."""
    for line in reversed(lines):
        row = grid.loc[line].fillna("").tolist()
        label = next(filter(None, row))
        is_alone = grid.loc[line].count() == 1 and is_word(label)
        is_footnote = sample.width > 1 and not sample.has_values(row) and (is_alone or sample.has_words(row))
        if not is_footnote:
            return line
    return 0


def _header_cells(row: pd.Series, separator: str | None) -> list[str]:
    names = row.dropna().tolist()
    if separator == WHITESPACE and names[0] == "#":  # NumPy writes its header as a comment.
        return names[1:]
    return [names[0].removeprefix("# ") if separator else names[0], *names[1:]]


def _without_repeated_header(body: pd.DataFrame, header: pd.Series, notes: list[str]) -> pd.DataFrame:
    repeats = pd.Series(True, body.index)
    for column, name in header.dropna().items():
        repeats &= body[column].fillna("").str.lstrip("\ufeff") == name
        if not repeats.any():
            return body
    if any(map(is_word, header.dropna())):
        notes.append(f"skipped the repeated header on line {listed(body.index[repeats])}")
        return body[~repeats]
    return body


def _has_row_labels(body: pd.DataFrame, n_names: int) -> bool:
    """R writes row labels without a header cell above them."""
    if not (body.notna().sum(axis=1) == n_names + 1).all() or (body[n_names] == "").all():
        return False
    labels = body[0]
    return labels.is_unique and (all(map(is_word, labels)) or list(labels[:3]) == ["1", "2", "3"])


def _check_row_lengths(body: pd.DataFrame, names: list[str], separator: str | None) -> None:
    """Refuse rows whose cells may have slid into other columns."""
    lengths = body.notna().sum(axis=1)
    expected = len(names) or Counter(lengths).most_common(1)[0][0]
    n_named = max((i for i, name in enumerate(names, 1) if name), default=expected)
    wrong = (lengths > expected) & (body.iloc[:, n_named:].fillna("") != "").any(axis=1)
    if separator == WHITESPACE:
        wrong |= lengths.between(1, expected - 1)
    if wrong.any():
        line = wrong.idxmax()
        reference = "the header has" if names else "most lines have"
        raise ValueError(
            f"line {line} has {counted(lengths[line], 'cell')} where {reference} {expected}, split at "
            f"{separator!r}; quote cells that hold the separator, or pass --separator or --header"
        )


def _named(body: pd.DataFrame, names: list[str], notes: list[str]) -> pd.DataFrame:
    """Name the columns, and remove those with neither name nor content."""
    cells = names + [""] * (body.shape[1] - len(names))
    used = [i for i in range(body.shape[1]) if cells[i] or (body[i] != "").any()]
    if not names:  # Without a header, a column is known by its position alone.
        used = list(range(max(used, default=-1) + 1))
        cells = [f"column{i + 1}" for i in used]
    return body[used].set_axis(unique_names([cells[i] for i in used], notes), axis=1)
