"""Calibrating the Gaussian likelihood's intervals by the predictor's leave-one-out errors."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from sparsegp._data.shards import moments, total
from sparsegp._likelihoods.base import Data, Rows
from sparsegp._likelihoods.gaussian.outliers import MEDIAN_SIZE, fit_tails
from sparsegp._likelihoods.gaussian.review import has_rows_to_review
from sparsegp._likelihoods.held_out import hold_out
from sparsegp._likelihoods.predictive import Calibration, measure_optimism
from sparsegp._likelihoods.tail import Tail
from sparsegp._model.average import Average
from sparsegp._model.candidate import Candidate
from sparsegp._objectives.fitted import FittedModel

if TYPE_CHECKING:
    from sparsegp._likelihoods.gaussian.likelihood import Gaussian

# A gross error counts as this many standard deviations at most. More would let one typo set the spread.
_MAX_COUNTED = 10.0
_MAX_STORED = 1000


def calibrate(
    likelihood: "Gaussian", table: Data, average: Average, n_rows: int, n_fitted: float
) -> tuple[Calibration, Tail | None]:
    """Measure how far the model's errors exceed those that it expects, and the tail of the far ones."""
    model = average.pooled
    noise, is_shared = model.noise_variance, bool(likelihood.noise.shared)
    if not (has_rows_to_review(likelihood) and likelihood.varies and table.has_inputs):
        mean_variance = 0.0 if average.inputs else noise / n_rows
        return Calibration(measure_optimism(n_fitted, n_rows), mean_variance=mean_variance), None
    assert likelihood.aside is not None
    fitted = (sample := next(table.cover(model))).factorise_average(average)
    if is_shared:
        n_fitted = _rows_used_up(likelihood, sample, model, n_fitted)
    optimism = measure_optimism(n_fitted, n_rows)
    if table.n_blocks > 1 and average.inputs:  # The predictor sees more than a row's block.
        marginals, observations = sample.marginals(average.inputs), likelihood.observations
        rows, errors, variances = hold_out(
            average, table.X, marginals, likelihood.noise, observations, likelihood.aside
        )
    else:
        left_out = fitted.leave_one_out(likelihood.targets[rows := fitted.rows], likelihood.aside[rows])
        errors, variances = left_out.errors, left_out.variances
    aside, in_y = likelihood.aside[rows], likelihood.errors_in_y(rows, errors)
    # A new row shares no error with these, so it is measured against the whole of the noise.
    sizes = errors.abs() / torch.where(aside, variances.clamp_min(noise), variances).sqrt()
    parts = [sizes[~aside].square(), in_y[~aside].square(), ~aside]
    sums = total(torch.stack([part.sum() for part in parts]), likelihood.distributed)
    squares, squares_in_y, count = sums.tolist()
    misfit = max(1.0, squares / count) if average.inputs else 1.0
    is_recorded = ~(aside & likelihood.codes[rows])
    is_far, spread = aside & is_recorded, math.sqrt(squares_in_y / count)
    tail = likelihood.find_tail(rows[is_far], in_y[is_far], spread, int(is_recorded.sum()))
    is_counted = is_recorded & ~torch.isin(rows, rows.new_tensor(tail.rows if tail else []))
    gross = (sizes[aside & is_counted] / math.sqrt(misfit)).clamp(1, _MAX_COUNTED)
    sizes = (sizes[is_counted] / math.sqrt(misfit)).sort().values
    is_normal = fit_tails(sizes * MEDIAN_SIZE / sizes.median().clamp_min(1e-300)).is_normal
    stored = sizes if len(sizes) <= _MAX_STORED else sizes.quantile(_levels(sizes))
    mean_variance = 0.0
    if is_shared or not average.inputs:
        mean_variance = noise * len(fitted.rows) / len(likelihood.y) / _mean_precision(fitted)
    calibration = Calibration(
        inflation=optimism * misfit,
        widening=math.sqrt(1 + float((gross.square() - 1).sum()) / len(rows)),
        sizes=[] if is_normal or (is_shared and not aside.any()) else stored.tolist(),
        mean_variance=mean_variance,
        error=math.sqrt(optimism * squares_in_y / count),
        **_count_gross_errors(likelihood, rows[is_recorded], in_y[is_far], optimism * squares_in_y),
    )
    return calibration, tail


def _count_gross_errors(
    likelihood: "Gaussian", rows: Tensor, errors: Tensor, squares_of_others: float
) -> dict[str, Any]:
    """The fields of a `Calibration` that count the rows aside, which have these ``errors``."""
    parts = torch.stack([errors**0, errors.square()]).sum(dim=1)
    n_aside, squares = total(parts, likelihood.distributed).tolist()
    if not n_aside:
        return {}
    n_rows, _, spread = moments(likelihood.y[rows], likelihood.distributed)
    return {"whole_error": math.sqrt((squares_of_others + squares) / n_rows), "whole_spread": float(spread)}


def _rows_used_up(likelihood: "Gaussian", sample: Rows, model: Candidate, n_fitted: float) -> float:
    """The rows that the fitted values use up: several each, where rows share an error and their inputs."""
    sums = []
    for X, rows in zip(sample.inputs(model.inputs), sample.chunks, strict=True):
        (R,) = likelihood.noise.matrix(likelihood.row_keys[rows], model.parameters["shared_errors"])
        scales = R.diagonal(dim1=1, dim2=2).sqrt()
        R = R / scales[..., None] / scales[:, None]
        sums.append(torch.stack([(R @ X * X).sum(), X.square().sum(), R.square().sum()]))
    shared, own, squares = torch.stack(sums).sum(dim=0).tolist()
    return float(n_fitted * shared / max(own, 1e-300) + squares / sample.n_rows)


def _mean_precision(fitted: FittedModel) -> float:
    """How many independent rows would fix the mean as well as these do."""
    return sum(float(ones.square().sum()) for _, ones in fitted.decorrelate())


def _levels(like: Tensor) -> Tensor:
    return torch.arange(1, _MAX_STORED + 1, dtype=like.dtype, device=like.device) / (_MAX_STORED + 1)
