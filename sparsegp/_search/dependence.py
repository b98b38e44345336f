"""Noticing rows that follow one another in time, or come in batches, when the user has not said so."""

from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._data.rows import REPLICATE
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import SIMULATOR_ERROR
from sparsegp._objectives.fitted import FittedModel
from sparsegp._search.fitter import Fitter
from sparsegp._search.samples.table import TableSample
from sparsegp._search.stages import screen
from sparsegp._search.table import Table

DRIFT_CAUTION = (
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


def detect_drift(table: Table, model: Candidate) -> bool:
    """Whether y and a selected input both drift along the rows, and the fit may rest on that.

    It may if it predicts a stretch of rows far worse than single rows, or if a drifting noise fits better.
    """
    likelihood = table.likelihood
    is_untold = likelihood.n_responses == 1 and not set(likelihood.noise.shared) - {"replicates"}
    if table.distributed or not (is_untold and model.inputs):
        return False
    rows = likelihood.kept
    if not likelihood.is_normal:  # A drift shows in y itself as well.
        table = replace(table, likelihood=(likelihood := likelihood.as_gaussian()))
    if likelihood.noise.shared:  # Repeated readings are alike for a reason that the fit already knows.
        specimens = likelihood.row_keys[rows, REPLICATE]
        rows = rows[specimens.diff(prepend=specimens[:1] - 1) != 0]
    if len(rows := rows[:_MAX_ROWS]) < _STRETCHES:
        return False
    y, X = likelihood.observations[0][rows], table.X[rows[:, None], rows.new_tensor(model.inputs)]
    if _is_sorted(y) or _likeness(y) < _ALIKE or _likeness(X) < _ALIKE:
        return False

    # In a table that is sorted by an input, a drift can pass for its curve, and a stretch is a gap in it.
    sorted_by = [j for j, x in zip(model.inputs, X.mT, strict=True) if _is_sorted(x)]
    steady = TableSample(table, [rows])
    model = steady.fit(model, max_iterations=5)
    if not sorted_by and _rests_on_neighbours(steady.factorise(model), y):
        return True
    pool = table.space.sort(model.inputs)
    levels = tuple(term for term in table.space.levels if term.columns[0] in pool)
    space = replace(table.space, pool=pool, forced=sorted_by, levels=levels)
    drifting = Table(table.X, likelihood.with_drift(rows), space, covariates=table.covariates)
    search = screen(TableSample(drifting, [rows]), Fitter())
    return search.rule(search.best) + _EVIDENT < (2 * model.loss if sorted_by else search.rule(model))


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
