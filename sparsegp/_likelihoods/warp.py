"""A monotone warp of y, from a line to a logarithm, and its price."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sparsegp._data.shards import total
from sparsegp._likelihoods.predictive import link_moments
from sparsegp._likelihoods.rounding import rounding_steps

# How far past the data the inverse goes on growing exponentially, as a share of the warped range. Further
# would follow a long tail better, and let a far query's variance ruin its mean.
_REACH = 0.1
BENDS = [0.0, *(sign * 0.5 * 1.25**step for step in range(15) for sign in (1, -1))]
# In 2 L, what a warp must gain. It grows with the rows, since a slight warp can be significant and still
# predict no better.
_PRICE, _PRICE_PER_ROW = 10.0, 0.08


@dataclass(frozen=True)
class Warp:
    """A shifted logarithm, whose slope at ``high`` is exp(−``bend``) times that at ``low``.

    It takes ``low`` to 0 and ``high`` to 1, less ``centre`` and over ``spread``. Far out it is a line.
    """

    bend: float
    low: float
    high: float
    centre: float = 0.0
    spread: float = 1.0

    def __call__(self, y: Tensor) -> Tensor:
        share = (y - self.low) / (self.high - self.low)
        inside = share.clamp(*(math.expm1(self.bend * knee) / math.expm1(self.bend) for knee in self._knees))
        warped = (inside * math.expm1(self.bend)).log1p() / self.bend
        return (warped + (share - inside) / self._stretch(warped) - self.centre) / self.spread

    def inverse(self, values: Tensor) -> Tensor:
        warped = self.centre + self.spread * values
        inside = warped.clamp(*self._knees)
        share = (self.bend * inside).expm1() / math.expm1(self.bend) + (warped - inside) * self._stretch(
            inside
        )
        return self.low + (self.high - self.low) * share

    def limit_extrapolation(self, values: Tensor) -> Tensor:
        """Slow ``values`` past the long tail's end, to go on only as fast in y as they do amid the data.

        A trend that the inverse made exponential would otherwise give a far query a wild mean.
        """
        end = (float(self.bend > 0) - self.centre) / self.spread
        excess = (values - end).clamp_min(0) if self.bend > 0 else (values - end).clamp_max(0)
        return values - excess * -math.expm1(-abs(self.bend * self.spread * end))

    def slope(self, y: Tensor) -> Tensor:
        inside = (self.centre + self.spread * self(y)).clamp(*self._knees)
        return 1 / (self._stretch(inside) * (self.high - self.low) * self.spread)

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of y, where its warp is normal with these."""
        return link_moments(self.inverse, mean, std)

    @property
    def _knees(self) -> tuple[float, float]:
        return (0.0, 1 + _REACH) if self.bend > 0 else (-_REACH, 1.0)

    def _stretch(self, warped: Tensor) -> Tensor:
        return torch.exp(self.bend * warped) * (self.bend / math.expm1(self.bend))


def apply_warps(y: Tensor, warps: list[Warp]) -> Tensor:
    """A row for each warp of values inside their common range, where each is a plain logarithm."""
    bends, growths, centres, spreads = y.new_tensor(
        [(warp.bend, math.expm1(warp.bend), warp.centre, warp.spread) for warp in warps]
    ).mT[..., None]
    share = (y - warps[0].low) / (warps[0].high - warps[0].low)
    return ((share * growths).log1p() / bends - centres) / spreads


def price_warps(y: Tensor, warps: list[Warp], distributed: bool) -> Tensor:
    """What each warp adds to the rule's score of a model of it, so that this compares with a model of y."""
    # At a tied value the slope is taken to its neighbours, so that a steep end gains nothing from the ties.
    step = rounding_steps(y).clamp_min(1e-7)
    upper, lower = (y + step).clamp_max(warps[0].high), (y - step).clamp_min(warps[0].low)
    slopes = (apply_warps(upper, warps) - apply_warps(lower, warps)) / (upper - lower)
    return _PRICE + total((_PRICE_PER_ROW - 2 * slopes.log()).sum(dim=1), distributed)


def price_any_warp(shares: Tensor) -> float:
    """The price of having a warp at all, for rows that each pay this share of it."""
    return float(_PRICE * shares.mean() + _PRICE_PER_ROW * shares.sum())
