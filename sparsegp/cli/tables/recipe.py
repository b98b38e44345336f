"""How a table's columns became a model's inputs, kept with the model to treat new tables alike."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sparsegp._checks.words import MISSING_WORDS, counted, listed
from sparsegp._data.dates import FORMAT_3_FORM, DateForm

from .dates import read_dates
from .numbers import read_numbers, require_finite
from .table import TEXT, RawTable, match_name


@dataclass(frozen=True)
class Column:
    """An input column: numbers in ``unit``, dates, or text.

    Text is one input if it ``is_whole``. In a recipe of format 1 it is an indicator for each of
    its ``categories``.
    """

    name: str
    categories: list[str] | None = None
    unit: str = ""
    is_whole: bool = False
    is_free: bool = False
    """Whether its text has several spellings of a label, which the estimator is left to judge."""
    is_date: bool = False
    day_first: bool | None = None
    zone: str | None = FORMAT_3_FORM.zone
    year: int | None = FORMAT_3_FORM.year
    """The last three are its `DateForm`."""

    @property
    def features(self) -> list[str]:
        """The names of the model inputs that it becomes."""
        return [f"{self.name}={c}" for c in self._indicated] if self.categories else [self.name]

    @property
    def _indicated(self) -> list[str]:
        categories = self.categories or []
        return categories[1:] if len(categories) == 2 else categories  # Two indicators would be twins.

    def encode(self, values: pd.Series) -> pd.DataFrame:
        """Numbers or labels as they are, or a 0/1 indicator for each category. What is missing stays NaN."""
        if self.is_whole and not self.is_free:
            return values.astype("category").to_frame(self.name)
        if not self.categories:
            return values.to_frame(self.name)
        indicators = {c: values.isin([c]).astype(float).where(values.notna()) for c in self._indicated}
        return pd.DataFrame(indicators).set_axis(self.features, axis=1)


@dataclass(frozen=True)
class Recipe:
    """The inputs in the model's order, and ``layout``: every column of the table it was fitted on."""

    inputs: list[Column]
    layout: list[str]
    has_header: bool = True
    target: str | None = None
    log_target: bool = False
    missing: list[str] = field(default_factory=list)
    date_format: str | None = None
    event: str | None = None
    further_targets: list[str] = field(default_factory=list)

    @property
    def targets(self) -> list[str]:
        return [] if self.target is None else [self.target, *self.further_targets]

    @property
    def features(self) -> list[str]:
        return [feature for column in self.inputs for feature in column.features]

    def columns_of(self, features: Collection[str]) -> list[Column]:
        return [column for column in self.inputs if any(feature in features for feature in column.features)]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Any) -> "Recipe":
        try:
            return cls(**{**saved, "inputs": [Column(**column) for column in saved["inputs"]]})
        except (KeyError, TypeError) as error:
            raise ValueError(f"the model's record of its table is damaged or too new ({error})") from error

    def apply(self, table: RawTable, columns: Sequence[Column], missing: Sequence[str] = ()) -> pd.DataFrame:
        """The features of ``columns`` for every row of ``table``, NaN where a row does not give them."""
        sources = self._locate(table, [column.name for column in columns])
        markers = [*self.missing, *missing]
        encoded = [
            column.encode(_values(table, sources[column.name], column, markers, self.date_format))
            for column in columns
        ]
        return pd.concat([table.cells[[]], *encoded], axis=1)

    def _locate(self, table: RawTable, needed: list[str]) -> dict[str, str]:
        """The table's column for each needed name: by name where both sides have names, else by position."""
        if table.has_header or not needed:
            # A column that had its own place in the fit is no misspelling of another.
            unknown = [name for name in table.names if name not in self.layout]
            found = {name: name if name in table.names else match_name(name, unknown) for name in needed}
            if absent := [name for name, source in found.items() if source is None]:
                if self.has_header:
                    raise ValueError(
                        f"the model needs {listed(absent)}, but the table has only {listed(table.names, 30)}"
                    )
            else:
                return {name: source for name, source in found.items() if source is not None}
        without_target = [name for name in self.layout if name not in (*self.targets, self.event)]
        for layout, which in ((without_target, "inputs"), (self.layout, "columns, target included,")):
            if len(layout) == len(table.names):
                table.notes.append(f"took the columns by position, as the {len(layout)} {which} of the fit")
                return dict(zip(layout, table.names, strict=True))
        raise ValueError(
            f"without names, columns are matched by position: the model needs {len(without_target)} "
            f"but the table has {len(table.names)}; --drop leaves a column out"
        )


def read_labels(table: RawTable, name: str, missing: Sequence[str]) -> pd.Series:
    """A column as text. 'None' may be a real category, so it is missing only if named."""
    labels = table.text(name)
    return labels.mask(labels.str.lower().isin(["", *(marker.lower() for marker in missing)]))


def _values(
    table: RawTable, source: str, column: Column, missing: Sequence[str], date_format: str | None
) -> pd.Series:
    if column.is_date:
        form = DateForm(column.day_first, column.zone, column.year)
        try:
            return read_dates(read_labels(table, source, [*missing, *MISSING_WORDS]), date_format, form)[0]
        except ValueError as error:
            raise ValueError(f"in column {source!r}, {error}; write it as 2024-12-31") from error
    if column.is_whole:
        return read_labels(table, source, missing)
    if not column.categories:
        numbers = read_numbers(table, source, missing)
        if numbers.unreadable.any():  # A frame in Python may have held booleans.
            words = read_labels(table, source, missing).str.lower()
            if words.dropna().isin(["true", "false"]).all():
                table.notes.append(f"read true and false in column {source!r} as 1 and 0")
                return words.isin(["true"]).astype(float).where(words.notna())
        if numbers.unit != column.unit:
            units = [repr(unit) if unit else "no unit" for unit in (numbers.unit, column.unit)]
            difference = f"column {source!r} has {units[0]} in its cells, but had {units[1]} in the fit"
            if numbers.unit and column.unit:
                raise ValueError(difference)
            table.notes.append(difference)
        return require_finite(table, source, numbers)

    labels = read_labels(table, source, missing)
    known = {}
    for label in labels.dropna().unique():
        alike = [category for category in column.categories if category.casefold() == label.casefold()]
        known[label] = label if label in alike else alike[0] if len(alike) == 1 else np.nan
    values = labels.map(known).astype(TEXT)
    if (unseen := labels.notna() & values.isna()).any():
        table.notes.append(
            f"column {source!r} has categories that the fit never saw, in {counted(unseen.sum(), 'row')}: "
            f"{listed(labels[unseen].unique())}"
        )
    return values
