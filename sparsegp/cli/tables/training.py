"""Deciding what each column of a table is, and which rows can be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sparsegp._checks.words import MISSING_WORDS, counted, listed
from sparsegp._data.categories import fold, is_category
from sparsegp._data.dates import DateForm

from .dates import holds_dates, read_dates, read_times
from .doubts import Doubt
from .numbers import read_numbers, require_finite
from .recipe import Column, Recipe, read_labels
from .suspects import bookkeeping_notes, missing_marker_notes
from .table import UNNAMED, RawTable
from .target import note_codes, put_in_order, read_classes, read_event

MAX_CATEGORIES = 1000


@dataclass(frozen=True)
class Roles:
    """What the user says about the columns, named as they typed them."""

    target: str | Sequence[str]
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    adjust: Sequence[str] = ()
    missing: Sequence[str] = ()
    log_target: bool = False
    classes: bool = False
    grades: str | None = None
    event: str | None = None
    event_is: str | None = None
    drop_repeats: bool = False
    order_by: str | None = None
    group_by: str | None = None
    date_format: str | None = None
    weights: str | None = None
    standard_errors: str | None = None


@dataclass(frozen=True)
class TrainingData:
    """Rows with a target, indexed by line number. The three lists name columns of ``X``."""

    X: pd.DataFrame
    Y: pd.DataFrame
    """A column for each target, with gaps if there are several."""
    recipe: Recipe
    include: list[str]
    exclude: list[str]
    adjust: list[str]
    order: pd.Series | None
    groups: pd.Series | None
    weights: pd.Series | None
    event: pd.Series | None = None
    """Given if y is a time: 1 where an event ended it, and 0 where it is censored."""

    @property
    def y(self) -> pd.Series:
        """The first target."""
        return self.Y.iloc[:, 0]

    @property
    def outcome(self) -> pd.Series | pd.DataFrame:
        """y as its estimator takes it."""
        if self.Y.shape[1] > 1:
            return self.Y
        return self.y if self.event is None else pd.DataFrame({"event": self.event, "time": self.y})

    @property
    def is_of_classes(self) -> bool:
        return not pd.api.types.is_float_dtype(self.y)


def prepare(table: RawTable, roles: Roles) -> TrainingData:
    """Turn ``table`` into numbers, adding to its notes whatever is left out or retyped."""
    typed = [roles.target] if isinstance(roles.target, str) else roles.target
    targets = list(dict.fromkeys(map(table.find, typed)))
    order_by, group_by = (table.find(name) if name else None for name in (roles.order_by, roles.group_by))
    drop, include, exclude = map(table.find_all, (roles.drop, roles.include, roles.exclude))
    categorical, adjust = table.find_all(roles.categorical), table.find_all(roles.adjust)
    if both := [name for name in targets if name in (*drop, *include, *exclude, *adjust, *categorical)]:
        raise ValueError(f"{both[0]!r} is the target, so it cannot be dropped or treated as an input")
    if both := [name for name in include if name in (*drop, *exclude)]:
        raise ValueError(f"{listed(both)} cannot be both included and left out")
    if both := [name for name in adjust if name in (*drop, *include, *exclude)]:
        raise ValueError(f"{listed(both)} cannot be adjusted for, and also be included or left out")
    wanted = {*include, *adjust}

    noise_by = table.find(name) if (name := roles.weights or roles.standard_errors) else None
    if noise_by in targets:
        raise ValueError(f"{noise_by!r} is the target, so it cannot give the weights or standard errors too")

    Y, events = _read_targets(table, targets, roles), {}
    y, has_target = Y.iloc[:, 0], Y.notna().any(axis=1)
    if event := roles.event and table.find(roles.event):
        if event in (*targets, noise_by, *wanted, *exclude):
            raise ValueError(f"{event!r} tells the events, so it cannot have another role too")
        events[event] = read_event(table, event, roles.event_is, roles.missing)
    elif roles.event_is:
        raise ValueError("--event-is goes with --event, which names its column")
    inputs, columns, declared = {}, {}, {*categorical, *table.categorical}
    for name in table.names:
        if name in (*targets, event) or name in drop:
            continue
        try:
            if name in (order_by, group_by) and name not in wanted:
                raise _NotAnInput("it orders or groups the rows (--include makes it an input too)")
            if name == noise_by and name not in wanted:
                raise _NotAnInput("it gives each row's noise (--include makes it an input too)")
            inputs[name], columns[name] = _read_input(
                table, name, has_target, roles, name in declared, name in wanted
            )
        except _NotAnInput as reason:
            if name in wanted:
                verb = "include" if name in include else "adjust for"
                raise ValueError(f"cannot {verb} column {name!r}: {reason}") from None
            table.notes.append(f"left out column {name!r}: {reason}")
    if not inputs:
        raise ValueError(
            "; ".join([f"no column is left to predict {listed(targets)} from", *table.notes[-3:]])
        )

    used = {**dict(Y.items()), **inputs}
    numeric = {name: values for name, values in inputs.items() if pd.api.types.is_float_dtype(values)}
    table.notes += missing_marker_notes(
        {name: values for name, values in used.items() if pd.api.types.is_float_dtype(values)}
    ) + bookkeeping_notes(numeric, y)
    keys = {name: read_labels(table, name, roles.missing) for name in (order_by, group_by) if name} | events
    if order_by:
        keys[order_by] = _read_order(table, order_by, roles)
    if noise_by:
        keys[noise_by] = weights = _read_weights(table, noise_by, y, roles)
    needed = pd.DataFrame(keys | {" and ".join(targets): has_target.where(has_target)})
    rows = _usable_rows(table, needed, pd.DataFrame(keys | used), roles.drop_repeats)
    _note_inputs(table, {name: values[rows] for name, values in inputs.items()})

    layout = table.names, table.has_header, targets[0]
    recipe = Recipe(
        list(columns.values()),
        *layout,
        roles.log_target,
        list(roles.missing),
        roles.date_format,
        event,
        targets[1:],
    )
    return TrainingData(
        X=pd.concat([columns[name].encode(inputs[name][rows]) for name in inputs], axis=1),
        Y=pd.concat([_logarithm(table, name, Y[name][rows]) for name in Y], axis=1)
        if roles.log_target
        else Y[rows],
        recipe=recipe,
        include=[name for name in inputs if name in include],
        exclude=[name for name in inputs if name in exclude],
        adjust=[name for name in inputs if name in adjust],
        order=keys[order_by][rows] if order_by else None,
        groups=keys[group_by][rows] if group_by else None,
        weights=weights[rows] if noise_by else None,
        event=events[event][rows] if event else None,
    )


class _NotAnInput(Exception):
    """Why a column is left out."""


def _read_targets(table: RawTable, names: list[str], roles: Roles) -> pd.DataFrame:
    if names[1:] and (roles.classes or roles.grades or roles.event or roles.standard_errors):
        raise ValueError("--classes, --grades, --event and --standard-errors go with one --target")
    Y = pd.DataFrame({name: _read_target(table, name, roles) for name in names})
    if names[1:] and (labels := [name for name in Y if not pd.api.types.is_float_dtype(Y[name])]):
        raise ValueError(f"several targets must all be numbers, and {labels[0]!r} is text: fit it alone")
    return Y


def _read_target(table: RawTable, name: str, roles: Roles) -> pd.Series:
    numbers = read_numbers(table, name, roles.missing)
    is_text = _is_text(table.cells[name], numbers.values, numbers.unreadable)
    if is_text or roles.classes or roles.grades:
        for flag, is_given in (
            ("--log-target", roles.log_target),
            ("--standard-errors", roles.standard_errors),
            ("--event", roles.event),
        ):
            if is_given:
                raise ValueError(f"{flag} needs a numeric target, and {name!r} is read as classes")
        labels = read_classes(table, name, None if is_text else numbers, roles.missing)
        return put_in_order(labels, roles.grades) if roles.grades else labels
    if numbers.values.isna().all():
        raise ValueError(f"the target {name!r} holds no numbers")
    _note_unit(table, name, numbers.unit)
    y = require_finite(table, name, numbers).rename(name)
    if not roles.event:
        note_codes(table, name, y)
    elif roles.log_target or roles.standard_errors:
        raise ValueError("--event cannot go with --log-target or --standard-errors")
    elif (y < 0).any():
        raise ValueError(f"{table.describe_first(name, y < 0)} is a time below zero")
    return y


def _logarithm(table: RawTable, name: str, y: pd.Series) -> pd.Series:
    if (y <= 0).any():
        raise ValueError(
            f"{table.describe_first(name, y <= 0)} has no logarithm; --log-target needs values above 0 "
            "(--missing leaves such rows out)"
        )
    return np.log(y).rename(f"log({name})")


def _read_input(
    table: RawTable, name: str, has_target: pd.Series, roles: Roles, is_declared: bool, included: bool
) -> tuple[pd.Series, Column]:
    """A column's numbers, dates or labels, and how to read it again."""
    numbers = None if is_declared else read_numbers(table, name, roles.missing)
    if numbers is not None and not _holds_words(table.cells[name], numbers.values, numbers.unreadable):
        remedies = ", or pass the column to --drop or --categorical"
        values, column = require_finite(table, name, numbers, remedies), Column(name, unit=numbers.unit)
    elif numbers is not None and holds_dates(
        cells := read_labels(table, name, [*roles.missing, *MISSING_WORDS]), roles.date_format
    ):
        try:
            values, form = read_dates(cells, roles.date_format, DateForm())
        except ValueError as error:
            raise _NotAnInput(f"it holds dates, but {error} (--date-format reads them)") from error
        column = Column(name, is_date=True, **form._asdict())
    else:
        values = read_labels(table, name, roles.missing)
        if not is_declared:
            _require_categories(values)
        labels = ["", *values.dropna().unique()]
        is_free = not is_declared and len(set(map(fold, labels))) < len(labels)
        column = Column(name, is_whole=True, is_free=is_free)

    if values[has_target].isna().all():
        raise _NotAnInput("it has no values")
    if name.startswith(UNNAMED) and not included:
        raise _NotAnInput("it has no name, as row labels have none (--include keeps it)")
    _note_unit(table, name, column.unit)
    return values, column


def _holds_words(cells: pd.Series, values: pd.Series, unreadable: pd.Series) -> bool:
    """As the estimator judges it, except that one word in place of most measurements is still a mistake."""
    is_marker = unreadable.sum() > values.count() and (
        values.dropna().is_unique or not is_category(1, values)
    )
    return _is_text(cells, values, unreadable) if is_marker else is_category(unreadable.sum(), values)


def _is_text(cells: pd.Series, values: pd.Series, unreadable: pd.Series) -> bool:
    """Words outnumber numbers, in cells and in variety. A few words among numbers are mistakes."""
    return unreadable.sum() > values.count() and cells[unreadable].nunique() >= values.nunique()


def _require_categories(labels: pd.Series) -> None:
    distinct = [label for label in labels.dropna().unique() if label.lower() not in MISSING_WORDS]
    if len(distinct) > min(MAX_CATEGORIES, max(2, labels.count() / 2)):
        raise _NotAnInput(
            f"it is text with {len(distinct):,} different values, such as {listed(distinct[:2])} "
            "(--categorical encodes it anyway)"
        )


def _note_unit(table: RawTable, name: str, unit: str) -> None:
    if unit:
        how = "as fractions, so 50% is 0.5" if unit == "%" else f"as numbers, without the {unit!r}"
        table.notes.append(f"read column {name!r} {how}")


def _read_weights(table: RawTable, name: str, y: pd.Series, roles: Roles) -> pd.Series:
    """Missing for a row that is to be left out."""
    values = require_finite(table, name, read_numbers(table, name, roles.missing))
    if roles.standard_errors:
        if (values <= 0).any():
            raise ValueError(
                f"{table.describe_first(name, values <= 0)} is no standard error: it must be above 0"
            )
        errors = values / y.abs() if roles.log_target else values  # That of a logarithm is the relative one.
        return (errors / errors.median()) ** -2
    if (values < 0).any():
        raise ValueError(f"{table.describe_first(name, values < 0)} is a negative weight")
    if (values == 0).any():
        table.notes.append(f"a weight of 0 counts as missing, in {counted((values == 0).sum(), 'row')}")
    return values.mask(values == 0)


def _read_order(table: RawTable, name: str, roles: Roles) -> pd.Series:
    numbers = read_numbers(table, name, roles.missing)
    if not roles.date_format and not _is_text(table.cells[name], numbers.values, numbers.unreadable):
        return require_finite(table, name, numbers)
    cells = table.text(name)[numbers.unreadable | numbers.values.notna()]
    return read_times(table, name, cells, roles.date_format).reindex(table.cells.index)


def _usable_rows(table: RawTable, needed: pd.DataFrame, used: pd.DataFrame, drop_repeats: bool) -> pd.Series:
    absent = needed.isna()
    rows = ~absent.any(axis=1)
    if not rows.all():
        counts = absent.sum().sort_values(ascending=False, kind="stable")
        causes = ", ".join(f"{count:,} in {name!r}" for name, count in counts[counts > 0].head(5).items())
        causes += ", and others" if (counts > 0).sum() > 5 else ""
        if not rows.any():
            raise ValueError(f"every row has a missing cell ({causes})")
        table.notes.append(
            Doubt(
                f"left out {(~rows).sum():,} of {counted(len(rows), 'row')} for missing cells ({causes}): "
                f"line {listed(used.index[~rows], 5)}"
            )
        )
    repeats = rows & used.duplicated()
    if repeats.any() and drop_repeats:
        table.notes.append(f"left out {counted(repeats.sum(), 'repeated row')}")
        return rows & ~repeats
    if repeats.any():
        table.notes.append(f"kept {counted(repeats.sum(), 'repeated row')} (--drop-repeats leaves them out)")
    return rows


def _note_inputs(table: RawTable, inputs: dict[str, pd.Series]) -> None:
    is_numeric = {name: pd.api.types.is_float_dtype(values) for name, values in inputs.items()}
    if dates := [name for name, values in inputs.items() if values.dtype.kind == "M"]:
        table.notes.append(
            f"read {counted(len(dates), 'column')} as dates: {listed(dates)} (--order-by forecasts by one)"
        )
    if texts := [name for name in inputs if not is_numeric[name] and name not in dates]:
        table.notes.append(f"read {counted(len(texts), 'column')} as categories: {listed(texts)}")
    gaps = pd.DataFrame({name: values.isna() for name, values in inputs.items() if is_numeric[name]})
    if gaps.any(axis=None):
        counts = gaps.sum().sort_values(ascending=False, kind="stable")
        table.notes.append(
            f"kept {counted(gaps.any(axis=1).sum(), 'row')} with gaps among the numbers of "
            f"{listed(counts.index[counts > 0], 5)}"
        )
