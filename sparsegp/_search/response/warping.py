"""Choosing the warp of y, by the likelihood of y itself under a fixed correlation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._data.rounding import rounding_steps
from sparsegp._data.shards import total
from sparsegp._model.warp import Warp
from sparsegp._search.response.leave_out import LeaveOneOut
from sparsegp._search.response.view import View

_BENDS = [0.0, *(sign * 0.5 * 1.25**step for step in range(15) for sign in (1, -1))]
# In 2 L, what a warp must gain, and what a change of warp must gain. The first also grows with the rows,
# since a slight warp can be significant and still predict no better.
_PRICE, _PRICE_PER_ROW, _WORTH_CHANGING = 10.0, 0.08, 4.0
# The most that a warp may add to the squared error in y's own units, as a share of it.
_MAX_LOSS = 0.05


class Choice(NamedTuple):
    bend: float
    gain: float
    """In 2 L for each row, over the view's own bend."""


def warp_costs(y: Tensor, warps: list[Warp], distributed: bool) -> Tensor:
    """What each warp adds to the rule's score of a model of it, so that this compares with a model of y."""
    # At a tied value the slope is taken to its neighbours, so that a steep end gains nothing from the ties.
    step = rounding_steps(y).clamp_min(1e-7)
    upper, lower = (y + step).clamp_max(warps[0].high), (y - step).clamp_min(warps[0].low)
    slopes = torch.stack([(warp(upper) - warp(lower)) / (upper - lower) for warp in warps])
    return _PRICE + total((_PRICE_PER_ROW - 2 * slopes.log()).sum(dim=1), distributed)


def best_bend(blocks: LeaveOneOut, view: View, is_final: bool) -> Choice:
    """Only a final model's errors in y's own units are good enough to veto a warp."""
    low, high = view.extremes
    if low == high:
        return Choice(0.0, 0.0)
    aside, distributed = view.aside[blocks.rows], view.given.distributed
    y, warps = view.y[blocks.rows].clamp(low, high), [Warp(bend, low, high) for bend in _BENDS[1:]]
    responses = torch.stack([y, *(warp(y) for warp in warps)], dim=1)
    errors, variances = blocks.errors(responses, aside)
    kept = (~aside).nonzero()[:, 0]
    y, responses, errors, variances = (values[kept] for values in (y, responses, errors, variances))

    squares = total((responses * errors / variances[:, None]).sum(dim=0), distributed)
    n_rows = float(total(y.new_tensor([len(y)]), distributed))
    scales = (squares / n_rows).clamp_min(1e-300)
    scores = n_rows * scales.log()
    scores[1:] += warp_costs(y, warps, distributed)
    now = _BENDS.index(view.bend)
    scores[now] -= _WORTH_CHANGING

    def squared_error(i: int) -> Tensor:
        mean = responses[:, i] - errors[:, i]
        if i:
            mean = warps[i - 1].moments(mean, (scales[i] * variances).sqrt())[0]
        return total((mean - y).square().sum()[None], distributed)

    limit = (1 + _MAX_LOSS) * squared_error(0)
    ranking = scores.nan_to_num(math.inf).argsort(stable=True).tolist()
    best = next(i for i in ranking if not (i and is_final) or squared_error(i) <= limit)
    return Choice(_BENDS[best], abs(float((scores[now] - scores[best]) / n_rows)))
