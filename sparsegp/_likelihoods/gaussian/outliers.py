"""Gross errors in y: rows that the others predict far worse than the tail of their errors allows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._likelihoods.base import Positions
from sparsegp._likelihoods.rounding import rounding_variance
from sparsegp._objectives.fitted import FittedModel

MEDIAN_SIZE = 0.6745
"""Of a standard normal."""
# Each pass frees the rows that looked bad only for being next to a gross error.
_PASSES = 6
# A share of y's spread. Errors of a few times this are harmless, and common where a simulator has a kink.
_HARMLESS = 0.02
# More neighbours miss a narrower peak. Fewer let gross errors vouch for each other.
_NEIGHBOURS = 5
# As a normal score, how unusual the suspects' neighbours must be: peaks lost, against gross errors kept.
_CLUSTERED = 2.5
# Degrees of freedom, of which the first is as good as normal. Fewer would pass gross errors off as a tail.
_FREEDOMS = (1000.0, 8.0, 4.0)
# The scale of the gross errors, in that of the others, and the largest share that they may have.
_GROSS_SCALE, _MAX_SHARE = 10.0, 0.15
# In 2 L, for a tail and for having gross errors. Lower prices would find them in clean data.
_PRICE = 4.0
LEAST_LIMIT = 4.0
"""Smaller errors are never gross. A lower limit would lose more sound rows."""


def find_gross_errors(
    fitted: FittedModel, y: Tensor, aside: Tensor, metrics: Sequence[Positions], growth: Tensor, codes: Tensor
) -> Tensor:
    """Which rows to set aside, starting from ``aside``. All are in the order of ``fitted.rows``.

    ``growth`` is how many times noisier each row is now thought to be than ``fitted`` has it. Any number
    of the rows that may be ``codes`` can be set aside.

    A gross error strikes anywhere. So where suspects lie among other large errors, by one of ``metrics`` or
    by their predictions, they may be a peak or a noisy region, and each is measured against its neighbours.
    Without ``metrics``, every row is measured alike.
    """
    judged = _informative(y)
    for _ in range(_PASSES):
        sizes, predictions = _sizes(fitted, y, aside, judged, growth, codes)
        limit = fit_tails(sizes[judged]).limit
        before, aside = aside, _worst(sizes, limit, codes)
        if torch.equal(before, aside):
            break
    if not (metrics and aside.any()):
        return aside
    allowance = torch.ones_like(sizes)
    by_metric = [[metric(rows) for rows in fitted.chunks] for metric in metrics]
    by_prediction = predictions.split([rows.numel() for rows in fitted.chunks])
    by_metric += [[z.view(*rows.shape, 1) for z, rows in zip(by_prediction, fitted.chunks, strict=True)]]
    for points in by_metric:
        local = torch.cat(list(_local_sizes(sizes, points)))
        ranks = (local[aside, None] > local[:: math.ceil(len(local) / 2000)]).double()
        scores = torch.special.ndtri((ranks.sum(dim=1) + 0.5) / (ranks.shape[1] + 1))
        if scores.sum() > _CLUSTERED * math.sqrt(len(scores)):
            allowance = allowance.maximum(local / MEDIAN_SIZE)
    return _worst(sizes / allowance, limit, codes)


def _informative(y: Tensor) -> Tensor:
    """All rows, or if most have one y, as a count of zero, the others. Those would all seem gross."""
    is_common = y == y.median()
    return ~is_common if len(y) / 2 < is_common.sum() < len(y) else torch.ones_like(is_common)


def _sizes(
    fitted: FittedModel, y: Tensor, aside: Tensor, judged: Tensor, growth: Tensor, codes: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's absolute error, in robust standard deviations, and its prediction."""
    left_out = fitted.leave_one_out(y, aside)
    errors, spreads = left_out.errors, (left_out.variances * growth).sqrt()
    centred = (errors - errors.median()).abs()
    spreads = spreads * (centred / spreads)[judged].median() / MEDIAN_SIZE
    harmless = _HARMLESS * float((y - y.median()).abs()[judged].median()) / MEDIAN_SIZE
    step = math.sqrt(12 * rounding_variance(y[~aside & ~codes], distributed=False))
    return centred / spreads.clamp_min(max(harmless, step, 1e-300)), y - errors


def _worst(sizes: Tensor, limit: float, codes: Tensor) -> Tensor:
    spared = sizes.masked_fill(codes, 0).topk(1 + math.ceil(_MAX_SHARE * len(sizes))).values[-1]
    return sizes > spared.clamp_min(limit)


def _local_sizes(sizes: Tensor, points: list[Tensor]) -> Iterator[Tensor]:
    """For each row, the median size of its neighbours' errors."""
    for z, own in zip(points, sizes.split([z.shape[:2].numel() for z in points]), strict=True):
        distances = torch.cdist(z, z)
        distances.diagonal(dim1=1, dim2=2).fill_(math.inf)
        nearest = distances.topk(min(_NEIGHBOURS, z.shape[1] - 1), largest=False).indices
        neighbours = own.view(z.shape[:2]).gather(1, nearest.flatten(1)).view_as(nearest)
        yield neighbours.sort().values[..., (nearest.shape[-1] - 1) // 2].flatten()


class Tails(NamedTuple):
    limit: float
    """The size past which an error is more likely gross than not."""
    is_normal: bool


def fit_tails(sizes: Tensor) -> Tails:
    """Tell a long tail from gross errors, by fitting Student's t with a share of errors that is far wider.

    ``sizes`` are absolute errors, whose median is about that of a standard normal's.
    """
    bins, counts = (32 * sizes.clamp(0.02, 1e6).log()).round().unique(return_counts=True)
    values, grid = (bins / 32).exp(), {"dtype": sizes.dtype, "device": sizes.device}
    scales = torch.logspace(-1, 0.5, 13, base=2, **grid)[:, None, None, None]  # type: ignore[call-overload]
    freedoms = sizes.new_tensor(_FREEDOMS)[:, None, None]
    rarest = math.log(min(1 / len(sizes), _MAX_SHARE))
    shares = torch.linspace(rarest, math.log(_MAX_SHARE), 8, **grid).exp()  # type: ignore[call-overload]
    shares = torch.nn.functional.pad(shares, (1, 0))[:, None]

    usual = (1 - shares).log() + _log_student(values, scales, freedoms)
    gross = shares.log() + _log_student(values, _GROSS_SCALE * scales, freedoms.new_ones(()))
    prices = _PRICE * (freedoms < _FREEDOMS[0]) + _PRICE * (shares > 0)
    best = int((prices[..., 0] - 2 * usual.logaddexp(gross) @ counts.to(sizes.dtype)).argmin())
    is_gross = (gross > usual).flatten(0, 2)[best] & (values > LEAST_LIMIT)
    limit = float(values.masked_fill(~is_gross, math.inf).min()) * math.exp(-0.5 / 32)
    return Tails(limit, best % prices.numel() == 0)


def _log_student(values: Tensor, scale: Tensor, freedom: Tensor) -> Tensor:
    constant = ((freedom + 1) / 2).lgamma() - (freedom / 2).lgamma() - (math.pi * freedom).log() / 2
    return constant - scale.log() - (freedom + 1) / 2 * ((values / scale).square() / freedom).log1p()
