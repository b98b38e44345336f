"""Gross errors in y: rows that the others predict far worse than the tail of their errors allows."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from sparsegp._data.rounding import rounding_variance
from sparsegp._search.response.leave_out import LeaveOneOut
from sparsegp._search.response.tails import MAX_SHARE, fitted_tails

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

Positions = Callable[[Tensor], Tensor]
"""From row numbers to points, by which rows are near or far."""


def gross_errors(
    blocks: LeaveOneOut, y: Tensor, aside: Tensor, metrics: Sequence[Positions], growth: Tensor
) -> Tensor:
    """Which rows to set aside, starting from ``aside``. All are in the order of ``blocks.rows``.

    ``growth`` is how many times noisier each row is now thought to be than ``blocks`` has it.

    A gross error strikes anywhere. So where suspects lie among other large errors, by one of ``metrics`` or
    by their predictions, they are a peak or a noisy region, and each is measured against its neighbours.
    """
    judged = _informative(y)
    for _ in range(_PASSES):
        sizes, predictions = _sizes(blocks, y, aside, judged, growth)
        limit = fitted_tails(sizes[judged]).limit
        before, aside = aside, _worst(sizes, limit)
        if torch.equal(before, aside):
            break
    if not aside.any():
        return aside
    allowance = torch.ones_like(sizes)
    by_metric = [[metric(rows) for rows in blocks.chunks] for metric in metrics]
    by_prediction = predictions.split([rows.numel() for rows in blocks.chunks])
    by_metric += [[z.view(*rows.shape, 1) for z, rows in zip(by_prediction, blocks.chunks, strict=True)]]
    for points in by_metric if metrics else []:
        local = torch.cat(list(_local_sizes(sizes, points)))
        ranks = (local[aside, None] > local[:: math.ceil(len(local) / 2000)]).double()
        scores = torch.special.ndtri((ranks.sum(dim=1) + 0.5) / (ranks.shape[1] + 1))
        if scores.sum() > _CLUSTERED * math.sqrt(len(scores)):
            allowance = allowance.maximum(local / MEDIAN_SIZE)
    return _worst(sizes / allowance, limit)


def _informative(y: Tensor) -> Tensor:
    """All rows, or if most have one y, as a count of zero, the others. Those would all seem gross."""
    is_common = y == y.median()
    return ~is_common if len(y) / 2 < is_common.sum() < len(y) else torch.ones_like(is_common)


def _sizes(
    blocks: LeaveOneOut, y: Tensor, aside: Tensor, judged: Tensor, growth: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's absolute error, in robust standard deviations, and its prediction."""
    errors, variances = blocks.errors(y[:, None], aside)
    errors, spreads = errors[:, 0], (variances * growth).sqrt()
    centred = (errors - errors.median()).abs()
    spreads = spreads * (centred / spreads)[judged].median() / MEDIAN_SIZE
    harmless = _HARMLESS * float((y - y.median()).abs()[judged].median()) / MEDIAN_SIZE
    step = math.sqrt(12 * rounding_variance(y[~aside], distributed=False))
    return centred / spreads.clamp_min(max(harmless, step, 1e-300)), y - errors


def _worst(sizes: Tensor, limit: float) -> Tensor:
    spared = sizes.topk(1 + math.ceil(MAX_SHARE * len(sizes))).values[-1]
    return sizes > spared.clamp_min(limit)


def _local_sizes(sizes: Tensor, points: list[Tensor]) -> Iterator[Tensor]:
    """For each row, the median size of its neighbours' errors."""
    for z, own in zip(points, sizes.split([z.shape[:2].numel() for z in points]), strict=True):
        distances = torch.cdist(z, z)
        distances.diagonal(dim1=1, dim2=2).fill_(math.inf)
        nearest = distances.topk(min(_NEIGHBOURS, z.shape[1] - 1), largest=False).indices
        neighbours = own.view(z.shape[:2]).gather(1, nearest.flatten(1)).view_as(nearest)
        yield neighbours.sort().values[..., (nearest.shape[-1] - 1) // 2].flatten()
