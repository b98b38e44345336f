"""A frame's columns as numbers. A category becomes its level's position, a date its day, and a gap NaN."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsegp._checks.words import MISSING_WORDS, counted, listed
from sparsegp._data.dates import DateForm, Dates, are_dates, count_days, holds_dates

Levels = dict[int, list[str]]
"""By column. The blank level is "", and a column without levels is one that is never read."""

# Among more different numbers than this, a word is a mistake, and does not make them all levels.
_MAX_NUMBERED_LEVELS = 12
_ROWS_TO_ORDER = 10


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "dtypes")


class Kinds(NamedTuple):
    """The columns of a frame that are not plain numbers."""

    levels: Levels
    free_text: list[int]
    """The categories whose levels the frame does not declare."""
    dates: Dates
    notes: list[str]


def learn_kinds(frame: Any, unread: Collection[int]) -> Kinds:
    """Tell the categories and the dates. ``unread`` columns may hold anything."""
    n_gaps = frame.isna().sum().tolist() if isinstance(frame, pd.DataFrame) else frame.null_count().row(0)
    # Nothing shows what an empty column would have held.
    found = Kinds({position: [] for position, count in enumerate(n_gaps) if count == len(frame)}, [], {}, [])
    for position, name, column in _columns(frame, _unlike_numbers(frame)):
        if position in unread or position in found.levels:
            found.levels[position] = []
        elif isinstance(column.dtype, pd.CategoricalDtype):
            found.levels[position] = _sort_levels(_labels(column).unique())
        elif holds_dates(column):
            found.dates[position] = count_days(column, DateForm())[1]
        elif pd.api.types.infer_dtype(column).startswith("timedelta"):
            raise ValueError(
                f"column {name!r} of X is not numeric ({column.dtype}): encode it, or exclude it"
            )
        elif _holds_words(column):
            if are_dates(cells := _without_gaps(column)):
                try:
                    found.dates[position] = count_days(cells, DateForm())[1]
                    continue
                except ValueError as error:
                    found.notes.append(f"Column {name!r} was read as a category, since {error}.")
            labels = _labels(column).unique()
            found.levels[position] = _sort_levels({_tidy(label) if fold(label) else "" for label in labels})
            found.free_text.append(position)
    return found


def is_category(n_words: int, numbers: pd.Series) -> bool:
    """Whether a column with these many words, beside these numbers and gaps, is one of levels."""
    return n_words > 0 and bool(n_words > numbers.count() or numbers.nunique() <= _MAX_NUMBERED_LEVELS)


def as_numbers(frame: Any, levels: Levels, dates: Dates) -> tuple[np.ndarray, dict[int, str]]:
    """The frame as a matrix, and for each column with levels that are not in ``levels`` a note on them."""
    others = sorted({*_unlike_numbers(frame), *levels, *dates})
    plain = np.setdiff1d(np.arange(frame.shape[1]), others)
    values, unseen = np.full(frame.shape, np.nan), {}
    if isinstance(frame, pd.DataFrame):
        values[:, plain] = frame.iloc[:, plain].to_numpy(np.float64, na_value=np.nan)
    elif len(plain):
        values[:, plain] = frame[:, plain.tolist()].to_numpy()
    for position, name, column in _columns(frame, others):
        if position in dates:
            values[:, position] = _days(column, name, dates[position])
        elif position not in levels:
            values[:, position] = _numbers(column, name)
        elif levels[position]:
            labels = _labels(column)
            values[:, position] = labels.map(_match_levels(labels.unique(), levels[position]))
            if (new := np.isnan(values[:, position])).any():
                unseen[position] = (
                    f"column {name!r} has levels that the fit never saw, in {counted(new.sum(), 'row')}: "
                    f"{listed(labels[new].unique())}; they are predicted as an unknown level"
                )
    return values, unseen


def number_levels(frames: list[Any], position: int) -> list[np.ndarray]:
    """This column of each frame as numbers, by the levels that the frames hold between them."""
    each = [_labels(column).map(fold) for frame in frames for *_, column in _columns(frame, [position])]
    levels = pd.Index(_sort_levels(pd.concat(each).unique()))
    return [levels.get_indexer(labels) for labels in each]


def _match_levels(labels: Iterable[str], levels: list[str]) -> dict[str, float]:
    """The position of each label's own level, or else of the only one that is spelled like it, or NaN."""
    exact, folded = {level: i for i, level in enumerate(levels)}, dict[str, float]()
    for i, level in enumerate(levels):
        folded[fold(level)] = np.nan if fold(level) in folded else i
    return {own: exact.get(own, exact.get(_tidy(own), folded.get(fold(own), np.nan))) for own in labels}


def _sort_levels(labels: Iterable[str]) -> list[str]:
    return sorted(labels, key=lambda label: (_tidy(label).casefold(), label))


def _days(column: pd.Series, name: Any, form: DateForm) -> np.ndarray:
    """A number is taken for days already."""
    if pd.api.types.infer_dtype(column) in ("floating", "integer", "mixed-integer-float"):
        return np.asarray(_numbers(column, name))
    try:
        return count_days(column if holds_dates(column) else _without_gaps(column), form)[0]
    except ValueError as error:
        raise ValueError(f"column {name!r} of X holds dates, but {error}: write it as 2024-12-31") from error


def _without_gaps(column: pd.Series) -> pd.Series:
    """With NaN for each word that marks a gap."""
    cells = column.astype(object)
    return cells.mask(cells.astype(str).str.strip().str.lower().isin(MISSING_WORDS))


def in_order_of(y: np.ndarray, values: np.ndarray, levels: Levels) -> Levels:
    """The levels by their mean y, with ``values`` renumbered in place, for a model that sees only positions.

    Rare levels stay as they are, since their order would be that of their noise.
    """
    ordered = dict(levels)
    for column, labels in levels.items():
        if 2 < len(labels) <= len(y) / _ROWS_TO_ORDER:
            codes = values[:, column].astype(int)
            order = pd.Series(y).groupby(codes).mean().to_numpy().argsort(kind="stable")
            values[:, column], ordered[column] = order.argsort()[codes], [labels[i] for i in order]
    return ordered


def _unlike_numbers(frame: Any) -> list[int]:
    if isinstance(frame, pd.DataFrame):
        return [i for i, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]
    return [i for i, dtype in enumerate(frame.dtypes) if not (dtype.is_float() or dtype.is_integer())]


def _columns(frame: Any, positions: list[int]) -> Iterator[tuple[int, Any, pd.Series]]:
    for position in positions:
        name = frame.columns[position]
        if isinstance(frame, pd.DataFrame):
            yield position, name, frame.iloc[:, position]
        else:
            is_declared = str(frame.dtypes[position]).startswith(("Categorical", "Enum"))
            yield position, name, pd.Series(frame[name].to_list(), dtype="category" if is_declared else None)


def _parsed(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The numbers, and the cells that are neither numbers nor gaps."""
    cells = column.astype(object).where(column.notna(), np.nan)
    if column.dtype.kind == "c" or any(isinstance(cell, complex) for cell in cells):
        return pd.Series(np.nan, cells.index), cells.dropna()  # A cast would lose the imaginary part.
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    others = cells[numbers.isna() & cells.notna()]
    return numbers, others[[str(cell).strip().lower() not in MISSING_WORDS for cell in others]]


def _holds_words(column: pd.Series) -> bool:
    numbers, words = _parsed(column)
    return is_category(len(words), numbers) and not any(isinstance(cell, complex) for cell in words)


def _numbers(column: pd.Series, name: Any) -> pd.Series:
    numbers, words = _parsed(column)
    if column.dtype.kind in "mM" or len(words):
        cell = (words if len(words) else column).iloc[0]
        raise ValueError(
            f"column {name!r} of X is not numeric: it holds {cell!r} where numbers are expected. Mend it, or "
            "before the fit make the column a category"
        )
    return numbers


def _labels(column: pd.Series) -> pd.Series:
    """As text, in which 3 and 3.0 are one label, and a gap is blank."""
    codes, distinct = pd.factorize(column)
    texts = [re.sub(r"^(-?\d+)\.0$", r"\1", str(value)) for value in distinct]
    return pd.Series(np.array([*texts, ""], dtype=object)[codes])


def _tidy(label: str) -> str:
    return " ".join(label.split())


def fold(label: str) -> str:
    """What the spellings of a label share. R writes a gap as NA."""
    return "" if label.strip() == "NA" else _tidy(label).casefold()
