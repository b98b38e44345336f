"""Whether a cell holds a value or a word. One that marks a gap holds neither."""

from sparsegp._checks.words import MISSING_WORDS
from sparsegp._data.dates import is_date

from .numbers import is_quantity


def is_value(cell: str) -> bool:
    return is_quantity(cell) or is_date(cell)


def is_word(cell: str) -> bool:
    return cell.casefold() not in MISSING_WORDS and not is_value(cell)
