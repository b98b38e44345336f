"""Telling a long tail from gross errors: errors are Student's t, but for a share that is far wider."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Degrees of freedom, of which the first is as good as normal. Fewer would pass gross errors off as a tail.
_FREEDOMS = (1000.0, 8.0, 4.0)
# The scale of the gross errors, in that of the others, and the largest share that they may have.
_GROSS_SCALE, MAX_SHARE = 10.0, 0.15
# In 2 L, for a tail and for having gross errors. Lower prices would find them in clean data.
_TAIL_PRICE, _GROSS_PRICE = 4.0, 4.0
# Errors below the first size are never gross. Once over this share of rows is, all above the second size are,
# since the rest of the tail is then likely to be of the same kind. Lower sizes lose more sound rows.
_LEAST_LIMIT, _MANY, _LIMIT_AMONG_MANY = 4.0, 0.04, 3.3


class Tails(NamedTuple):
    limit: float
    """The size past which an error is more likely gross than not."""
    is_normal: bool


def fitted_tails(sizes: Tensor) -> Tails:
    """``sizes`` are absolute errors, whose median is about that of a standard normal's."""
    bins, counts = (32 * sizes.clamp(0.02, 1e6).log()).round().unique(return_counts=True)
    values, grid = (bins / 32).exp(), {"dtype": sizes.dtype, "device": sizes.device}
    scales = torch.logspace(-1, 0.5, 13, base=2, **grid)[:, None, None, None]  # type: ignore[call-overload]
    freedoms = sizes.new_tensor(_FREEDOMS)[:, None, None]
    rarest = math.log(min(1 / len(sizes), MAX_SHARE))
    shares = torch.linspace(rarest, math.log(MAX_SHARE), 8, **grid).exp()  # type: ignore[call-overload]
    shares = torch.nn.functional.pad(shares, (1, 0))[:, None]

    usual = (1 - shares).log() + _log_student(values, scales, freedoms)
    gross = shares.log() + _log_student(values, _GROSS_SCALE * scales, freedoms.new_ones(()))
    prices = _TAIL_PRICE * (freedoms < _FREEDOMS[0]) + _GROSS_PRICE * (shares > 0)
    best = int((prices[..., 0] - 2 * usual.logaddexp(gross) @ counts.to(sizes.dtype)).argmin())
    is_gross = (gross > usual).flatten(0, 2)[best] & (values > _LEAST_LIMIT)
    limit = float(values.masked_fill(~is_gross, math.inf).min()) * math.exp(-0.5 / 32)
    if (sizes > limit).sum() > _MANY * len(sizes):
        limit = _LIMIT_AMONG_MANY
    return Tails(limit, best % prices.numel() == 0)


def _log_student(values: Tensor, scale: Tensor, freedom: Tensor) -> Tensor:
    constant = ((freedom + 1) / 2).lgamma() - (freedom / 2).lgamma() - (math.pi * freedom).log() / 2
    return constant - scale.log() - (freedom + 1) / 2 * ((values / scale).square() / freedom).log1p()
