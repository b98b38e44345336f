"""Telling the summary rows at the foot of a table from rows of data.

A label such as "Max" only raises the question, since a specimen may have that name. The numbers answer it.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparsegp._checks.words import shortened

from .aggregates import TOTAL, UNCHECKED, Aggregate, aggregates_named
from .cells import is_value, is_word
from .delimited import WHITESPACE
from .doubts import Doubt
from .numbers import read_numbers
from .table import TEXT, RawTable, tidy

_FOOT_ROWS = 30
_MAX_COLUMNS = 40  # Enough to judge by, and a spectrum has thousands.
_MAX_NAMESAKES = 3  # A label that fills more cells of its column is a category.
_MAX_CHANCE = 0.15  # Of ties with the rows above. Two columns of three rows pass; one column never does.
_MIN_ROWS_TO_ADD_UP = 5  # With fewer, data such as 1, 2, 3, 6 adds up by chance.
_WITH_SPREAD = r"^([-+]?[0-9.,]+) ?(?:±|\+/?-|\().*"  # As in 3.0 ± 1.3.


class _Claim(NamedTuple):
    """A number that may summarise ``above``, and what its last digit is worth."""

    above: np.ndarray
    value: float
    step: float

    def equals(self, values: object, slack: float = 0) -> bool:
        return bool((np.abs(np.asarray(values) - self.value) <= 0.51 * self.step + slack).any())

    def is_total(self, slack: float) -> bool:
        is_outside = not self.above.min() <= self.value <= self.above.max()
        return is_outside and self.equals(self.above.sum(), slack * abs(self.value))


def summary_lines(table: RawTable) -> list[int]:
    """The lines of ``table`` that summarise the rows above them. Notes name them, and the rows in doubt."""
    if len(table.cells) < 2:
        return []
    foot = _Foot(table)
    with np.errstate(all="ignore"):  # Huge values overflow, and then agree with nothing.
        chances = {line: foot.find_chance(line) for line in foot.rows}
    found = {line for line, chance in chances.items() if chance == 0}
    last = [line for line in foot.rows if line >= foot.start]
    # A weighted mean or a tie with the maximum proves little, so it needs its place or its neighbours.
    is_block = math.prod(chances[line] for line in last) < _MAX_CHANCE
    for line in filter(foot.labels.get, last):
        aggregates = aggregates_named(foot.labels[line])
        is_placed = foot.is_apart(line) or line > min(found, default=line)
        may_agree = chances[line] < 1 or UNCHECKED in aggregates
        is_distinctive = any(aggregate.is_distinctive for aggregate in aggregates)
        if (may_agree and (is_placed or is_block)) or (is_distinctive and is_placed):
            found.add(line)
    if found:  # Their headings go with them.
        found |= {line for line in last if not any(map(is_value, foot.rows[line]))}
    for line in foot.rows:
        content = shortened(tidy(" ".join(map(str, table.cells.loc[line].dropna()))))
        if line in found:
            table.notes.append(f"skipped line {line}, below the data, as a summary of it: {content!r}")
        elif (line in foot.labels and line in last) or line - 1 in found:
            doubt = "its label or place suggests a summary, but its numbers do not (delete it if it is one)"
            table.notes.append(Doubt(f"kept line {line} as data, {content!r}: {doubt}"))
    return sorted(found)


class _Foot:
    """A table's last ``rows``, and the ``labels`` among them that name a statistic.

    From line ``start`` on, no row looks like plain data.
    """

    def __init__(self, table: RawTable) -> None:
        self._table, self._lines = table, table.cells.index
        top = table.cells.head(min(20, (len(table.cells) + 1) // 2))
        columns = list(zip(*_texts(top).values(), strict=True))
        self._numeric = [
            i for i, own in enumerate(columns) if sum(map(is_value, own)) > sum(map(is_word, own))
        ]
        self._text = [i for i, own in enumerate(columns) if i not in self._numeric and any(map(is_word, own))]
        self._is_named = any(all(columns[i]) for i in self._text)
        self._numbers: dict[int, pd.Series] = {}
        last, width = _texts(table.cells.iloc[1:].tail(_FOOT_ROWS)), top.notna().sum(axis=1).median()
        self._ragged = [n for n in last if table.separator == WHITESPACE and sum(map(bool, last[n])) != width]
        self.rows = {line: self._align(row) if line in self._ragged else row for line, row in last.items()}
        self.labels = {line: label for line, row in self.rows.items() if (label := self._find_label(row))}
        plain = [
            line
            for line, row in self.rows.items()
            if any(map(is_value, row)) and line not in self.labels and not self._is_misfit(line)
        ]
        self.start = max(plain, default=min(self.rows) - 1) + 1

    def is_apart(self, line: int) -> bool:
        """Whether a row cannot be read as data, or follows the table's first blank line."""
        after_blank = min(self._lines[1:][np.diff(self._lines) > 1], default=0)
        return self._is_misfit(line) or min(self.start, self._lines[-1]) <= after_blank <= line

    def find_chance(self, line: int) -> float:
        """How likely a row of data is to agree as well with the rows above. It is 1 if the row disagrees."""
        if line not in self.labels and line < min(self.start, self._lines[-1]):
            return 1
        # Any earlier suspect may be the first summary, or a specimen.
        ends = [
            end for end in self.rows if end <= line and (end in self.labels or end >= min(self.start, line))
        ]
        if line not in self.labels:
            return 0 if any(self._adds_up(line, self._lines < end) for end in ends) else 1
        words = {*filter(is_word, self.rows[line]), *re.findall(r"\w+", self.labels[line])}
        named = [self._table.cells.iloc[:, i].isin(words).to_numpy(bool) for i in self._text[:_MAX_COLUMNS]]
        groups = [True, *(group for group in named if group.sum() > 2)]  # As in "Mean, north".
        return min(
            _find_chance(aggregate, list(self._claims(line, (self._lines < end) & group)))
            for aggregate, end, group in product(aggregates_named(self.labels[line]), ends, groups)
        )

    def _adds_up(self, line: int, rows: np.ndarray) -> bool:
        """Without a label, only exact sums or means in several columns will do."""
        is_mean, n_claims = self.is_apart(line), 0
        is_total = is_mean or rows.sum() >= _MIN_ROWS_TO_ADD_UP
        for claim in self._claims(line, rows):
            is_total = is_total and claim.is_total(slack=1e-12)
            is_mean = is_mean and claim.equals(claim.above.mean()) and claim.step < claim.above.std() / 10
            if not (is_total or is_mean):
                return False
            n_claims += 1
        return n_claims > 1

    def _align(self, row: list[str]) -> list[str]:
        """A label with spaces or a blank cell shifts the others, so line the numbers up from the right."""
        places = dict(zip(reversed(self._numeric), filter(is_value, reversed(row)), strict=False))
        return [*(places.get(i, "") for i in range(len(row))), " ".join(filter(is_word, row))]

    def _find_label(self, row: list[str]) -> str:
        if list(self.rows.values()).count(row) > 1:  # A replicate.
            return ""
        return " ".join(
            tidy(cell)
            for i, cell in enumerate(row)
            if (is_word(cell) or (cell.endswith("%") and i in self._text))
            and aggregates_named(tidy(cell))
            and (self._table.cells.iloc[:, i : i + 1] == cell).sum().sum() <= _MAX_NAMESAKES
        )

    def _is_misfit(self, line: int) -> bool:
        """Whether a row has cells out of place, a word among numbers, or not the name that the data has."""
        row = self.rows[line]
        is_nameless = self._is_named and not any(row[i] for i in self._text)
        return line in self._ragged or is_nameless or any(is_word(row[i]) for i in self._numeric)

    def _claims(self, line: int, rows: np.ndarray) -> Iterator[_Claim]:
        """Each number of a row, with its column within the mask ``rows``."""
        for i in [i for i in self._numeric if self.rows[line][i]][:_MAX_COLUMNS]:
            column = self._read_column(i)
            above, value = column.to_numpy()[rows & np.isfinite(column.to_numpy())], float(column[line])
            if np.isfinite(value) and len(above) > 1 and np.ptp(above) > 0:  # A constant tells nothing.
                yield _Claim(above, value, _last_digit(self.rows[line][i], value))

    def _read_column(self, i: int) -> pd.Series:
        if i not in self._numbers:
            cells = self._table.cells.iloc[:, i].astype(TEXT).fillna("")
            cells.loc[list(self.rows)] = [re.sub(_WITH_SPREAD, r"\1", row[i]) for row in self.rows.values()]
            column = replace(self._table, cells=cells.to_frame("column"))
            try:
                self._numbers[i] = read_numbers(column, "column").values
            except ValueError:  # The decimal mark is in doubt, so take the one that the separator suggests.
                column.decimal = "," if column.separator == ";" else "."
                self._numbers[i] = read_numbers(column, "column").values
        return self._numbers[i]


def _find_chance(aggregate: Aggregate, claims: list[_Claim]) -> float:
    if aggregate is TOTAL and any(
        claim.is_total(slack=0.001) and abs(claim.value) > 2 * np.abs(claim.above).max() for claim in claims
    ):
        return 0
    # The summary may have been computed before the cells were rounded.
    slack = 0.005 * aggregate.is_distinctive
    equal = [
        claim for claim in claims if claim.equals(aggregate.values(claim.above), slack * claim.above.std())
    ]
    is_precise = len(equal) > 2 or any(claim.step < claim.above.std() / 2 for claim in equal)
    if aggregate.is_distinctive and is_precise and len(equal) > len(claims) / 2:
        return 0
    if not len(equal) == len(claims) > 0:
        return 1
    ties = [max(np.mean(above == value), 1 / len(above)) for above, value, _ in claims]
    return max(math.prod(ties), _MAX_CHANCE if len(ties) == 1 else 1e-9)


def _texts(cells: pd.DataFrame) -> dict[int, list[str]]:
    rows = cells.to_numpy(object, na_value="").tolist()
    return {line: list(map(str, row)) for line, row in zip(cells.index, rows, strict=True)}


def _last_digit(cell: str, value: float) -> float:
    decimals = re.match(r"[^.,]*[.,](\d+)", cell)
    exponent = int(Decimal(f"{value:.15g}").normalize().as_tuple().exponent)
    return 10.0 ** min(exponent, -len(decimals[1]) if decimals else 0)
