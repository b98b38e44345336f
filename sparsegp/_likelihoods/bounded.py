"""A y that piles up at its least or its greatest value. This is censoring, or Tobit's model, with a warp."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from sparsegp._data.target import Target
from sparsegp._likelihoods.base import Rows
from sparsegp._likelihoods.intervals import IntervalLikelihood
from sparsegp._likelihoods.rounding import rounding_steps
from sparsegp._likelihoods.tilts import LOG_2PI
from sparsegp._likelihoods.warp import BENDS, Warp, apply_warps, price_warps
from sparsegp._model.candidate import Candidate

# The rows of a pile, and their share of all. Fewer would cost a trial refit wherever y is rounded.
_PILE_ROWS, _PILE_SHARE = 3, 0.02
# A warp of this bend is a line.
_STRAIGHT = 1e-6
# Between the limits, moments are sums at Legendre's nodes, out to this many standard deviations.
_REACH = 6.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_MAX_ORDERED = 5000


@dataclass(frozen=True, eq=False)
class Bounded(IntervalLikelihood):
    """Between the ends of a warp, u is that warp of y. Past an end with a pile, y is the pile's value."""

    warp: Warp = field(kw_only=True)
    piles: tuple[float | None, float | None] = (None, None)
    """The values at which rows pile up, below and above."""

    name = "bounded"
    settings: ClassVar = ("piles",)

    @classmethod
    def refuse(cls, y: np.ndarray) -> str | None:
        if len(np.unique(y)) < 3:
            return "it needs a y of three values or more"
        if _find_piles(y) == (None, None):
            return "it needs several rows at the least or the greatest value of y"
        return None

    @classmethod
    def of(cls, target: Target) -> list[Self]:
        """Unwarped, with the warp that makes y's own distribution normal, and halfway between."""
        piles = _find_piles(y := (kept := target.y[target.kept]).cpu().numpy())
        # A pile stands for all that lies past the nearest other value, or past the range that it rounds.
        distinct, counts = np.unique(y, return_counts=True)
        gaps = np.diff(distinct)
        halves = np.minimum(gaps[:-1], gaps[1:]) * (counts[1:-1] > 1) / 2
        if len(halves) == 1:  # The limits must not meet.
            halves[0] = gaps.min() / 2
        low = distinct[0] if piles[0] is None else distinct[1] - halves[0]
        high = distinct[-1] if piles[1] is None else distinct[-2] + halves[-1]
        choose = partial(_choose_warp, kept, low := float(low), high := float(high))
        warps, even = [choose([_STRAIGHT])], choose([_STRAIGHT, *BENDS[1:]])
        warps += [] if even.bend == _STRAIGHT else [choose([even.bend / 2]), even]
        return [cls(target.censor(low, high), piles=piles, warp=warp) for warp in warps]

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """The values of u past which y is at a pile."""
        low, high = ((end - self.warp.centre) / self.warp.spread for end in (0, 1))
        return -math.inf if self.piles[0] is None else low, math.inf if self.piles[1] is None else high

    @cached_property
    def error_at_piles(self) -> float:  # type: ignore[override]
        ends = [
            end
            for end, pile in zip((self.warp.low, self.warp.high), self.piles, strict=True)
            if pile is not None
        ]
        stretches = 1 / self.warp.slope(torch.cat([self.target.y.new_tensor(ends), self.target.y]))
        return float(stretches[: len(ends)].min() / stretches[len(ends) :].square().mean().sqrt())

    def to_latent(self, y: Tensor) -> Tensor:
        return self.warp(y)

    def from_latent(self, u: Tensor) -> Tensor:
        y, (low, high) = self.warp.inverse(u).clamp(*self.piles), self._limits
        for pile, is_past in zip(self.piles, (u < low, u > high), strict=True):
            y = y if pile is None else y.masked_fill(is_past, pile)
        return y

    @property
    def named_scale(self) -> tuple[float, str]:
        return 1.0, "on a standardised scale, before the target's bounds apply"

    def price(self, sample: Rows) -> float:
        """A pile's probability is spread over the gap between its value and the nearest other one."""
        y, is_piled, warp = self.target.y[sample.rows], self.limits(sample.rows).isinf().any(dim=0), self.warp
        piled = 2 * rounding_steps(y)[is_piled].clamp_min(1e-300).log().sum()
        shares = (y[~is_piled] - warp.low) / (width := warp.high - warp.low)
        bent = price_warps(shares, [replace(warp, low=0.0, high=1.0)], distributed=False)
        return float(piled + bent) + 2 * len(shares) * math.log(width)

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        low, high = (
            ((limit - mean) / std).clamp(-_REACH, _REACH)
            if math.isfinite(limit)
            else torch.full_like(mean, math.copysign(_REACH, limit))
            for limit in self._limits
        )
        half = (high - low)[..., None] / 2
        z = low[..., None] + half * (1 + mean.new_tensor(_NODES))
        chances = [half * mean.new_tensor(_WEIGHTS) * ((z.square() + LOG_2PI) / -2).exp()]
        values = [self.from_latent(mean[..., None] + std[..., None] * z)]
        for pile, score in zip(self.piles, (low, -high), strict=True):
            if pile is not None:
                chances.append(ndtr(score)[..., None])
                values.append(torch.full_like(chances[-1], pile))
        weights, y = torch.cat(chances, dim=-1), torch.cat(values, dim=-1)
        weights = weights / weights.sum(dim=-1, keepdim=True)
        centre = (weights * y).sum(dim=-1).clamp(*self.piles)
        return centre, (weights * (y - centre[..., None]).square()).sum(dim=-1)

    def describe(self, model: Candidate) -> list[str]:
        where = " and ".join(f"{pile:.6g}" for pile in self.piles if pile is not None)
        return [f"The target piles up at {where}, and predictions do not go past that (bounded likelihood)."]


def _choose_warp(y: Tensor, low: float, high: float, bends: list[float]) -> Warp:
    """With the best of these bends by a normal probability plot, whose line then standardises u."""
    y = y.sort().values[:: math.ceil(len(y) / _MAX_ORDERED)].contiguous()
    counts = torch.stack([(y < low).sum(), (y <= high).sum()]).to(y)
    inside = y[(y >= low) & (y <= high)]
    ranks = (torch.searchsorted(y, inside) + torch.searchsorted(y, inside, right=True)) / 2
    scores = ndtri(torch.cat([ranks, counts.clamp(0.5, len(y) - 0.5)]) / len(y))
    warped = apply_warps(torch.cat([inside, y.new_tensor([low, high])]), [Warp(b, low, high) for b in bends])
    centred, spreads = scores - scores.mean(), warped.std(dim=1)
    best = int((warped @ centred / spreads).argmax())
    spread = float(spreads[best] / scores.std())
    return Warp(bends[best], low, high, float(warped[best].mean() - spread * scores.mean()), spread)


def _find_piles(y: np.ndarray) -> tuple[float | None, float | None]:
    least = max(_PILE_ROWS, _PILE_SHARE * len(y))
    low, high = (float(end) if (y == end).sum() >= least else None for end in (y.min(), y.max()))
    return low, high
