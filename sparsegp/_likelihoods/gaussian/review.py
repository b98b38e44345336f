"""A fitted model's second look at y: the rows to set aside, the warp, and the weights of rows with gaps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from sparsegp._data.gaps import gaps_in
from sparsegp._data.shards import gathered, total
from sparsegp._likelihoods.base import Data, Likelihood, Refit
from sparsegp._likelihoods.gaussian.outliers import Positions, find_gross_errors
from sparsegp._likelihoods.gaussian.warp import choose_bend
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.fitted import FittedModel

if TYPE_CHECKING:
    from sparsegp._likelihoods.gaussian.likelihood import Gaussian

# With fewer rows, the errors say too little of their own distribution.
_MIN_ROWS = 15
# A mean change in the log weights that is not worth a refit.
_SAME_WEIGHTS = 0.05
_ITERATIONS = 25
# A squared error counts as at most this many times its variance, so that gross errors do not set it.
_MAX_SQUARE = 16.0
# The noise is taken for at least this share of a whole row's error. Less would all but drop the others.
_LEAST_NOISE = 0.2
# Far rows that predict each other are part of f. Fitting them must lower the squared error by this share, and
# by this many standard errors. Less would give up the sharper fit that a tail allows.
_FALL, _EVIDENT = 0.2, 3.0

AnyGaussian = TypeVar("AnyGaussian", bound="Gaussian")


def has_rows_to_review(likelihood: Likelihood) -> bool:
    """Whether every process has enough rows for their errors to show their distribution."""
    y = likelihood.y
    return (
        int(gathered(y.new_tensor(len(y)), True).min()) if likelihood.distributed else len(y)
    ) >= _MIN_ROWS


def review(
    current: AnyGaussian,
    table: Data,
    model: Candidate,
    others: Sequence[Candidate] | None,
    is_final: bool,
    refit: Refit,
) -> tuple[AnyGaussian, float]:
    """`Likelihood.review`, for the Gaussian likelihood."""
    if not has_rows_to_review(current):
        return current, 0.0
    assert current.aside is not None
    models, is_robust = [model, *(others or ())], current.robust and others is not None
    # Until a search has ended, suspects that lie together may be a feature that it has yet to find. After
    # that they stand trial with the others, since gross errors also lie together by chance.
    metrics = [] if is_final else [_positions(table.X, each) for each in dict.fromkeys(models) if each.inputs]
    samples = table.cover(model)
    first = next(samples).factorise(model)

    gap_noise = current.gap_noise
    if table.fills and (is_robust or model.inputs):
        gap_noise = _fit_gap_noise(current, table, first, model)
    growth = current.relative_noise(gap_noise) / current.relative_noise(current.gap_noise)
    sums = total(torch.stack([growth.log().abs().sum(), growth.new_tensor(len(growth))]), current.distributed)
    if (reweighting := float(sums[0] / sums[1])) < _SAME_WEIGHTS:
        gap_noise, reweighting = current.gap_noise, 0.0

    def set_aside(aside: Tensor, fitted: FittedModel, y: Tensor) -> Tensor:
        aside, rows = aside.clone(), fitted.rows
        if is_robust:
            noisier, codes = growth[rows].clamp_min(1), current.codes[rows]
            aside[rows] = find_gross_errors(fitted, y[rows], aside[rows], metrics, noisier, codes)
        return aside

    # A long tail can pass for gross errors until y is warped, and gross errors for a long tail.
    aside = set_aside(current.aside, first, current.targets)
    bend, gain = choose_bend(current.revise(aside, current.bend, gap_noise), first, is_final)
    if bend != current.bend:
        aside = set_aside(aside, first, current.revise(aside, bend, gap_noise).targets)
    y = current.revise(aside, bend, gap_noise).targets
    for sample in samples if is_robust else ():
        aside = set_aside(aside, sample.factorise(model), y)
    # Suspects may be what hides the signal, so they are judged only once a search has ended. That is done on
    # y itself, since they would change what a warp does to the other rows.
    is_judged = is_robust and is_final
    if are_sound := is_judged and not _are_gross(current.revise(aside, 0.0, gap_noise), models, refit):
        aside = torch.zeros_like(aside)
        bend, gain = choose_bend(current.revise(aside, current.bend, gap_noise), first, is_final)
    moved = total((aside != current.aside).sum()[None], current.distributed)
    if bend == current.bend and gap_noise is current.gap_noise and not moved:
        return current, 0.0

    # An acquittal is final, or the search that it starts again would first set the same rows aside.
    revised = replace(current.revise(aside, bend, gap_noise), robust=current.robust and not are_sound)
    y = revised.targets
    before, after = (_misfit(first, y, each, current.distributed) for each in (current.aside, aside))
    # The second ratio sees gross errors beyond the first sample too.
    ratios = torch.stack([after / before, y.new_tensor((revised.scale / current.scale) ** 2)])
    return revised, gain + reweighting / 2 + float(ratios.log().abs().nan_to_num(1.0).max())


def _are_gross(likelihood: "Gaussian", models: Sequence[Candidate], refit: Refit) -> bool:
    """Whether the rows that are aside may stay so, or there are none.

    The first of ``models`` is fitted without them. Each is then fitted with them, free to be rougher. A few
    rows are sound if that lowers the mean absolute error of all the rows, and lowers the suspects' errors by
    a larger factor than it raises the other rows' RMSE. Many are if it clearly lowers the squared error.
    """
    aside = likelihood.aside
    assert aside is not None
    if not total(aside.sum()[None], likelihood.distributed):
        return True

    def measure(each: "Gaussian", model: Candidate) -> tuple[Tensor, Tensor]:
        """The two figures for a few rows, and each row's squared error."""
        fitted = refit(each, model)
        assert each.aside is not None
        left_out = fitted.leave_one_out(each.targets[rows := fitted.rows], each.aside[rows])
        errors, is_suspect = each.scale * each.errors_in_y(rows, left_out.errors), aside[rows]
        parts = errors.square() * ~is_suspect, errors.abs() * is_suspect, errors.abs()
        squares, of_suspects, of_all = total(torch.stack(parts).sum(dim=1), likelihood.distributed)
        by_row = (errors - errors.mean())[rows.argsort()].square()  # A tail makes up for their mean.
        return torch.stack([of_all, squares.sqrt() * of_suspects]), by_row

    def acquits(model: Candidate) -> bool:
        figures, squares = measure(whole, model)
        parts = before - squares, (before - squares).square(), before
        fall, variance, size = total(torch.stack(parts).sum(dim=1), likelihood.distributed).tolist()
        return bool((figures < without).all()) or fall > max(_FALL * size, _EVIDENT * math.sqrt(variance))

    without, before = measure(likelihood, models[0])
    whole = likelihood.revise(torch.zeros_like(aside), likelihood.bend, likelihood.gap_noise)
    return not any(map(acquits, dict.fromkeys(models)))


def _misfit(fitted: FittedModel, y: Tensor, aside: Tensor, distributed: bool) -> Tensor:
    """The mean square of the kept rows' standardised leave-one-out errors."""
    aside = aside[fitted.rows]
    squares = fitted.leave_one_out(y[fitted.rows], aside).standardised[~aside].square()
    sums = total(torch.stack([squares.sum(), y.new_tensor(len(squares))]), distributed)
    return sums[0] / sums[1]


def _positions(X: Tensor, model: Candidate) -> Positions:
    columns = torch.tensor(model.columns or model.inputs, device=X.device)
    if not model.columns:
        return lambda rows: X[rows[..., None], columns]
    S = (torch.diag(model.sizes) if model.axis_aligned else model.S).to(X.device)
    return lambda rows: X[rows[..., None], columns] @ S.mT


def _fit_gap_noise(
    likelihood: "Gaussian", table: Data, fitted: FittedModel, model: Candidate
) -> Tensor | None:
    """For every row, what its gaps add to its noise variance, in units of that of a row of weight 1.

    A row that lacks a selected input is as good as a noisier one, and its errors say by how much.
    """
    if not (columns := [column for column in (*model.inputs, *table.adjusted) if column in table.fills]):
        return None
    assert likelihood.aside is not None
    gaps, rows = gaps_in(table.X, table.fills, columns).to(table.X.dtype), fitted.rows
    kept, noise = ~likelihood.aside[rows], model.parameters["log_noise"].exp()
    left_out = fitted.leave_one_out(likelihood.targets[rows], ~kept)
    variances = left_out.variances
    if likelihood.gap_noise is not None:
        variances = (variances - noise * likelihood.gap_noise[rows]).maximum(0.01 * variances)
    parts, squares = torch.column_stack([variances, gaps[rows]])[kept], left_out.errors[kept].square()

    # Maximum likelihood for variances that are a sum of these parts, by updates that stay positive.
    sums = total(torch.stack([variances[kept].sum(), kept.sum()]), likelihood.distributed)
    typical = sums[0] / sums[1]
    factors = torch.cat([typical.new_ones(1), typical.expand(len(columns))])
    for _ in range(_ITERATIONS):
        expected = parts @ factors
        ratios = (
            torch.stack([(squares / expected).clamp_max(_MAX_SQUARE), torch.ones_like(squares)]) / expected
        )
        found, due = total(ratios @ parts, likelihood.distributed)
        factors = factors * ((found + 1e-12) / (due + 1e-12)).clamp_min(0.1)
    return (gaps @ factors[1:] / (factors[0] * noise.maximum(_LEAST_NOISE * typical))).float().double()
