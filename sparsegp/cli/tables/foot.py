"""The last rows of a table: how they are labelled and placed, and the numbers above them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from .aggregates import Aggregate, aggregates_named
from .cells import is_value, is_word
from .delimited import WHITESPACE
from .numbers import read_numbers
from .table import Table, tidy

_FOOT_ROWS = 30
_TOP_ROWS = 100
_MAX_COLUMNS = 40  # Enough to judge by, and a spectrum has thousands.
_MAX_NAMESAKES = 3  # A label that fills more cells of its column is a category.
_WITH_SPREAD = r"^([-+]?[0-9.,]+) ?(?:±|\+/?-|\().*"  # As in 3.0 ± 1.3.


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    label: str  # Its cells that name a statistic.
    aggregates: list[Aggregate]
    is_namesake: bool  # Another row has its label.
    is_replicate: bool  # Another row has its label and its values.
    is_misfit: bool  # It cannot be read as data: it has a word among numbers, or cells out of place.
    is_apart: bool  # It follows the table's first blank line, or it lacks the name that the data has.
    has_category: bool  # Beside its label it has a word that other rows have too.


class Claim(NamedTuple):
    """A number that may summarise ``above``, and what its last digit is worth."""

    above: np.ndarray
    value: float
    step: float


class Foot:
    """``rows`` are the last rows. From line ``start`` on, none of them looks like plain data."""

    def __init__(self, table: Table) -> None:
        self._table, self._cells = table, table.cells
        top = table.cells.head(min(_TOP_ROWS, (len(table.cells) + 1) // 2))
        columns = list(zip(*_texts(top).values(), strict=True))
        kinds = [(sum(map(is_value, column[:20])), sum(map(is_word, column[:20]))) for column in columns]
        self._numeric = [i for i, (values, words) in enumerate(kinds) if values > words]
        self._text = [i for i, (values, words) in enumerate(kinds) if words and values <= words]
        self._names = [i for i in self._text if all(columns[i])]
        self._width = int(top.notna().sum(axis=1).median())
        self._numbers: dict[int, pd.Series] = {}
        self._last = _texts(table.cells.tail(min(_FOOT_ROWS, len(table.cells) - 1)))
        rows = [self._row(line, cells) for line, cells in self._last.items()]

        lines = table.cells.index
        self.start = lines[-1] + 1
        for row in reversed(rows):
            if not (row.aggregates or row.is_misfit or row.is_apart) and any(map(is_value, row.cells)):
                break
            self.start = row.line
        # A blank line means nothing if the data has them too.
        after_blank = min(lines[1:][np.diff(lines) > 1], default=0)
        is_divided = after_blank >= min(self.start, lines[-1])
        self.rows = [replace(r, is_apart=True) if is_divided and r.line >= after_blank else r for r in rows]

    def before(self, line: int) -> np.ndarray:
        return np.asarray(self._cells.index < line)

    def groups(self, row: Row) -> list[np.ndarray]:
        """The rows of each category that ``row`` names, as "Mean, north" does."""
        words = {*filter(is_word, row.cells), *re.findall(r"\w+", row.label)}
        groups = [self._cells.iloc[:, i].isin(words).to_numpy(bool) for i in self._text[:_MAX_COLUMNS]]
        return [group for group in groups if group.sum() > 2]

    def claims(self, row: Row, rows: np.ndarray) -> Iterator[Claim]:
        """Each number of ``row``, with its column within the mask ``rows``."""
        for i in [i for i in self._numeric if row.cells[i]][:_MAX_COLUMNS]:
            above = self._column(i).to_numpy()[rows]
            above, value = above[np.isfinite(above)], float(self._column(i)[row.line])
            if np.isfinite(value) and len(above) > 1 and np.ptp(above) > 0:  # A constant tells nothing.
                yield Claim(above, value, _last_digit(row.cells[i], value))

    def _row(self, line: int, cells: list[str]) -> Row:
        is_ragged = self._table.separator == WHITESPACE and sum(map(bool, cells)) != self._width
        if is_ragged:  # The label has spaces or some cells are blank, so line the numbers up from the right.
            places = dict(zip(reversed(self._numeric), filter(is_value, reversed(cells)), strict=False))
            words = " ".join(filter(is_word, cells))
            cells = self._last[line] = [*(places.get(i, "") for i in range(len(cells))), words]
        counts = {
            i: 1 if is_ragged else self._count(i, cell)
            for i, cell in enumerate(cells)
            if (is_word(cell) or (cell.endswith("%") and i in self._text)) and aggregates_named(tidy(cell))
        }
        labels = [i for i, count in counts.items() if count <= _MAX_NAMESAKES]
        label = tidy(" ".join(cells[i] for i in labels))
        others = [i for i in self._text if labels and i not in labels and is_word(cells[i])]
        return Row(
            line,
            cells,
            label,
            aggregates_named(label),
            is_namesake=any(counts[i] > 1 for i in labels),
            is_replicate=any(counts[i] > 1 and self._is_repeated(i, cells) for i in labels),
            is_misfit=is_ragged or any(is_word(cells[i]) for i in self._numeric),
            is_apart=bool(self._names) and not any(cells[i] for i in self._text),
            has_category=any(self._count(i, cells[i]) > 1 for i in others),
        )

    def _count(self, i: int, cell: str) -> int:
        return int((self._cells.iloc[:, i] == cell).sum())

    def _is_repeated(self, i: int, cells: list[str]) -> bool:
        namesakes = self._cells[self._cells.iloc[:, i].isin([cells[i]])]
        return list(_texts(namesakes).values()).count(cells) > 1

    def _column(self, i: int) -> pd.Series:
        if i not in self._numbers:
            cells = self._cells.iloc[:, i]
            if not pd.api.types.is_float_dtype(cells):
                cells = cells.fillna("")
                cells.iloc[-len(self._last) :] = [
                    re.sub(_WITH_SPREAD, r"\1", row[i]) for row in self._last.values()
                ]
            column = replace(self._table, cells=cells.to_frame("column"))
            try:
                self._numbers[i] = read_numbers(column, "column").values
            except ValueError:  # The decimal mark is in doubt, so take the one that the separator suggests.
                column.decimal = "," if column.separator == ";" else "."
                self._numbers[i] = read_numbers(column, "column").values
        return self._numbers[i]


def _texts(cells: pd.DataFrame) -> dict[int, list[str]]:
    rows = cells.to_numpy(object, na_value="").tolist()
    return {line: list(map(str, row)) for line, row in zip(cells.index, rows, strict=True)}


def _last_digit(cell: str, value: float) -> float:
    decimals = re.match(r"[^.,]*[.,](\d+)", cell)
    exponent = int(Decimal(f"{value:.15g}").normalize().as_tuple().exponent)
    return 10.0 ** min(exponent, -len(decimals[1]) if decimals else 0)
