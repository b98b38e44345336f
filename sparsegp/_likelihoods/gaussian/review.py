"""A fitted model's second look at y: the rows to set aside, the warp, and the weights of rows with gaps."""

import math
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from sparsegp._data.shards import gathered, total
from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Inspection
from sparsegp._likelihoods.gaussian.outliers import find_gross_errors
from sparsegp._likelihoods.warp import BENDS, Warp, apply_warps, price_warps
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
# In 2 L, what a change of warp must gain, and the most that a warp may add to the squared error in y's own
# units, as a share of it.
_WORTH_CHANGING, _MAX_LOSS = 4.0, 0.05

AnyGaussian = TypeVar("AnyGaussian", bound="Gaussian")


def has_rows_to_review(target: Target) -> bool:
    """Whether every process has enough rows for their errors to show their distribution."""
    return int(gathered(target.y.new_tensor(len(target)), target.distributed).min()) >= _MIN_ROWS


def review(current: AnyGaussian, inspection: Inspection) -> tuple[AnyGaussian, float]:
    """`Likelihood.review`, for the Gaussian likelihood."""
    (fits, noise, given, metrics, gaps, is_final), target = inspection, current.target
    if not has_rows_to_review(target):
        return current, 0.0
    first, distributed = next(fits), target.distributed
    gap_noise = current.gap_noise if gaps is None else _fit_gap_noise(current, first, gaps, noise)
    growth = current.relative_noise(gap_noise) / current.relative_noise(current.gap_noise)
    sums = total(torch.stack([growth.log().abs().sum(), growth.new_tensor(len(growth))]), distributed)
    if (reweighting := float(sums[0] / sums[1])) < _SAME_WEIGHTS:
        gap_noise, reweighting = current.gap_noise, 0.0

    def set_aside(aside: Tensor, fitted: FittedModel, y: Tensor) -> Tensor:
        if given is not None:
            return given
        aside, rows = aside.clone(), fitted.rows
        noisier, codes = growth[rows].clamp_min(1), target.codes[rows]
        aside[rows] = find_gross_errors(fitted, y[rows], aside[rows], metrics, noisier, codes)
        return aside

    # A long tail can pass for gross errors until y is warped, and gross errors for a long tail.
    aside = set_aside(target.aside, first, current.response)
    bend, gain = _choose_bend(current.revise(aside, current.bend, gap_noise), first, is_final)
    y = current.revise(aside, bend, gap_noise).response
    if bend != current.bend:
        aside = set_aside(aside, first, y)
    for fitted in fits if given is None else ():
        aside = set_aside(aside, fitted, y)
    moved = total((aside != target.aside).sum()[None], distributed)
    if bend == current.bend and gap_noise is current.gap_noise and not moved:
        return current, 0.0

    revised = current.revise(aside, bend, gap_noise)
    before, after = (_misfit(first, revised.response, each, distributed) for each in (target.aside, aside))
    # The second ratio sees gross errors beyond the first sample too.
    ratios = torch.stack([after / before, y.new_tensor((revised.target.scale / target.scale) ** 2)])
    return revised, gain + reweighting / 2 + float(ratios.log().abs().nan_to_num(1.0).max())


def _misfit(fitted: FittedModel, y: Tensor, aside: Tensor, distributed: bool) -> Tensor:
    """The mean square of the kept rows' standardised leave-one-out errors."""
    aside = aside[fitted.rows]
    squares = fitted.leave_one_out(y[fitted.rows], aside).standardised[~aside].square()
    sums = total(torch.stack([squares.sum(), y.new_tensor(len(squares))]), distributed)
    return sums[0] / sums[1]


def _choose_bend(likelihood: "Gaussian", fitted: FittedModel, is_final: bool) -> tuple[float, float]:
    """The best bend under ``fitted``'s correlation, and its gain over the present one in 2 L for each row.

    A warp must help in two more ways. It must suit the rows inside y's range, since stretching an end where
    rows pile up gains likelihood and predicts no better. And it must not raise a final model's errors in y's
    own units. An earlier model's are too poor a guide.
    """
    if not (target := likelihood.target).varies:
        return 0.0, 0.0
    aside, distributed = target.aside[fitted.rows], target.distributed
    y = target.y[fitted.rows].clamp(*target.extremes)
    warps = [Warp(bend, *target.extremes) for bend in BENDS[1:]]
    responses = torch.cat([y[None], apply_warps(y, warps)])
    left_out, kept = fitted.leave_one_out(responses, aside), (~aside).nonzero()[:, 0]
    y, responses, errors, variances = (
        values[..., kept] for values in (y, responses, left_out.errors, left_out.variances)
    )

    squares = total((responses * errors / variances).sum(dim=1), distributed)
    n_rows = float(total(y.new_tensor([len(y)]), distributed))
    scales = (squares / n_rows).clamp_min(1e-300)
    scores = n_rows * scales.log()
    scores[1:] += price_warps(y, warps, distributed)
    now = BENDS.index(likelihood.bend)
    scores[now] -= _WORTH_CHANGING

    is_inside = (y > warps[0].low) & (y < warps[0].high)

    def misfits(i: int) -> Tensor:
        """The squared error in y's units, and the variance of the inner rows' errors on y's scale."""
        mean, log_slopes = responses[i] - errors[i], torch.zeros_like(y)
        if i:
            mean, log_slopes = (
                warps[i - 1].moments(mean, (scales[i] * variances).sqrt())[0],
                warps[i - 1].slope(y).log(),
            )
        inner = torch.stack([errors[i].square() / variances, log_slopes, y**0]) @ is_inside.to(y)
        error, squares, log_slope, count = total(
            torch.cat([(mean - y).square().sum()[None], inner]), distributed
        )
        return torch.stack([error * is_final, squares * (-2 * log_slope / count.clamp_min(1)).exp()])

    limits = misfits(0) * y.new_tensor([1 + _MAX_LOSS, 1])
    ranking = scores.nan_to_num(math.inf).argsort(stable=True).tolist()
    best = next(i for i in ranking if not i or (misfits(i) <= limits).all())
    return BENDS[best], abs(float((scores[now] - scores[best]) / n_rows))


def _fit_gap_noise(likelihood: "Gaussian", fitted: FittedModel, gaps: Tensor, noise: float) -> Tensor | None:
    """For every row, what its gaps add to its noise variance, in units of that of a row of weight 1.

    A row that lacks a selected input is as good as a noisier one, and its errors say by how much.
    """
    if not gaps.shape[1]:
        return None
    target, gaps, rows = likelihood.target, gaps.double(), fitted.rows
    left_out = fitted.leave_one_out(likelihood.response[rows], ~(kept := ~target.aside[rows]))
    variances = left_out.variances
    if likelihood.gap_noise is not None:
        variances = (variances - noise * likelihood.gap_noise[rows]).maximum(0.01 * variances)
    parts, squares = torch.column_stack([variances, gaps[rows]])[kept], left_out.errors[kept].square()

    # Maximum likelihood for variances that are a sum of these parts, by updates that stay positive.
    sums = total(torch.stack([variances[kept].sum(), kept.sum()]), target.distributed)
    typical = sums[0] / sums[1]
    factors = torch.cat([typical.new_ones(1), typical.expand(gaps.shape[1])])
    for _ in range(_ITERATIONS):
        expected = parts @ factors
        ratios = (
            torch.stack([(squares / expected).clamp_max(_MAX_SQUARE), torch.ones_like(squares)]) / expected
        )
        found, due = total(ratios @ parts, target.distributed)
        factors = factors * ((found + 1e-12) / (due + 1e-12)).clamp_min(0.1)
    return (gaps @ factors[1:] / (factors[0] * (_LEAST_NOISE * typical).clamp_min(noise))).float().double()
