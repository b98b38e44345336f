"""Reading the target: as numbers, as the labels of classes, or as times to an event."""

import csv
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sparsegp._checks.words import MAX_CLASSES, MISSING_WORDS, listed

from .doubts import Doubt
from .numbers import Numbers, require_finite
from .recipe import read_labels
from .table import RawTable

# A target of so few whole numbers, each in several rows, may be the codes of classes.
_FEW_CODES, _ROWS_PER_CODE = 5, 4
# Elsewhere these mark a gap, but they are common names of classes.
_CLASS_WORDS = {"none", "-"}
_EVENT_WORDS = {"1": 1.0, "true": 1.0, "yes": 1.0, "0": 0.0, "false": 0.0, "no": 0.0}


def read_classes(table: RawTable, name: str, numbers: Numbers | None, missing: Sequence[str]) -> pd.Series:
    """The labels as objects: ``numbers`` if the column holds those, and otherwise its text."""
    if numbers is None:
        labels = read_labels(table, name, [*missing, *(MISSING_WORDS - _CLASS_WORDS)]).astype(object)
    else:
        values = require_finite(table, name, numbers)
        labels = (
            values.astype("Int64") if _are_whole(values) else table.text(name).where(values.notna())
        ).astype(object)
    counts = labels.value_counts()
    if len(counts) > MAX_CLASSES or (len(counts) > 2 and 2 * len(counts) > labels.count()):
        example = table.describe_first(name, labels.notna())
        raise ValueError(
            f"the target {name!r} has {len(counts):,} different values in {labels.count():,} rows, too "
            f"many for classes ({example}): a fit takes numbers, or up to {MAX_CLASSES} classes that recur"
        )
    if len(counts) < 2:
        found = f"only one class, {listed(counts.index)}" if len(counts) else "no values"
        raise ValueError(f"the target {name!r} has {found}, so there is nothing to tell apart")
    sizes = ", ".join(f"{label!r} ({count:,})" for label, count in counts.head(8).items())
    table.notes.append(
        f"read the target {name!r} as {len(counts)} classes: {sizes}{', …' * (len(counts) > 8)}"
    )
    if lone := counts.index[counts == 1].tolist():
        table.notes.append(
            Doubt(f"only one row is of the class {listed(lone)}, which is too few to learn from")
        )
    folded = counts.index.map(lambda label: str(label).casefold())
    if alike := counts.index[folded.duplicated(keep=False)].tolist():
        table.notes.append(
            Doubt(f"the classes {listed(alike)} differ only in letter case, and were kept apart")
        )
    return labels.where(labels.notna(), np.nan).rename(name)


def put_in_order(labels: pd.Series, grades: str) -> pd.Series:
    """The labels as an ordered category, given the names of all of them with commas between."""
    names = [name.strip() for name in next(csv.reader([grades], skipinitialspace=True))]
    known = {str(label): label for label in labels.dropna().unique()}
    if others := [name for name in known if name not in names]:
        raise ValueError(f"the target {labels.name!r} holds {listed(others)}, which --grades does not name")
    order = [known[name] for name in dict.fromkeys(names) if name in known]
    return labels.astype(pd.CategoricalDtype(order, ordered=True))


def read_event(table: RawTable, name: str, value: str | None, missing: Sequence[str]) -> pd.Series:
    """1 for an event, 0 for a censored time, and NaN for a gap. ``value`` is the code of an event."""

    def fold(code: str) -> str:
        return re.sub(r"[.,]0+$", "", code.strip().lower())

    labels = read_labels(table, name, [*missing, *(MISSING_WORDS - _CLASS_WORDS)])
    codes = labels.astype(object).map(fold, na_action="ignore")
    found = codes.dropna().unique().tolist()
    if len(found) > 2:
        raise ValueError(f"--event needs a column of two values, and {name!r} holds {listed(found, 5)}")
    meanings = _EVENT_WORDS if value is None else {code: float(code == fold(value)) for code in found}
    if not set(found) <= set(meanings):
        raise ValueError(f"{name!r} holds {listed(found)}: say with --event-is which of them is the event")
    if not (events := codes.map(meanings).astype(float)).any():
        raise ValueError(f"{name!r} holds no event, only {listed(found) or 'gaps'}")
    return events


def note_codes(table: RawTable, name: str, y: pd.Series) -> None:
    """Say so if a numeric target looks like a class."""
    values = np.sort(y.dropna().unique())
    is_few = len(values) == 2 or (2 < len(values) <= _FEW_CODES and _are_whole(y))
    if is_few and y.count() >= _ROWS_PER_CODE * len(values):
        codes = ", ".join(f"{value:g}" for value in values)
        table.notes.append(
            f"the target {name!r} looks like a class, since it is only ever {codes}: "
            "it was fitted as a number, and --classes would give each class a probability"
        )


def _are_whole(values: pd.Series) -> bool:
    return bool((values.dropna() % 1 == 0).all() and values.abs().max() < 2**53)
