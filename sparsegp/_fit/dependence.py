"""Noticing rows that are not independent, when the user has not said so."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import normalize

from sparsegp._data.rows import GROUP, REPLICATE, TIME, row_hashes
from sparsegp._fit.stages import begin, screen
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import SIMULATOR_ERROR
from sparsegp._objectives.fitted import FittedModel
from sparsegp._search.fitter import Fitter
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search
from sparsegp._search.table import CONFIRMATION_ROWS, Table

_TIES_CAUTION = (
    "Rows that share a value of {!r} are alike in y too, as one subject's visits or stacked imputations are. "
    "They are not independent, and some inputs may only tell the subjects apart. Pass groups= (--group-by)."
)
_INTERPOLATION_CAUTION = (
    "Many rows lie exactly between two others, as synthetic rows from oversampling or interpolation do. They "
    "are not independent, so idle inputs may seem sure. Fit the real rows alone, with weights if need be."
)
_DRIFT_CAUTION = (
    "Neighbouring rows are alike, so inputs that merely drift along with y may have been selected, and the "
    "intervals may be too narrow. Pass order= (--order-by or --file-order) if the rows are in time order, or "
    "groups= (--group-by) if they come in batches."
)
# The correlation of neighbouring rows below which an input or y cannot mislead much. Lower costs time.
_ALIKE = 0.3
# In 2 L, what a drift along the rows must gain. Lower would warn of tables that are merely sorted.
_EVIDENT = 10.0
_MAX_ROWS = 1000
# Stretches of rows are left out in turn. Their error may be this many times that of single rows. Lower would
# warn of sound selections whose inputs drift.
_STRETCHES, _MAX_GROWTH = 10, 2.0
# A column with fewer values is a setting more than a subject's mark, and its rows line up by design.
_FINE_VALUES, _MANY_GROUPS = 12, 25
# Groups mislead if they have this many rows on average, which share this much of their noise.
_ROWS_PER_GROUP, _SHARED = 1.5, 0.25
# The rows on which such groups are tried: time, against the faintest that are noticed.
_TRIED_ROWS, _TRIED_ROWS_PER_GROUP = 400, 8
# A row is between two of its nearest if it is off their line by less than this angle. In two dimensions a
# few rows are so by chance, so it takes this share of them.
_NEAREST, _STRAIGHT, _INTERPOLATED = 12, 0.003, 0.1
_MAX_COLUMNS, _MAX_QUERIES = 20, 200


def caution_dependence(table: Table, model: Candidate, names: list[str]) -> tuple[str, ...]:
    """A sentence on the kind of dependence that the selection may rest on, if there is any."""
    likelihood = table.likelihood
    if table.distributed or not model.inputs or set(likelihood.noise.shared) - {"replicates"}:
        return ()
    if _has_interpolated_rows(table):
        return (_INTERPOLATION_CAUTION,)
    if table.target.n_outputs > 1:
        return ()
    if not likelihood.has_free_scale:  # What rows share shows in y itself as well.
        table = replace(table, likelihood=likelihood.as_gaussian())
    if _drifts(table, model):
        return (_DRIFT_CAUTION,)
    return () if (column := _find_mark(table, model)) is None else (_TIES_CAUTION.format(names[column]),)


def _list_specimens(table: Table) -> tuple[Tensor, Tensor]:
    """The first row of each set of repeated readings, which the fit knows to be alike, and its response."""
    rows, target = table.target.kept, table.target
    if table.likelihood.noise.shared:
        rows = rows[
            np.flatnonzero(~pd.Index(target.keys[rows, REPLICATE].cpu().numpy()).duplicated()).tolist()
        ]
    return rows, table.likelihood.observe(())[0, 0, rows]


def _drifts(table: Table, model: Candidate) -> bool:
    """Whether y and a selected input both drift along the rows, and the fit may rest on that.

    It may if it predicts a stretch of rows far worse than single rows, or if a drifting noise fits better.
    """
    rows, y = (own[:_MAX_ROWS] for own in _list_specimens(table))
    if len(rows) < _STRETCHES:
        return False
    X = table.X[rows[:, None], rows.new_tensor(model.inputs)]
    if _is_sorted(y) or _likeness(y) < _ALIKE or _likeness(X) < _ALIKE:
        return False

    # In a table that is sorted by an input, a drift can pass for its curve, and a stretch is a gap in it.
    sorted_by = [j for j, x in zip(model.inputs, X.mT, strict=True) if _is_sorted(x)]
    steady = TableSample(table, [rows])
    model = steady.fit(model, max_iterations=5)
    if not sorted_by and _rests_on_neighbours(steady.factorise(model), y):
        return True
    search = _screen_again(table, rows, TIME, np.linspace(0, 1, len(rows)), model, sorted_by)
    return search.rule(search.best) + _EVIDENT < (2 * model.loss if sorted_by else search.rule(model))


def _find_mark(table: Table, model: Candidate) -> int | None:
    """A selected input whose values mark groups of rows that evidently share an error."""
    rows, response = (own[:CONFIRMATION_ROWS] for own in _list_specimens(table))
    inputs = [j for j in model.inputs if j in table.space.numeric][:_MAX_COLUMNS]
    X = table.X[rows[:, None], rows.new_tensor(inputs)].cpu().numpy()
    y, lines = response.cpu().numpy(), np.c_[np.ones(len(X)), X]
    residuals = y - lines @ np.linalg.lstsq(lines, y, rcond=None)[0]
    roughness = np.array([_measure_roughness(x, residuals) for x in X.T])
    if not (marks := [i for i in np.argsort(-roughness) if roughness[i] > 1]):
        return None
    while (numbers := pd.factorize(row_hashes(X, marks))[0]).max() > len(X) / _ROWS_PER_GROUP:
        marks.pop()  # Several marks tell subjects apart better, unless they mark different things.
    # A setting, such as the hour, has effects of its own too. Subjects are more, or share other measurements.
    shared = (
        pd.DataFrame(_gather_fine_columns(table, rows)).groupby(numbers).nunique().mean() < _ROWS_PER_GROUP
    )
    if numbers.max() < _MANY_GROUPS and shared.sum() < 2:
        return None
    some = pd.Series(np.sin(numbers)).groupby(numbers).head(_TRIED_ROWS_PER_GROUP)  # Groups from all over.
    tried = some.sort_values(kind="stable").index[:_TRIED_ROWS].tolist()
    search = _screen_again(table, rows := rows[tried], GROUP, numbers[tried], model, [])
    if search.sample.likelihood.noise.shares(search.best.parameters["shared_errors"])[-1] < _SHARED:
        return None
    # A kernel that tells the subjects apart fits them about as well as their own errors do.
    model = TableSample(table, [rows]).fit(model, max_iterations=5)
    return inputs[marks[0]] if search.rule(search.best) < search.rule(model) + _EVIDENT else None


def _measure_roughness(x: np.ndarray, residuals: np.ndarray) -> float:
    """Over 1 if the residuals differ more between one value of x and the next than their ties allow."""
    _, sets, counts = np.unique(x, return_inverse=True, return_counts=True)
    if not _FINE_VALUES <= len(counts) <= len(x) / _ROWS_PER_GROUP:
        return 0.0
    means = np.bincount(sets, residuals) / counts
    within = np.square(residuals - means[sets]).sum() / (len(x) - len(counts))
    between = np.mean(np.diff(means) ** 2 / (1 / counts[1:] + 1 / counts[:-1]))
    return float(between / (within + 1e-12) / (1.5 + 4 / math.sqrt(len(counts))))


def _gather_fine_columns(table: Table, rows: Tensor) -> np.ndarray:
    X = table.X[rows[:, None], rows.new_tensor(table.space.numeric[:_MAX_COLUMNS])].cpu().numpy()
    return X[:, [len(np.unique(x)) >= _FINE_VALUES for x in X.T]]


def _has_interpolated_rows(table: Table) -> bool:
    fine = _gather_fine_columns(table, table.target.kept[:CONFIRMATION_ROWS])
    if fine.shape[1] < 3:
        return False
    X = table.X.new_tensor(fine[np.unique(row_hashes(fine, slice(None)), return_index=True)[1]])
    if len(X) <= _NEAREST:
        return False
    queries = X[:: math.ceil(len(X) / _MAX_QUERIES)]
    nearest = X.square().sum(dim=1).addmm(queries, X.mT, alpha=-2).topk(_NEAREST + 1, largest=False).indices
    steps = X[nearest] - queries[:, None]
    steps *= (steps != 0).all(dim=2, keepdim=True)  # A sweep of some inputs is a design.
    steps = normalize(steps, dim=2, eps=1e-300)
    cosines = (steps @ steps.mT).amin(dim=(1, 2))
    return bool((cosines < -math.cos(_STRAIGHT)).double().mean() > _INTERPOLATED)


def _screen_again(
    table: Table, rows: Tensor, key: int, values: np.ndarray, model: Candidate, forced: list[int]
) -> Search[TableSample]:
    """Screen the model's own inputs on these rows, which share an error by these ``values`` of a ``key``."""
    pool = table.space.sort(model.inputs)
    levels = tuple(term for term in table.space.levels if term.columns[0] in pool)
    space = replace(table.space, pool=pool, forced=forced, levels=levels)
    whole = torch.zeros_like(table.target.y).index_put_((rows,), table.X.new_tensor(values))
    table = replace(table.with_target(table.target.with_key(key, whole)), space=space)
    return screen(begin(TableSample(table, [rows]), Fitter()))


def _rests_on_neighbours(fitted: FittedModel, y: Tensor) -> bool:
    stretch = torch.arange(len(y), device=y.device) * _STRETCHES // len(y)
    alone = fitted.leave_one_out(y).errors.square().sum()
    together = sum(
        fitted.leave_one_out(y, stretch == i).errors[stretch == i].square().sum() for i in range(_STRETCHES)
    )
    return bool(together > _MAX_GROWTH * alone and together > SIMULATOR_ERROR * len(y))


def _is_sorted(values: Tensor) -> bool:
    steps = values.diff(dim=0)
    return bool((steps >= 0).all() | (steps <= 0).all())


def _likeness(values: Tensor) -> float:
    """The highest correlation between neighbouring rows in any column."""
    return float(
        (1 - values.diff(dim=0).square().mean(dim=0) / (2 * values.var(dim=0))).nan_to_num(0.0).max()
    )
