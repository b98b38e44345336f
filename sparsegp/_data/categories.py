"""A data frame's columns as numbers. A category becomes the position of its level, and a gap becomes NaN."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sparsegp._checks.words import counted, listed

Levels = dict[int, list[str]]
"""By column. The blank level is "", and a column without levels is one that is never read."""

_GAPS_AMONG_NUMBERS = {"", "na", "n/a", "nan", "null", "?"}
# Among more different numbers than this, a word is a mistake, and does not make them all levels.
_MAX_NUMBERED_LEVELS = 12
_ROWS_TO_ORDER = 10


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "dtypes")


def learned_levels(frame: Any, unread: Collection[int]) -> tuple[Levels, list[str]]:
    """The levels of each category column, and notes. ``unread`` columns may hold anything."""
    n_gaps = frame.isna().sum().tolist() if isinstance(frame, pd.DataFrame) else frame.null_count().row(0)
    # Nothing shows what an empty column would have held.
    levels: Levels = {position: [] for position, count in enumerate(n_gaps) if count == len(frame)}
    notes = []
    for position, name, column in _columns(frame, _unlike_numbers(frame)):
        if position in unread or position in levels:
            levels[position] = []
        elif column.dtype.kind in "mM" or pd.api.types.infer_dtype(column).startswith(
            ("date", "time", "period")
        ):
            raise ValueError(
                f"column {name!r} of X is not numeric ({column.dtype}): encode it, or exclude it"
            )
        elif isinstance(column.dtype, pd.CategoricalDtype) or _holds_words(column):
            spellings: dict[str, list[str]] = {}
            for label, _ in sorted(Counter(_labels(column)).items(), key=lambda pair: (-pair[1], pair[0])):
                spellings.setdefault(_key(label), []).append(label)
            levels[position] = [_tidy(spellings[key][0]) if key else "" for key in sorted(spellings)]
            if merged := [" = ".join(map(repr, same)) for key, same in spellings.items() if key and same[1:]]:
                more = f" and {len(merged) - 3} more" if merged[3:] else ""
                notes.append(f"In column {name!r}, these are one level each: {', '.join(merged[:3])}{more}.")
    return levels, notes


def as_numbers(frame: Any, levels: Levels) -> tuple[np.ndarray, dict[int, str]]:
    """The frame as a matrix, and for each column with levels that are not in ``levels`` a note on them."""
    others = sorted({*_unlike_numbers(frame), *levels})
    plain = np.setdiff1d(np.arange(frame.shape[1]), others)
    values, unseen = np.full(frame.shape, np.nan), {}
    if isinstance(frame, pd.DataFrame):
        values[:, plain] = frame.iloc[:, plain].to_numpy(np.float64, na_value=np.nan)
    elif len(plain):
        values[:, plain] = frame[:, plain.tolist()].to_numpy()
    for position, name, column in _columns(frame, others):
        if position not in levels:
            values[:, position] = _numbers(column, name)
        elif levels[position]:
            labels, known = _labels(column), {_key(level): i for i, level in enumerate(levels[position])}
            codes = {label: known.get(_key(label), np.nan) for label in labels.unique()}
            values[:, position] = labels.map(codes)
            if (new := np.isnan(values[:, position])).any():
                unseen[position] = (
                    f"column {name!r} has levels that the fit never saw, in {counted(new.sum(), 'row')}: "
                    f"{listed(labels[new].unique())}; they are predicted as an unknown level"
                )
    return values, unseen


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
            is_category = str(frame.dtypes[position]).startswith(("Categorical", "Enum"))
            yield position, name, pd.Series(frame[name].to_list(), dtype="category" if is_category else None)


def _parsed(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The numbers, and the cells that are neither numbers nor gaps."""
    cells = column.astype(object).where(column.notna(), np.nan)
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    others = cells[numbers.isna() & cells.notna()]
    return numbers, others[[str(cell).strip().lower() not in _GAPS_AMONG_NUMBERS for cell in others]]


def _holds_words(column: pd.Series) -> bool:
    numbers, words = _parsed(column)
    return len(words) > 0 and (len(words) > numbers.count() or numbers.nunique() <= _MAX_NUMBERED_LEVELS)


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


def _key(label: str) -> str:
    """R writes a gap as NA."""
    return "" if label.strip() == "NA" else _tidy(label).casefold()
