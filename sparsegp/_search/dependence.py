"""Noticing rows that follow one another in time, or come in batches, when the user has not said so."""

from dataclasses import replace

import torch
from torch import Tensor

from sparsegp._data.rows import REPLICATE, TIME
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import plain_keys
from sparsegp._search.finishing import SIMULATOR_ERROR
from sparsegp._search.fitter import SEARCH_TOLERANCE, Fitter
from sparsegp._search.problem import Problem
from sparsegp._search.response.leave_out import LeaveOneOut
from sparsegp._search.samples.table import TableSample
from sparsegp._search.table import first_stage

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


def drifts_unasked(problem: Problem, model: Candidate) -> bool:
    """Whether y and a selected input both drift along the rows, and the fit may rest on that.

    It may if it predicts a stretch of rows far worse than single rows, or if a drifting noise fits better.
    """
    if problem.distributed or set(problem.noise.shared) - {"replicates"} or not model.inputs:
        return False
    assert problem.kept is not None
    rows = problem.kept
    if problem.keys is not None:  # Repeated readings are alike for a reason that the fit already knows.
        specimens = problem.keys[rows, REPLICATE]
        rows = rows[specimens.diff(prepend=specimens[:1] - 1) != 0]
    if len(rows := rows[:_MAX_ROWS]) < _STRETCHES:
        return False
    y, X = problem.y[rows, None], problem.X[rows[:, None], torch.tensor(model.inputs, device=rows.device)]
    if _is_sorted(y) or _likeness(y) < _ALIKE or _likeness(X) < _ALIKE:
        return False

    keys = (plain_keys(problem.y) if problem.keys is None else problem.keys).clone()
    keys[rows, TIME] = torch.linspace(0, 1, len(rows), dtype=keys.dtype, device=keys.device)
    noise = replace(problem.noise, shared=(*problem.noise.shared, "rough drift", "smooth drift"))
    # In a table that is sorted by an input, a drift can pass for its curve, and a stretch is a gap in it.
    pool, sorted_by = (
        sorted(model.inputs),
        [j for j, x in zip(model.inputs, X.mT, strict=True) if _is_sorted(x)],
    )
    in_order = replace(problem, pool=pool, forced=sorted_by, noise=noise, keys=keys, kept=rows, n_blocks=1)
    drifting = in_order.sample(_MAX_ROWS)
    steady = TableSample(problem.X, problem.y, [rows], model.profile, noise=problem.noise, keys=problem.keys)
    model = steady.fit(model, tolerance=SEARCH_TOLERANCE, max_iterations=5)
    if not sorted_by and _rests_on_neighbours(steady, model):
        return True
    search = first_stage(drifting, in_order.space, Fitter())
    return search.rule(search.best) + _EVIDENT < (2 * model.loss if sorted_by else search.rule(model))


def _rests_on_neighbours(sample: TableSample, model: Candidate) -> bool:
    blocks, y = LeaveOneOut(sample, model), sample.y[sample.rows, None]
    stretch = torch.arange(len(y), device=y.device) * _STRETCHES // len(y)
    alone = blocks.errors(y, stretch < 0).errors.square().sum()
    together = sum(
        blocks.errors(y, stretch == i).errors[stretch == i].square().sum() for i in range(_STRETCHES)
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
