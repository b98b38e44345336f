"""Numbers as people write them: decimal commas, thousands marks, accountants' negatives and units."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sparsegp._checks.words import MISSING_WORDS

from .table import RawTable


def _number_pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{decimal}][0-9]+|\.)?|[{decimal}][0-9]+)(?:[eEdD][+-]?[0-9]+)?"


_WITH_POINT = _number_pattern(".", ",")
_WITH_COMMA = _number_pattern(",", ".")
_INFINITY = r"[+-]?(?:[iI]nf(?:inity)?|INF|∞)"
_NUMBER = re.compile(f"{_WITH_POINT}|{_WITH_COMMA}|{_INFINITY}")
_EITHER_WAY = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234 is about one, or over a thousand.
_CURRENCY = "[$€£¥₹]"
_SUFFIX = rf" [^-+0-9 ]\S{{0,9}}|[%°]\D?|{_CURRENCY}|[a-zμ]{{2,3}}"
_UNIT = rf"^(?:-?({_CURRENCY}) ?[-0-9.,' ]+|[-+(]?[0-9][0-9.,' )]*?({_SUFFIX}))$"  # $12, or 12 kg.


class Numbers(NamedTuple):
    values: pd.Series  # NaN where a cell is missing or unreadable.
    unreadable: pd.Series
    unit: str = ""


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number in any spelling, with a unit or without."""
    cell = cell if is_number(cell) else _plain(cell)
    return is_number(cell) or bool(re.match(_UNIT, cell))


def unambiguous(value: float) -> str:
    """Text for ``value`` that cannot be taken for a number with a thousands mark."""
    text = repr(value)
    return text + "0" if re.fullmatch(_EITHER_WAY, text) else text


def write_hours(duration: datetime.timedelta) -> str:
    """A length of time as a cell with its unit."""
    hours = duration / datetime.timedelta(hours=1)
    return f"{unambiguous(hours) if abs(hours) >= 1 else np.format_float_positional(hours, trim='0')} hours"


def read_numbers(table: RawTable, name: str, missing: Sequence[str] = ()) -> Numbers:
    """Read a column as numbers, as far as it goes. A marker in ``missing`` matches by text or by value."""
    cells = table.cells[name]
    if pd.api.types.is_float_dtype(cells):
        numbers = Numbers(cells, pd.Series(False, cells.index))
    else:
        absent = cells.str.lower().isin([*MISSING_WORDS, *(marker.lower() for marker in missing)])
        numbers = _parse(table, name, cells.mask(absent))
    marked = []
    for marker in missing:
        with contextlib.suppress(ValueError):
            marked.append(float(marker.replace(",", ".")))
    return numbers._replace(values=numbers.values.mask(numbers.values.isin(marked)))


def require_finite(table: RawTable, name: str, numbers: Numbers, remedies: str = "") -> pd.Series:
    """The values, once every cell is known to be a finite number or missing."""
    for wrong, problem in (
        (numbers.unreadable, "is not a number"),
        (np.isinf(numbers.values), "is infinite"),
    ):
        if wrong.any():
            raise ValueError(
                f"{table.describe_first(name, wrong)} {problem}; "
                f"correct it, or name it with --missing{remedies}"
            )
    return numbers.values


def _parse(table: RawTable, name: str, cells: pd.Series) -> Numbers:
    shows_point = any(re.search(r"\.(?!\d{3}$)", cell) for cell in cells.array[:100].dropna())
    if shows_point or not cells.str.contains(".", regex=False).any():
        with contextlib.suppress(pa.ArrowInvalid):  # Most columns are plain, and need no patterns.
            return Numbers(_to_floats(cells), pd.Series(False, cells.index))

    odd = ~_matches(cells, _NUMBER.pattern) & cells.notna()
    cells, unit = _without_unit(cells.mask(odd, cells[odd].map(_plain)) if odd.any() else cells)
    with_point, with_comma = _matches(cells, _WITH_POINT), _matches(cells, _WITH_COMMA)
    either_way = _matches(cells, _EITHER_WAY)
    if either_way.any() and _decimal_mark(table, name, cells, either_way) == ",":
        with_point &= ~either_way
    with_comma &= ~with_point
    infinite = _matches(cells, _INFINITY)

    plain = cells.where(with_point).str.replace(",", "")
    plain = plain.mask(with_comma, cells.str.replace(".", "", regex=False).str.replace(",", "."))
    values = _to_floats(plain.str.replace("[ '’]", "", regex=True).str.replace("[dD]", "e", regex=True))
    unreadable = cells.notna() & ~(with_point | with_comma | infinite)
    return Numbers(values.mask(infinite, np.inf) / (100 if unit == "%" else 1), unreadable, unit)


def _plain(cell: str) -> str:
    """ASCII digits and spaces, and a minus sign in front."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").strip("\u200b\ufeff ")
    return re.sub(r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2", cell)


def _without_unit(cells: pd.Series) -> tuple[pd.Series, str]:
    """Remove a unit or a currency sign, if most cells have it and no cell has another."""
    present = cells.dropna()
    if not any(re.match(_UNIT, cell) for cell in present.head(20)):
        return cells, ""
    found = present.str.extract(_UNIT)
    units = found[0].fillna(found[1]).dropna().str.strip()
    if units.nunique() != 1 or len(units) <= len(present) / 2:
        return cells, ""
    unit = units.iloc[0]
    return cells.str.replace(f" ?{re.escape(unit)} ?", "", regex=True), unit


def _decimal_mark(table: RawTable, name: str, cells: pd.Series, either_way: pd.Series) -> str:
    """The mark that the user named, or else that this column or the others show beyond doubt."""
    if table.decimal:
        return table.decimal
    marks = _decimal_marks(cells)
    if not marks:
        has_comma = cells[either_way].str.contains(",").any()
        if not has_comma and table.separator == ",":
            return "."
        marks = marks.union(*(_decimal_marks(table.cells[other].head(1000)) for other in table.names))
        if not marks and not has_comma and table.separator != ";":
            return "."
    if len(marks) != 1:
        raise ValueError(
            f"{table.describe_first(name, either_way)} may have a decimal mark or a thousands mark; "
            "pass --decimal point or --decimal comma"
        )
    return marks.pop()


def _decimal_marks(cells: pd.Series) -> set[str]:
    if pd.api.types.is_float_dtype(cells):
        return set()
    with_point, with_comma = _matches(cells, _WITH_POINT), _matches(cells, _WITH_COMMA)
    shown = {".": with_point & ~with_comma, ",": with_comma & ~with_point}
    return {mark for mark, where in shown.items() if where.any()}


def _matches(cells: pd.Series, pattern: str) -> pd.Series:
    return cells.str.fullmatch(f"(?:{pattern})").fillna(False).astype(bool)


def _to_floats(cells: pd.Series) -> pd.Series:
    # Arrow rounds correctly; pandas.to_numeric can be off in the last digit.
    return pd.Series(np.asarray(pa.array(cells).cast(pa.float64())), cells.index)
